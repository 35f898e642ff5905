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
