"""How far filled values may be off, which no test of a model against them can show."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.reduction.gaps.record import Values

Gaps = Bool[np.ndarray, "times columns"]
Columns = Float[np.ndarray, " columns"]
#: Hides these known values, fills them, and gives each miss in units of its column's spread.
Trial = Callable[[Gaps], Values]

#: A gap is long if it takes this share of the record, and so many samples. The methods are compared
#: on shorter ones.
_LONG, _FEWEST = 0.05, 4
#: So large a share of the better known columns is hidden at once. More would starve the fill.
_DONORS = 0.25
#: A fill that misses by over half of a column's spread has found little but noise in it.
_MOSTLY_NOISE = 0.5**2


def weigh_gaps(gaps: Gaps) -> Columns:
    """The part of each column's squared miss that reaches a forecast.

    If a share s of a column is off by e, what is learned from all of it is off by about s e, and
    so by s^2 of the squared miss. A long gap at the end counts in full: forecasts start on it.
    """
    at_the_end = gaps[-_long(gaps) :].all(axis=0)
    return np.where(at_the_end, 1, gaps.mean(axis=0) ** 2)


def has_long_gap(gaps: Gaps) -> Bool[np.ndarray, " columns"]:
    return _lengths_so_far(gaps).max(axis=0) >= _long(gaps)


def measure_long_gaps(gaps: Gaps, trial: Trial) -> Columns:
    """The mean squared miss in each column's longest gap. It is NaN where no gap is long."""
    long, known = has_long_gap(gaps), np.sum(~gaps, axis=0)
    if not long.any():
        return np.full(len(long), np.nan)
    squares = np.where(long, _mean_squares(_beside_longest(gaps) & long, trial), np.nan)
    # A column that is mostly unknown has too little to hide, so others are given its gaps.
    scarce = np.flatnonzero(long & (2 * known < len(gaps)))
    donors = np.flatnonzero(known > 2 * known[scarce].min()) if len(scarce) else scarce
    if len(donors):
        scarce = scarce[np.argsort(known[scarce], stable=True)]
        count = int(np.clip(_DONORS * len(donors), 1, len(scarce)))
        donors = np.random.default_rng(0).choice(donors, count, replace=False)
        patterns = scarce[np.arange(count) * len(scarce) // count]
        hidden = np.zeros_like(gaps)
        hidden[:, donors] = gaps[:, patterns] & ~gaps[:, donors]
        # Each donor is one draw, so those that were given equally few values are pooled.
        counts, groups = np.unique(known[patterns], return_inverse=True)
        pooled = np.bincount(groups, _mean_squares(hidden, trial)[donors]) / np.bincount(groups)
        squares[scarce] = np.maximum(squares[scarce], np.interp(known[scarce], counts, pooled))
    return squares


def least_doubt(gaps: Gaps, squares: Columns, activity: Values) -> Columns:
    """A floor under each squared miss, in the data's units. `squares` are relative to the spread.

    A sensor may die before the signal reaches it. So readings that are few, or mostly noise, do not
    show its spread in a long gap. The `activity` of its variable's living sensors then does.
    """
    unproven = has_long_gap(gaps) & ((gaps.mean(axis=0) > 0.5) | (squares > _MOSTLY_NOISE))
    meanwhile = np.sum(activity, axis=0, where=gaps) / np.maximum(gaps.sum(axis=0), 1)
    # A miss beyond the spread only says that the spread was too small, which is allowed for here.
    return unproven * np.minimum(squares, 1) * meanwhile


def _beside_longest(gaps: Gaps) -> Gaps:
    """The known values nearest to each column's longest gap, which a trial is to hide.

    They are as many as the gap is long, so that the trial is as hard as the gap. But half of the
    column's known values always stay, for the fill to learn from.
    """
    lengths, rows = _lengths_so_far(gaps), np.arange(len(gaps))[:, None]
    longest, middle = lengths.max(axis=0), lengths.argmax(axis=0) - lengths.max(axis=0) / 2
    nearness = np.where(gaps, np.inf, np.abs(rows - middle)).argsort(axis=0).argsort(axis=0)
    return nearness < np.minimum(longest, np.sum(~gaps, axis=0) // 2)


def _mean_squares(hidden: Gaps, trial: Trial) -> Columns:
    """Where nothing could be hidden or filled, a fill is taken to be as far off as the mean."""
    squares = np.where(hidden, np.nan_to_num(trial(hidden) ** 2, nan=1), 0).sum(axis=0)
    return np.where(hidden.any(axis=0), squares / np.maximum(hidden.sum(axis=0), 1), 1)


def _lengths_so_far(gaps: Gaps) -> np.ndarray:
    """At each time, for how many samples the column has been missing."""
    rows = np.arange(len(gaps), dtype=np.int32)[:, None]
    return rows - np.maximum.accumulate(np.where(gaps, -1, rows), axis=0)


def _long(gaps: Gaps) -> int:
    return max(int(_LONG * len(gaps)), _FEWEST)
