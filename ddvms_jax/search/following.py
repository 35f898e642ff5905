"""Whether a model goes on with the instabilities that its data shows."""

from collections.abc import Callable

import numpy as np

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.resampling import resampled
from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.constants import ROOM
from ddvms_jax.search.exponential import Times
from ddvms_jax.search.growth import Growth, checked_runs, find_instabilities
from ddvms_jax.search.tape import played_back


def follows_growth(problem: ReducedProblem, dynamics: Callable[[Parameters], Simulator]) -> bool:
    """In every run. It does if there is no instability."""
    return all(
        follows(growth, problem, run, dynamics)
        for run in checked_runs(problem)
        for growth in find_instabilities(problem, run)
    )


def follows(
    growth: Growth, problem: ReducedProblem, run: int, dynamics: Callable[[Parameters], Simulator]
) -> bool:
    """Whether it misses less than half of the rise, while that motion grows by `ROOM`."""
    leads = growth.ticks_until(np.log(ROOM) / growth.rate)
    misses = growth_misses(growth, problem, run, dynamics, leads)
    return bool(np.linalg.norm(misses) < np.linalg.norm(growth.rise(leads)) / 2)


def growth_misses(
    growth: Growth,
    problem: ReducedProblem,
    run: int,
    dynamics: Callable[[Parameters], Simulator],
    leads: Times,
) -> Times:
    """By how much that motion is off in a forecast, at `leads` of one tick, two, and so on."""
    wide, lags = problem.wide_runs[run], growth.picker.shape[1]
    past = resampled(wide.times, wide.coefficients, growth.tick)[-lags:]
    path = forecast_beyond(problem.runs[run], dynamics(wide.parameters), leads)
    ticks = np.vstack([past, np.pad(path, ((0, 0), (0, problem.width - problem.r)))])
    with np.errstate(all="ignore"):
        return growth.misses(ticks, leads)


def forecast_beyond(run: Run, dynamics: Simulator, leads: Times) -> Table:
    """From the end of the run, with its inputs played back."""
    times = run.times[-1] + np.append(0, leads)
    inputs = None if run.inputs is None else played_back(run, times)
    future = History(times, np.empty((len(times), 0)), inputs)
    with np.errstate(all="ignore"):
        return rollout(dynamics, Windows([run.history], [future]))[0][1:]
