"""Whether to try more modes than `RANKS` offers, and how many. Each such try is a fit by itself."""

from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem, white_variances
from ddvms_jax.rom.table import STATE, Row
from ddvms_jax.search.constants import BEATS, GOOD, RANKS, SETTLED
from ddvms_jax.search.effort import FAR_BEHIND, WIDEST, WIDEST_PROJECTED
from ddvms_jax.selection.bases import SNAPSHOTS_PER_MODE, measure_gap
from ddvms_jax.selection.between_bases import choose_basis, measure_floor, measure_in_full
from ddvms_jax.selection.decision import Decision
from ddvms_jax.solve.rule import NEGLIGIBLE, typical

#: As in `RANKS`, the next r is at least so many times the last.
_GROWTH = 1.5


def propose_rank(decision: Decision) -> int | None:
    """One that leaves out far less than the decision misses, if what it leaves out may be why."""
    problem = decision.problem
    tried, snapshots = max(problem.r, RANKS[-1]), len(problem.times)
    most = min(WIDEST if problem.learned else WIDEST_PROJECTED, snapshots // SNAPSHOTS_PER_MODE)
    if min(most, problem.width) <= tried or not decision.tests.folds:
        return None
    values, noise = np.asarray(problem.basis.singular_values), white_variances(problem.wide_runs)
    # In the units of the coefficients, whose record may be a sample.
    sizes = values * np.sqrt(np.mean(problem.coefficients[:, 0] ** 2)) / values[0]
    floor = problem.basis.noise_floor * sizes[0] / values[0] or 2 * np.median(noise[tried:]) ** 0.5
    signal = sizes[sizes > max(floor, NEGLIGIBLE * problem.spread)]
    if (most := min(most, len(signal))) <= tried:
        return None
    left = np.sqrt(np.append(np.cumsum(signal[::-1] ** 2)[::-1], 0))
    within = typical(np.array([decision.decoder.error(x) for x in decision.tests.follow()]))
    error = np.sqrt(max(within**2 - noise.sum(), 0) + left[min(problem.width, len(signal))] ** 2)
    # A model that took the most modes on offer may owe much of its error to the lack of more.
    wants_more = problem.r > RANKS[-2] or left[tried] ** 2 > (1 - BEATS**2) * error**2
    if not wants_more or error < SETTLED * problem.spread:
        return None
    enough = int(np.argmax(left <= error / FAR_BEHIND))
    least = min(max(enough, round(_GROWTH * tried)), most)
    choices = range(max(least - 1, tried + 1), min(round(_GROWTH**0.5 * least), most) + 1)
    return max(choices, key=lambda r: measure_gap(values, r))


def could_gain(narrow: ReducedProblem, wide: ReducedProblem) -> bool:
    """Not if held-back data has shapes that no number of earlier modes hold, as a front's has."""
    floor = measure_floor(wide)
    return floor < GOOD or floor < BEATS * measure_floor(narrow)


def choose_wider(narrow: Decision, wide: Decision) -> Decision:
    """The one that the rule picks, with the rows of both."""
    best = (narrow, wide)[choose_basis([narrow, wide])]
    small, large = (_measure_size(x.problem) for x in (narrow, wide))
    # The table's errors of the state leave out what lies beyond all the winner's modes.
    unseen = np.sqrt(max(large**2 - small**2, 0)) * (best is wide)
    rows = [
        replace(x, error=float(np.hypot(x.error, unseen))) if x.measure == STATE else x
        for x in narrow.rows
    ]
    error = float(large * typical(measure_in_full([narrow, wide])[1]))
    more = [
        *wide.rows,
        Row(wide.problem.r, str(wide.decoder), "chosen", error=error, measure=STATE),
    ]
    best = replace(best, why_fixed=narrow.why_fixed)
    if best.problem is wide.problem:
        return replace(best, rows=[*(x.outdone("best at its r") for x in rows), *more])
    return replace(best, rows=[*rows, *(x.outdone("best at its r") for x in more)])


def _measure_size(problem: ReducedProblem) -> float:
    wide = np.vstack([run.coefficients for run in problem.wide_runs])
    return float(np.linalg.norm(wide) / np.sqrt(len(wide)))
