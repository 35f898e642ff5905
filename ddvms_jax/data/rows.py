"""Ranges of rows: by time, and by what fits in memory."""

from collections.abc import Iterator

import numpy as np

BLOCK_BYTES = 2**27


def window(times: np.ndarray, start: float, stop: float, every: int = 1) -> slice:
    """The rows from `start` to `stop`. An end that misses a time by round-off includes it."""
    slack = 1e-6 * np.diff(times).min(initial=1.0)
    first, last = np.searchsorted(times, [start - slack, stop + slack])
    return slice(int(first), int(last), every)


def spans(start: int, stop: int, width: int) -> Iterator[slice]:
    """Split a range into blocks that fit in memory, when each index stands for `width` numbers."""
    step = max(1, BLOCK_BYTES // (8 * width))
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def spread_rows(count: int, most: int) -> np.ndarray:
    """Up to so many, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def interpolate_rows(count: int, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """All the rows of a table, from the values in some."""
    columns = [np.interp(np.arange(count), rows, column) for column in values.T]
    return np.reshape(columns, (values.shape[1], count)).T
