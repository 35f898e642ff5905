"""Take the simplest candidate whose held-back error is within one standard error of the best.

Errors are compared as ratios, fold by fold, so that a hard fold counts no more than an easy one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

#: An error below this fraction of the data's spread is less than a flow solver's own.
NEGLIGIBLE = 1e-4
#: Of a standard normal variable.
_MEDIAN_DEVIATION = 0.6745

Errors = Float[np.ndarray, "rows folds"]
Column = Float[np.ndarray, " rows"]


class Ruling(NamedTuple):
    """`behind` is the mean logarithm of each row's error over the best's, give or take `doubt`."""

    chosen: int
    best: int
    means: Column
    behind: Column
    doubt: Column


def rule(errors: Errors, sizes: Sequence[Any], spread: float, most_ratio: float = np.inf) -> Ruling:
    """`sizes` order the rows from simple to rich. `spread` is that of the data.

    However much the folds differ, the chosen row has at most `most_ratio` times the best's error.
    """
    logarithms = np.log(above_negligible(errors, spread))
    best = int(logarithms.mean(axis=1).argmin())
    ratios = logarithms - logarithms[best]
    behind = ratios.mean(axis=1)
    doubt = np.minimum(robust_standard_error(ratios), np.log(most_ratio))
    as_good = np.flatnonzero(behind <= doubt).tolist()
    chosen = min(as_good, key=lambda i: (sizes[i], behind[i]))
    return Ruling(chosen, best, typical(errors), behind, doubt)


def above_negligible(errors: np.ndarray | float, spread: float) -> np.ndarray:
    """So that the ratio of two errors that are both as good as zero counts for nothing."""
    return np.hypot(errors, NEGLIGIBLE * spread + np.finfo(float).tiny)


def typical(errors: Float[np.ndarray, "*rows folds"]) -> Any:
    """The geometric mean over the folds."""
    return np.prod(errors ** (1 / errors.shape[-1]), axis=-1)


def robust_standard_error(samples: Float[np.ndarray, "rows samples"]) -> Column:
    """From the median deviation, so that one far sample does not cast doubt on itself."""
    deviations = np.abs(samples - np.median(samples, axis=1, keepdims=True))
    return np.median(deviations, axis=1) / _MEDIAN_DEVIATION / np.sqrt(samples.shape[1])
