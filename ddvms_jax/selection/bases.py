"""Which bases are worth a fit. Half a pair of modes cannot oscillate, so r is put at a gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.rows import BLOCK_BYTES
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.pod import leading_modes, pod
from ddvms_jax.reduction.reduce import coefficients_of
from ddvms_jax.search.constants import ALIKE, RANKS
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.solve.rule import NEGLIGIBLE

#: Even a linear model needs a few snapshots for each mode.
SNAPSHOTS_PER_MODE = 4
#: So many snapshots show the size of an offset.
_GLANCED = 16
#: As shares of a variable's size. Beside an offset, a motion below the first is regularised and
#: bounded as if it were ten times as large. Below the second, the POD's round-off takes all of it.
SWAMPED, _LOST = 0.1, 1e-7
#: As a share of the energy. Below it there is no motion.
_CONSTANT = 1e-26
#: Folds cannot tell errors apart that differ by a smaller factor.
_TELLING = 1.02


def ranks_to_try(basis: Basis, runs: Sequence[Snapshots]) -> list[int]:
    """One in each step of `RANKS`, up to where the modes hold only noise, or next to nothing."""
    values, snapshots = np.asarray(basis.singular_values), sum(map(len, runs))
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    varying = left[min(1, len(left) - 1)]
    useful = np.sum(_hold_signal(basis, runs) & (left > NEGLIGIBLE * varying))
    most = int(np.clip(useful, 1, max(min(basis.r, snapshots // SNAPSHOTS_PER_MODE), 1)))
    steps = (
        range(low + 1, min(high, most) + 1) for low, high in zip((1, *RANKS), RANKS, strict=False)
    )
    ranks = {max(step, key=lambda r: measure_gap(values, r)) for step in steps if step}
    return sorted(ranks | ({most} if useful <= most else set())) or [most]


def _hold_signal(basis: Basis, runs: Sequence[Snapshots]) -> np.ndarray:
    """For each mode. Channels that were made equal in size look like a floor of noise, too.

    Noise, though, is unlike itself one snapshot later.
    """
    above = np.asarray(basis.singular_values) > basis.noise_floor
    if not above[: basis.r].all():
        each = [coefficients_of(run, basis.resolved()) for run in runs]
        alike = sum(np.sum(a[1:] * a[:-1], axis=0) for a in each)
        above[: basis.r] |= np.abs(alike) > ALIKE * sum(np.sum(a**2, axis=0) for a in each)
    return above


def least_variation(runs: Sequence[Snapshots]) -> float:
    """Of the variables that vary at all: its spread about the mean, as a share of its size."""
    unknowns = runs[0].states.shape[1]
    count = min(-(-_GLANCED // len(runs)) + 1, max(BLOCK_BYTES // (8 * unknowns), 3))
    # About one of the snapshots, or the offset's round-off would hide the variation.
    first, means = np.nan_to_num(runs[0].states[0]), np.zeros((2, unknowns))
    for run in runs:
        # Unevenly spread, so that no period of the data falls between them.
        rows = (len(run) - 1) * np.linspace(0, 1, count) ** 1.5
        changes = np.nan_to_num(run.states[np.unique(rows.round().astype(int))]) - first
        means += np.array([changes.mean(axis=0), np.mean(changes**2, axis=0)]) / len(runs)
    spreads = means[1] - means[0] ** 2
    moments = np.array([spreads, spreads + (first + means[0]) ** 2])
    groups = runs[0].variables.quantities(unknowns).values()
    variances, squares = np.transpose([moments[:, group.ravel()].sum(axis=1) for group in groups])
    varies = variances > _CONSTANT * squares
    return float(np.sqrt(np.min(variances[varies] / squares[varies], initial=1)))


def centrings_to_try(
    runs: Sequence[Snapshots], r: int, options: dict[str, Any], fixed: bool
) -> list[Basis]:
    """With and without the mean, if that matters. The first stays unless the other does better.

    `options` are those of `pod`. The basis is `fixed` if the caller's score is written for it.
    """
    variation = least_variation(runs)
    if fixed or variation < _LOST:
        return [pod(runs, r, center=variation < _LOST, **options)]
    if variation < SWAMPED:
        checks.whole_number(r, "r")
        both = [leading_modes(runs, r, center=center, **options) for center in (True, False)]
        # If neither has r modes, `pod` says so.
        return [basis for basis in both if basis.r == r] or [pod(runs, r, **options)]
    plain = pod(runs, r, **options)
    if not _mean_takes_a_mode(plain, runs):
        return [plain]
    centred = leading_modes(runs, r, center=True, **options)
    return [plain, centred] if centred.r == r else [plain]


def _mean_takes_a_mode(basis: Basis, runs: Sequence[Snapshots]) -> bool:
    """Whether as many modes about the mean would miss less of the data, by enough to tell."""
    wide, r = (
        np.vstack([coefficients_of(run, basis.resolved(basis.width)) for run in runs]),
        basis.r,
    )
    plain, centred = (np.linalg.svd(a, compute_uv=False) for a in (wide, wide - wide.mean(axis=0)))
    # Only the next two modes count, or many modes of noise would hide what was gained.
    missed, missed_if_centred = (np.linalg.norm(values[r : r + 2]) for values in (plain, centred))
    return bool(missed > _TELLING * missed_if_centred + NEGLIGIBLE * np.linalg.norm(centred))


def measure_gap(values: np.ndarray, r: int) -> float:
    return float(values[r - 1] / max(np.append(values, 0)[r], NEGLIGIBLE * values[r - 1], 1e-300))
