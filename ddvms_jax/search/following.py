"""Whether a model goes on with the instabilities that its data shows."""

import numpy as np

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.resampling import resampled
from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.constants import ROOM
from ddvms_jax.search.exponential import Times
from ddvms_jax.search.growth import Growth, checked_runs, find_instabilities
from ddvms_jax.search.recipe import Candidate


def follows_growth(candidate: Candidate) -> bool:
    """In every run, when it is fitted to all the data. It does if there is no instability."""
    recipe, problem, number = candidate = candidate.unwrap()

    def check() -> bool:
        return all(
            follows(growth, problem, run, candidate.fit())
            for run in checked_runs(problem)
            for growth in find_instabilities(problem, run)
        )

    return problem.once(("follows growth", recipe, number), check)


def follows(growth: Growth, problem: ReducedProblem, run: int, dynamics: Simulator) -> bool:
    """Whether it misses less than half of the rise, while that motion grows by `ROOM`."""
    leads = growth.ticks_until(np.log(ROOM) / growth.rate)
    misses = growth_misses(growth, problem, run, dynamics, leads)
    return bool(np.linalg.norm(misses) < np.linalg.norm(growth.rise(leads)) / 2)


def growth_misses(
    growth: Growth, problem: ReducedProblem, run: int, dynamics: Simulator, leads: Times
) -> Times:
    """By how much that motion is off in a forecast, at `leads` of one tick, two, and so on."""
    wide, lags = problem.wide_runs[run], growth.picker.shape[1]
    past = resampled(wide.times, wide.coefficients, growth.tick)[-lags:]
    path = forecast_beyond(problem.runs[run], dynamics, leads)
    ticks = np.vstack([past, np.pad(path, ((0, 0), (0, problem.width - problem.r)))])
    with np.errstate(all="ignore"):
        return growth.misses(ticks, leads)


def forecast_beyond(run: Run, dynamics: Simulator, leads: Times) -> Table:
    """From the end of the run."""
    future = plan_future(run, run.times[-1] + np.append(0, leads))
    return rollout(dynamics, Windows([run.history], [future]))[0][1:]


def plan_future(run: Run, times: Times) -> History:
    """With no truth. Beyond the data, the recorded inputs are played back and forth."""
    truth = np.broadcast_to(np.nan, (len(times), run.coefficients.shape[1]))
    if run.inputs is None:
        return History(times, truth)
    first, span = run.times[0], np.ptp(run.times)
    folded = first + span - np.abs((times - first) % (2 * span) - span)
    return History(times, truth, spline(run.times, run.inputs)(folded))
