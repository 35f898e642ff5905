"""For how long data resembles itself, and so how far ahead it can be followed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.constants import ALIKE, FORECAST_LENGTH, GOOD, MIXING_LAGS, ORIGINS, STEADY


@dataclass(frozen=True)
class Correlation:
    """The autocorrelation first falls below 1/e at `time`, and its size below `ALIKE` for
    good at `echo`.

    `steadiness` is the variance in the calmest third of the data over that in the liveliest.
    """

    time: float
    echo: float
    window: float
    steadiness: float

    @property
    def forgets(self) -> bool:
        return bool(self.window > MIXING_LAGS * self.echo)

    @classmethod
    def of(cls, run: Run) -> Self:
        grid = np.linspace(run.times[0], run.times[-1], len(run))
        a = np.column_stack([np.interp(grid, run.times, mode) for mode in run.coefficients.T])
        a -= a.mean(axis=0)
        lags, window, tiny = max(len(a) // 2, 2), float(np.ptp(grid)), np.finfo(float).tiny
        power = np.abs(np.fft.rfft(a, 2 * len(a), axis=0)) ** 2
        products = np.fft.irfft(power.sum(axis=1))[:lags]
        # Over the energy of the two overlapping parts, so that decay is not taken for chaos.
        energy = np.sum(a**2, axis=1)
        early, late = np.cumsum(energy)[::-1][:lags], np.cumsum(energy[::-1])[::-1][:lags]
        correlation = products / np.maximum(np.sqrt(early * late), tiny)
        thirds = [part.mean() for part in np.array_split(energy, min(3, len(a)))]
        steadiness = float(min(thirds) / max(*thirds, tiny))
        lost = np.flatnonzero(correlation < 1 / np.e)
        if len(lost) == 0 or lost[0] == 0:
            return cls(window / 2, window / 2, window, steadiness)
        last = np.flatnonzero(np.abs(correlation) >= ALIKE)[-1] + 1
        return cls(grid[lost[0]] - grid[0], grid[min(last, lags - 1)] - grid[0], window, steadiness)


def correlation(problem: ReducedProblem) -> Correlation:
    """A sum of many waves never resembles itself again, and yet forgets nothing."""

    def make() -> Correlation:
        found = Correlation.of(problem.longest)
        if (
            problem.coefficient_spread < GOOD * problem.spread
        ):  # within its frames, it stays much the same
            return replace(found, echo=found.window / 2)
        waves = found.forgets and _is_linear(problem.longest.coefficients)
        return replace(found, echo=found.window / 2) if waves else found

    return problem.once("correlation", make)


def _is_linear(a: Table) -> bool:
    """Whether a linear map forecasts the end of the data well, from half of that end away."""
    a, seen = a - a.mean(axis=0), int(ORIGINS[0] * len(a))
    lead, known = (len(a) - seen) // 2, np.column_stack([a, np.ones(len(a))])
    step = np.linalg.lstsq(known[: seen - 1], known[1:seen])[0]
    with np.errstate(all="ignore"):
        guess = (known[seen : len(a) - lead] @ np.linalg.matrix_power(step, lead))[:, :-1]
        truth = a[seen + lead :]
        # Noise damps the map, so only the forecast's shape counts.
        alike = np.sum(guess * truth) / np.linalg.norm(guess) / np.linalg.norm(truth)
    return bool(alike > np.sqrt(1 - GOOD**2))


def measure_swing(problem: ReducedProblem) -> float:
    """About the time from a peak to a trough: half the period of a sine that forgets alike."""
    return float(np.pi / np.arccos(1 / np.e) * correlation(problem).time)


def forecast_length(problem: ReducedProblem) -> float:
    """A transient, or a response to inputs, need not resemble itself, and can still be followed."""
    found = correlation(problem)
    transient = found.steadiness <= STEADY and not found.forgets
    length = FORECAST_LENGTH * found.echo
    return np.inf if problem.needs.inputs or transient or length >= found.window else length


def is_mixing(problem: ReducedProblem) -> bool:
    """Whether the data forgets its state so many times over that it has statistics of its own."""
    return is_steady(problem) and correlation(problem).forgets


def is_steady(problem: ReducedProblem) -> bool:
    """Neither a transient, nor a response to inputs."""
    return correlation(problem).steadiness > STEADY and not problem.needs.inputs
