"""What held-back ensembles add to the curves: their usual spread, and the shape of their errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.rom.trust import ENSEMBLE_SHARE, LEVELS, Curves, normal_width
from ddvms_jax.trust.attempts import Attempt
from ddvms_jax.trust.curves import bin_edges, bin_means


def add_ensembles(curves: Curves, attempts: Sequence[Attempt], r: int, fades: bool) -> Curves:
    if attempts[0].spread is None:
        return curves
    leads = np.concatenate([x.leads for x in attempts])
    squares = np.concatenate([np.asarray(x.spread) for x in attempts])
    misses = np.vstack([(x.forecast - x.truth.coefficients)[:, :r] for x in attempts]) ** 2
    edges = bin_edges(leads)
    bins, usual = np.searchsorted(edges, leads) - 1, bin_means(squares, leads, edges)
    # Each miss is measured against the variance that a band would have given it.
    difficulty = 1 + ENSEMBLE_SHARE * (squares / (usual[bins] + 1e-300) - 1)
    expected = np.column_stack([bin_means(mode, leads, edges) for mode in misses.T])
    standard = np.sqrt(misses / (expected[bins] * difficulty[:, None] + 1e-300))
    widths = [np.quantile(standard[bins == index], LEVELS) for index in range(len(usual))]
    tails = np.array(widths) / list(map(normal_width, LEVELS))
    return replace(curves, spread=np.sqrt(usual), fades=fades, tails=tails)
