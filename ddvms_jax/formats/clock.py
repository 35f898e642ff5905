"""Repair times as files hold them: repeated at a restart, or rounded in print."""

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.checks import increasing_times

Times = Float[np.ndarray, " times"]

MAX_TIMES = 10**7


def repaired(times: Times) -> tuple[Times, Int[np.ndarray, " times"]]:
    """Increasing times, and which snapshots they belong to."""
    rows = after_restarts(times)
    return _unrounded(increasing_times(times[rows])), rows


def after_restarts(times: Times) -> Int[np.ndarray, " rows"]:
    """A restart goes back to a time already written. The later copy is the one continued."""
    later_minimum = np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
    rows = np.flatnonzero(times < later_minimum)
    steps = np.diff(times)
    backwards = np.flatnonzero(steps <= 0)
    revisits = all(times[index + 1] in times[: index + 1] for index in backwards[:100])
    # Many repeats mean times printed too coarsely, and a return to the start means a second run.
    rare = len(backwards) <= max(2, len(times) // 10)
    second_run = np.any((steps < 0) & (times[1:] == times[0]))
    return rows if revisits and rare and not second_run else np.arange(len(times))


def _unrounded(times: Times) -> Times:
    """The even grid that these times are a rounding of, if there is one."""
    if len(times) < 4:
        return times
    index = np.arange(len(times))
    error = _rounding_error(times)
    step = (times[-1] - times[0]) / index[-1]
    if np.ptp(np.diff(times)) <= 1e-9 * step or error.max() > step / 8:
        return times
    between_ends = np.linspace(times[0], times[-1], len(times))
    offsets = times - between_ends
    error = np.where(times == 0, 0, error) + 1e-9 * step
    if np.all(np.abs(offsets) <= error):
        return between_ends
    if np.abs(offsets).max() > 2 * error.max():
        return times
    # The ends are rounded too. Find the line whose largest miss, in rounding errors, is least.
    from scipy.optimize import linprog

    unit, line = error.max(), np.column_stack([np.ones(len(times)), index / index[-1]])
    sides = np.vstack([np.column_stack([sign * line, -error / unit]) for sign in (1, -1)])
    best = linprog(
        [0, 0, 1], sides, np.concatenate([offsets, -offsets]) / unit, bounds=(None, None)
    )
    return between_ends + unit * line @ best.x[:2] if best.success and best.x[2] <= 1 else times


def _rounding_error(times: Times) -> Times:
    """Half a unit in the last place, for the fewest decimals or digits that give these values."""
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
    return error
