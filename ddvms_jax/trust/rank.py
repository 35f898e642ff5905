"""Choose the number of modes: the noise sets the most, and back-tests decide below that."""

from typing import Any

import numpy as np

from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.trust import rms
from ddvms_jax.selection import rule
from ddvms_jax.trust.assess import back_test, can_test
from ddvms_jax.trust.curves import error_curves

TradeOff = tuple[tuple[int, float], ...]


def ladder(basis: Basis, snapshots: int) -> list[int]:
    """A few r, each at a gap in the spectrum, so that no pair of modes is split."""
    values = np.asarray(basis.singular_values)
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    varying = left[min(1, len(left) - 1)]
    useful = np.sum((values > basis.noise_floor) & (left > rule.NEGLIGIBLE * varying))
    most = int(np.clip(useful, 1, max(min(basis.r, snapshots // 4), 1)))
    gaps = values[:most] / np.append(values, 0)[1 : most + 1].clip(1e-3 * values[:most])
    steps = [range(low, min(high, most) + 1) for low, high in rule.RANKS if low <= most]
    ranks = {max(step, key=lambda r: gaps[r - 1]) for step in steps}
    return sorted(ranks | ({most} if useful <= most else set())) or [most]


def choose_rank(
    widest: ReducedProblem, ranks: list[int], options: dict[str, Any]
) -> tuple[ReducedProblem, TradeOff]:
    """The smallest r whose back-test is nearly the best. The climb ends once it stops paying."""
    tried: dict[int, tuple[ReducedProblem, float]] = {}
    if len(ranks) == 1 or not can_test(widest):
        return widest, ()
    with progress_bar("Choosing r", len(ranks)) as advance:
        for r in ranks:
            problem = widest.truncate(r)
            test = back_test(problem, rule.rehearsal(problem), options)
            attempts = list(test.attempts(rule.is_chaotic(problem)))
            curves = error_curves(problem, [attempts])
            tried[r] = problem, rms(curves.error_at(np.linspace(0, curves.leads[-1], 50)))
            errors = [error for _, error in tried.values()]
            advance(1)
            stalled = len(errors) > 2 and min(errors[-2:]) > rule.RANK_MARGIN * min(errors[:-2])
            if errors[-1] < rule.NEGLIGIBLE * rms(curves.variation) or stalled:
                break
    chosen = next(p for p, error in tried.values() if rule.RANK_MARGIN * error <= min(errors))
    return chosen, tuple((r, error) for r, (_, error) in tried.items())
