"""Where forecasts start within what a fold holds back, and the windows that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.moving.guess import hide_rates
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.constants import LEAD_IN
from ddvms_jax.search.correlation import forecast_length
from ddvms_jax.search.effort import (
    LONGEST_MEMORY,
    LONGEST_TRIAL,
    MOST_RESTARTS,
    MOST_TRIALS,
    TRIAL_STEPS,
)

#: Within the length of one forecast. Closer starts would repeat one another.
_STARTS = 16


class Origin(NamedTuple):
    """A forecast of a run, from the row `start` to the one before `stop`.

    It is shown the rows from `since` on.
    """

    run: int
    start: int
    stop: int
    since: int = 0


def make_windows(problem: ReducedProblem, origins: Sequence[Origin]) -> Windows:
    runs = [run.history for run in problem.runs]
    pasts = [hide_rates(problem, runs[x.run].rows(slice(x.since, x.start + 1))) for x in origins]
    return Windows(pasts, [runs[x.run].rows(slice(x.start, x.stop)) for x in origins])


def find_restarts(
    problem: ReducedProblem, run: int, rows: slice, longest: float = np.inf
) -> list[int]:
    """The rows at which forecasts of equal length start, so that the data can be followed."""
    times, length = problem.runs[run].times[rows], min(forecast_length(problem), longest)
    count = int(np.clip(np.ceil(np.ptp(times) / length), 1, len(times) - 1))
    return (rows.start + np.arange(count) * (len(times) - 1) // count).tolist()


def restarts_of(problem: ReducedProblem, fold: Fold) -> list[Origin]:
    """Some of those restarts, each of which goes on to the end of what is held back."""
    found = []
    for index, rows, _ in fold.held_back(problem):
        starts = find_restarts(problem, index, rows)
        found += [Origin(index, x, rows.stop) for x in starts[:: -(-len(starts) // MOST_RESTARTS)]]
    return found


def spread_origins(
    problem: ReducedProblem, fold: Fold, tick: float, reach: float = 0.0
) -> list[Origin]:
    """Many, each with a history. They go on until the data has forgotten it, or to `reach`."""
    stride, held_back = tick / spacing(problem), fold.held_back(problem)
    reach = min(max(forecast_length(problem), reach) / spacing(problem), LONGEST_TRIAL * stride)
    longest = max(int(min(reach, max(x.rows.stop - x.rows.start - 1 for x in held_back))), 1)
    most, origins = int(min(MOST_TRIALS, TRIAL_STEPS * stride / longest)), []
    shown = int((LONGEST_MEMORY + 2) * stride)
    for index, rows, _ in held_back:
        first = rows.start or int(min(LEAD_IN * stride, rows.stop // 10))
        last = max(rows.stop - 2 - longest // 2, first)
        count = min(-(-most // len(held_back)), int(_STARTS * (last - first) / longest) + 1)
        starts = np.unique(np.linspace(first, last, count).astype(int)).tolist()
        origins += [
            Origin(index, x, min(x + 1 + longest, rows.stop), max(x - shown, 0)) for x in starts
        ]
    return origins[:: len(origins) // (2 * most) + 1]


def first_states(problem: ReducedProblem, fold: Fold, tick: float) -> list[Origin]:
    """Of the whole runs that the fold holds back or replays, as `predict` would make them."""
    reach = min(forecast_length(problem), LONGEST_TRIAL * tick) / spacing(problem)
    count = max(int(reach), 1) + 1
    origins = [
        Origin(index, 0, min(count, rows.stop)) for index, rows, _ in fold.held_back(problem)
    ]
    return origins[:: len(origins) // MOST_TRIALS + 1]
