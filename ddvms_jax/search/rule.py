"""Take the simplest bounded recipe whose held-back error is within one standard error of the best.

This chooses the closure, r, the decoder and the readouts, and says whether to keep a refinement.
Errors are compared as ratios, fold by fold, so that a hard fold counts no more than an easy one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.rom.table import Row
from ddvms_jax.search.constants import NEGLIGIBLE
from ddvms_jax.search.sampling import robust_standard_error

Errors = Float[np.ndarray, "rows folds"]
Column = Float[np.ndarray, " rows"]


class Ruling(NamedTuple):
    """`behind` is the mean logarithm of each row's error over the best's, give or take `doubt`."""

    chosen: int
    best: int
    means: Column
    behind: Column
    doubt: Column

    def row(self, index: int, r: int, recipe: str, errors: dict[str, float]) -> Row:
        behind, doubt = self.behind[index], self.doubt[index]
        fate = "chosen" if index == self.chosen else "no simpler" if behind <= doubt else "worse"
        ratio, within = np.exp([behind, doubt]).tolist()
        return Row(r, recipe, fate, errors, float(self.means[index]), ratio, within)


def rule(errors: Errors, sizes: Sequence[Any], spread: float) -> Ruling:
    """`sizes` order the rows from simple to rich. `spread` is that of the data."""
    logarithms = np.log(above_negligible(errors, spread))
    best = int(logarithms.mean(axis=1).argmin())
    ratios = logarithms - logarithms[best]
    behind = ratios.mean(axis=1)
    doubt = robust_standard_error(ratios)
    as_good = np.flatnonzero(behind <= doubt).tolist()
    chosen = min(as_good, key=lambda i: (sizes[i], behind[i]))
    return Ruling(chosen, best, typical(errors), behind, doubt)


def counted_errors(errors: Sequence[float]) -> list[float]:
    """Of a closure's first fold and its replay, which comes second, only the worse counts.

    Each flatters it: it was picked from many on the one, and fitted to the other.
    """
    return [max(errors[:2]), *errors[2:]]


def above_negligible(errors: np.ndarray | float, spread: float) -> np.ndarray:
    """So that the ratio of two errors that are both as good as zero counts for nothing."""
    return np.hypot(errors, NEGLIGIBLE * spread + np.finfo(float).tiny)


def typical(errors: Float[np.ndarray, "*rows folds"]) -> Any:
    """The geometric mean over the folds."""
    return np.prod(errors ** (1 / errors.shape[-1]), axis=-1)
