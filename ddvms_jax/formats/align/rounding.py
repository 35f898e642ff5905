"""The even grid that printed times are a rounding of."""

import numpy as np
from jaxtyping import Float

Times = Float[np.ndarray, " times"]

_MOST_CONSTRAINTS = 2000


def undo_rounding(times: Times) -> Times:
    """Unless the rounding is so coarse that the times may truly be uneven."""
    if len(times) < 4:
        return times
    error, step = rounding_error(times), np.ptp(times) / (len(times) - 1)
    if np.ptp(np.diff(times)) <= 1e-9 * step or error.max() > step / 8:
        return times
    even = even_grid(times, np.where(times == 0, 0, error))
    return times if even is None else even


def even_grid(times: Times, error: Times) -> Times | None:
    """One that lies within the `error` of each time, if there is one."""
    between_ends = np.linspace(times[0], times[-1], len(times))
    offsets, error = times - between_ends, error + 1e-9 * (between_ends[1] - between_ends[0])
    if np.all(np.abs(offsets) <= error):
        return between_ends
    if np.abs(offsets).max() > 2 * error.max():
        return None
    # The ends are rounded too. Find the line whose largest miss, in rounding errors, is least.
    from scipy.optimize import linprog

    unit, line = error.max(), np.column_stack([np.ones(len(times)), np.linspace(0, 1, len(times))])
    parts = np.array_split(np.arange(len(times)), min(len(times), _MOST_CONSTRAINTS))
    # In each part of a long record, only the times that lie furthest off can matter.
    rows = [[x[np.argmax(sign * offsets[x] - error[x])] for x in parts] for sign in (1, -1)]
    sides = [
        np.column_stack([-s * line[x], -error[x] / unit])
        for s, x in zip((1, -1), rows, strict=True)
    ]
    limits = np.concatenate([-offsets[rows[0]], offsets[rows[1]]]) / unit
    best = linprog([0, 0, 1], np.vstack(sides), limits, bounds=(None, None))
    return between_ends + unit * line @ best.x[:2] if best.success and best.x[2] <= 1 else None


def rounding_error(times: Times, whole_units: bool = False) -> Times:
    """Half a unit in the last place, for the fewest decimals or digits that give these values.

    With `whole_units`, that place may be larger than 1, as when dates lack their seconds.
    """
    magnitude = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-300)))
    error = np.zeros(len(times))
    if np.array_equal(times, times.astype(np.float32)):
        error = np.spacing(np.abs(times).astype(np.float32)).astype(float)
    for unit in (np.ones(len(times)), magnitude):
        for digits in range(13):
            scaled = times / unit * 10.0**digits
            if np.all(np.abs(scaled - scaled.round()) <= 1e-14 * np.abs(scaled)):
                error = np.maximum(error, unit * 10.0**-digits / 2)
                break
    if whole_units and np.array_equal(times, times.round()) and np.abs(times).max() < 2**53:
        error = np.maximum(error, np.gcd.reduce(np.diff(times).astype(np.int64)) / 2)
    return error
