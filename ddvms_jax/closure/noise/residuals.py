"""What a model misses in one tick, all along the data, and how much of it is measurement."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.memory.observed import Clock
from ddvms_jax.closure.noise.separation import most_explained, unexplained
from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.dynamics.state_space import Dynamics, History
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table

#: So many ticks give a variance to 2 %. A longer record is sampled, in stretches of the second.
_MOST_TICKS, _STRETCH = 6000, 1500
#: The sets of artificial noise that show what measurement does to the misses.
_DRAWS = 2


class Residuals(NamedTuple):
    """The stretches of the data stand one after another, and are this `share` of all of it.

    `misses` are of the tick after each of the `states`. `kicks` are what the noise of the
    `sensors` leaves unexplained of them.
    """

    states: Table
    misses: Table
    kicks: Table
    sensors: Float[np.ndarray, " r"]
    share: float


def residuals_of(
    dynamics: Callable[[Parameters], Dynamics], problem: ReducedProblem, clock: Clock
) -> Residuals:
    stretches, random = list(_stretches(problem, clock)), np.random.default_rng(0)
    total = sum(float(np.ptp(x.times)) for x in stretches)
    count = int(np.ceil(len(stretches) * min(_MOST_TICKS * clock.spacing / total, 1)))
    stretches = [stretches[i] for i in np.linspace(0, len(stretches) - 1, count).astype(int)]
    models = [dynamics(run.parameters) for run in stretches]

    def measured(sensors: np.ndarray) -> Table:
        """The states and the misses side by side, with this much more noise."""
        pairs = zip(models, stretches, strict=True)
        with np.errstate(all="ignore"):
            rows = np.vstack([_missed(x, _ticks(run, clock, sensors, random)) for x, run in pairs])
        return np.clip(np.nan_to_num(rows), -2 * problem.peak, 2 * problem.peak)

    def effect(sensors: np.ndarray) -> Table:
        return measured(sensors)[:, problem.r :] - misses

    states, misses = np.hsplit(measured(np.zeros(problem.r)), 2)
    variances = [noise_variances(run.times, run.coefficients) for run in stretches]
    sensors = np.sqrt(np.average(variances, axis=0, weights=list(map(len, stretches))))
    sensors = problem.noise if problem.noise.any() else sensors
    sensors = sensors * np.sqrt(most_explained(misses, effect(sensors)))
    kicks = unexplained(misses, [effect(sensors) for _ in range(_DRAWS)])
    share = sum(float(np.ptp(x.times)) for x in stretches) / total
    return Residuals(states, misses, kicks, sensors, share)


def _stretches(problem: ReducedProblem, clock: Clock) -> Iterator[Run]:
    for run in problem.runs:
        for own in map(run.rows, unbroken(run.times, clock.gap)):
            count = max(round(np.ptp(own.times) / clock.spacing / _STRETCH), 1)
            edges = np.arange(count + 1) * len(own) // count
            yield from map(own.rows, map(slice, edges, edges[1:]))


def _ticks(run: Run, clock: Clock, sensors: np.ndarray, random: np.random.Generator) -> History:
    noisy = run.coefficients + sensors * random.standard_normal(run.coefficients.shape)
    a = resampled(run.times, noisy, clock.spacing)
    inputs = None if run.inputs is None else resampled(run.times, run.inputs, clock.spacing)
    return History(clock.spacing * np.arange(len(a)), a, inputs)


def _missed(dynamics: Dynamics, ticks: History) -> Table:
    expected = dynamics.expected(ticks)
    a = ticks.coefficients[len(ticks.times) - len(expected) - 1 :]
    return np.hstack([a[:-1], a[1:] - expected])
