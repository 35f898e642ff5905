"""What a model misses in one tick, all along the data, and how much of it is measurement."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.recipes.memory.observed import Clock
from ddvms_jax.recipes.noise.separation import most_explained, unexplained
from ddvms_jax.reduction.problem import (
    NEGLIGIBLE_NOISE,
    ReducedProblem,
    Run,
    Table,
    white_variances,
)

#: So many ticks give a variance to 2 %. A longer record is sampled, in stretches of the second.
_MOST_TICKS, _STRETCH = 6000, 1500
#: The sets of artificial noise that show what measurement does to the misses.
_DRAWS = 2
#: They are scaled down, or they would take a curved model beyond the data that it was fitted to.
_SLIGHT = 0.01


class Residuals(NamedTuple):
    """The stretches of the data stand one after another, and are this `share` of all of it.

    `misses` are of the tick after each of the `states`. `kicks` are what the noise of the
    `sensors` leaves unexplained of them. `ages` count the ticks since each stretch began.
    """

    states: Table
    misses: Table
    kicks: Table
    ages: np.ndarray
    sensors: Float[np.ndarray, " r"]
    share: float


def find_residuals(
    dynamics: Callable[[Parameters], Simulator],
    problem: ReducedProblem,
    clock: Clock,
    sensors: Float[np.ndarray, " r"] | None = None,
) -> Residuals:
    """Without the noise of the `sensors`, that is estimated."""
    stretches, random = list(_stretches(problem, clock)), np.random.default_rng(0)
    total = sum(float(np.ptp(x.times)) for x in stretches)
    count = int(np.ceil(len(stretches) * min(_MOST_TICKS * clock.spacing / total, 1)))
    stretches = [stretches[i] for i in np.linspace(0, len(stretches) - 1, count).astype(int)]
    models = [dynamics(run.parameters) for run in stretches]

    def measured(sensors: np.ndarray) -> list[Table]:
        """The states and the misses side by side, with this much more noise."""
        pairs, limit = zip(models, stretches, strict=True), 2 * problem.peak
        with np.errstate(all="ignore"):
            parts = [_missed(x, _ticks(run, clock, sensors, random)) for x, run in pairs]
        return [np.clip(np.nan_to_num(x), -limit, limit) for x in parts]

    def effect(sensors: np.ndarray) -> Table:
        if not sensors.any():
            return np.zeros_like(misses)
        return (np.vstack(measured(_SLIGHT * sensors))[:, problem.r :] - misses) / _SLIGHT

    parts = measured(np.zeros(problem.r))
    states, misses = np.hsplit(np.vstack(parts), 2)
    ages = np.concatenate([np.arange(len(part)) for part in parts])
    if sensors is None:
        white = problem.noise if problem.noise.any() else _rounding(stretches, problem.spread)
        sensors = white * np.sqrt(most_explained(misses, effect(white)))
    kicks = unexplained(misses, [effect(sensors) for _ in range(_DRAWS)])
    share = sum(float(np.ptp(x.times)) for x in stretches) / total
    return Residuals(states, misses, kicks, ages, sensors, share)


def _rounding(stretches: list[Run], spread: float) -> Float[np.ndarray, " r"]:
    """Noise that is too small to matter to a fit, such as rounding, may still be all it misses."""
    noise = np.sqrt(white_variances(stretches))
    return noise * (np.linalg.norm(noise) <= NEGLIGIBLE_NOISE * spread)


def _stretches(problem: ReducedProblem, clock: Clock) -> Iterator[Run]:
    for run in problem.runs:
        for part in map(run.rows, unbroken(run.times, clock.gap)):
            count = max(round(np.ptp(part.times) / clock.spacing / _STRETCH), 1)
            edges = np.arange(count + 1) * len(part) // count
            yield from map(part.rows, map(slice, edges, edges[1:]))


def _ticks(run: Run, clock: Clock, sensors: np.ndarray, random: np.random.Generator) -> History:
    noisy = run.coefficients + sensors * random.standard_normal(run.coefficients.shape)
    a = resampled(run.times, noisy, clock.spacing)
    inputs = None if run.inputs is None else resampled(run.times, run.inputs, clock.spacing)
    return History(clock.spacing * np.arange(len(a)), a, inputs)


def _missed(dynamics: Simulator, ticks: History) -> Table:
    expected = dynamics.foresee(ticks)
    a = ticks.coefficients[len(ticks.times) - len(expected) - 1 :]
    return np.hstack([a[:-1], a[1:] - expected])
