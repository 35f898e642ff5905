"""How far apart the samples are that a map steps between."""

import numpy as np

from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.constants import BRIDGED, TICK_CHANGE
from ddvms_jax.search.correlation import correlation

_MOST_PAIRS = 20_000


def plain_clock(problem: ReducedProblem) -> Clock:
    """With no equation and no parameters."""
    tick = problem.once("tick", lambda: find_stride(problem) * _usual_interval(problem))
    return Clock(tick, max(BRIDGED * tick, float(correlation(problem).time)), 0, None)


def find_stride(problem: ReducedProblem) -> int:
    """The most samples over which the state, less its noise, and each input hardly change."""
    run, stride = problem.longest, 1

    def change(values: np.ndarray, lag: int) -> np.ndarray:
        rows = np.arange(0, len(run) - lag, len(run) // _MOST_PAIRS + 1)
        return np.mean((values[rows + lag] - values[rows]) ** 2, axis=0)

    a, inputs = run.coefficients, np.empty((len(run), 0)) if run.inputs is None else run.inputs
    allowed = change(a, 1).sum() + TICK_CHANGE**2 * a.var(axis=0).sum()
    allowed_inputs = TICK_CHANGE**2 * inputs.var(axis=0)
    while (longer := stride + stride // 4 + 1) < len(run) // 200:
        if change(a, longer).sum() > allowed or np.any(change(inputs, longer) > allowed_inputs):
            break
        stride = longer
    return stride


def _usual_interval(problem: ReducedProblem) -> float:
    """The mean, without gaps and missing samples. Rounded times leave the median a little off."""
    intervals = np.concatenate([np.diff(run.times) for run in problem.runs])
    return float(intervals[np.abs(intervals / spacing(problem) - 1) < 0.5].mean())
