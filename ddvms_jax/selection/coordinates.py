"""Which bases are worth a fit. Half a pair of modes cannot oscillate, so r is put at a gap."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.data.rows import BLOCK_BYTES
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.reduce import coefficients_of
from ddvms_jax.selection.constants import ALIKE, NEGLIGIBLE, RANKS
from ddvms_jax.snapshots import Snapshots

#: So many snapshots show the size of an offset.
_GLANCED = 16
#: As shares of the energy. Below the first, the POD's round-off takes the weak modes of the motion,
#: and below the second all of them. Below the third there is no motion.
_BLURRED, _LOST, _CONSTANT = 1e-7, 1e-14, 1e-26


def ranks_to_try(basis: Basis, runs: Sequence[Snapshots]) -> list[int]:
    """One in each step of `RANKS`, up to where the modes hold only noise, or next to nothing."""
    values, snapshots = np.asarray(basis.singular_values), sum(map(len, runs))
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    varying = left[min(1, len(left) - 1)]
    useful = np.sum(_hold_signal(basis, runs) & (left > NEGLIGIBLE * varying))
    # Even a linear model needs a few snapshots for each mode.
    most = int(np.clip(useful, 1, max(min(basis.r, snapshots // 4), 1)))
    steps = (
        range(low + 1, min(high, most) + 1) for low, high in zip((1, *RANKS), RANKS, strict=False)
    )
    ranks = {max(step, key=lambda r: _gap(values, r)) for step in steps if step}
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


def mean_hides_the_motion(runs: Sequence[Snapshots], r: int | None, energy: float | None) -> bool:
    """Uncentred, the mean would nearly hold the `energy`, or the rest be lost in round-off."""
    run = runs[0]
    count = min(_GLANCED, len(run), max(BLOCK_BYTES // (8 * run.states.shape[1]), 3))
    # Unevenly spread, so that no period of the data falls between them.
    rows = (len(run) - 1) * np.linspace(0, 1, count) ** 1.5
    states = np.nan_to_num(run.states[np.unique(rows.round().astype(int))])
    moments = np.array([states.var(axis=0), np.mean(states**2, axis=0)])
    groups = run.variables.quantities(states.shape[1]).values()
    variances, squares = np.transpose([moments[:, own.ravel()].sum(axis=1) for own in groups])
    # A given r counts the mean among its modes, so that is changed only if it cannot work.
    least = _LOST if r else max(_BLURRED, 0 if energy is None else min(10 * (1 - energy), 0.01))
    return bool(np.any((variances > _CONSTANT * squares) & (variances < least * squares)))


def centring_widens_the_gap(basis: Basis, snapshots: Sequence[Snapshots]) -> bool:
    """The mean takes a mode of its own, and so moves each pair along by one."""
    if basis.width <= basis.r + 1:
        return False
    wide = np.vstack([coefficients_of(run, basis.resolved(basis.r + 2)) for run in snapshots])
    plain, centred = (np.linalg.svd(a, compute_uv=False) for a in (wide, wide - wide.mean(axis=0)))
    r = basis.r
    return _gap(plain, r) < min(_gap(plain, r + 1), _gap(centred, r))


def _gap(values: np.ndarray, r: int) -> float:
    return float(values[r - 1] / max(np.append(values, 0)[r], NEGLIGIBLE * values[r - 1], 1e-300))
