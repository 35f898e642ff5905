"""The climate of a long run, beside the data's: its mean, variance and autocorrelation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.dynamics.stochastic.draws import Draws
from ddvms_jax.dynamics.stochastic.ensemble import Departure, Ensemble, MemberPaths
from ddvms_jax.dynamics.stochastic.pinning import pinning_correction
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.constants import AS_NEAR, CLIMATE, LUCK
from ddvms_jax.search.correlation import forecast_length
from ddvms_jax.search.effort import LONG_RUN, LONG_RUNS, LONGEST_TRIAL
from ddvms_jax.search.sampling import BLOCKS

#: The first part of a run is left out, so that a slow drift from the data's climate shows.
_SPIN_UP = 0.25
_STARTS, _PINNED_STARTS, _PINNED_TICKS = 4, 32, 600


class Misses(NamedTuple):
    """Of the mean and of each mode's spread, over the data's spread, and of the autocorrelation."""

    mean: float
    spread: float
    autocorrelation: float


class Statistics(NamedTuple):
    """For each block of a run. The `covariances` are about the mean of all the blocks."""

    means: Float[np.ndarray, "blocks r"]
    covariances: Float[np.ndarray, "lags blocks r"]

    @classmethod
    def of(cls, blocks: Paths, lags: int) -> Self:
        waves = np.fft.rfft(blocks - blocks.mean(axis=(0, 1)), 2 * len(blocks), axis=0)
        sums = np.fft.irfft(np.abs(waves) ** 2, axis=0)[:lags]
        return cls(blocks.mean(axis=0), sums / (len(blocks) - np.arange(lags))[:, None, None])

    def block(self, index: int) -> "Statistics":
        return Statistics(self.means[[index]], self.covariances[:, [index]])

    def misses(self, data: "Statistics") -> Misses:
        """Each mode counts by its variance."""
        found, wanted = (np.maximum(x.covariances.mean(axis=1)[0], 1e-300) for x in (self, data))
        apart = self.covariances.mean(axis=1) / found - data.covariances.mean(axis=1) / wanted
        squares = (
            (self.means.mean(axis=0) - data.means.mean(axis=0)) ** 2,
            (np.sqrt(found) - np.sqrt(wanted)) ** 2,
            np.mean(apart**2, axis=0) * wanted,
        )
        return Misses(*(float(np.sqrt(x.sum() / wanted.sum())) for x in squares))


@dataclass(frozen=True, eq=False)
class Climate:
    """Of the data, in `blocks` of ticks. `luck` is how far that is likely to be from the truth."""

    problem: ReducedProblem
    tick: float
    blocks: Paths
    statistics: Statistics
    luck: Misses

    @classmethod
    def of(cls, problem: ReducedProblem, tick: float, gap: float) -> Self:
        """At the parameters of the last run, which is the one that forecasts continue."""
        runs = [problem.runs[index] for index in problem.runs_like_the_last]
        parts = [run.rows(rows) for run in runs for rows in unbroken(run.times, gap)]
        ticks = [resampled(part.times, part.coefficients, tick) for part in parts]
        length = max(min(sum(map(len, ticks)) // BLOCKS, max(map(len, ticks))), 1)
        blocks = np.hstack([_in_blocks(part[:, None], length) for part in ticks])
        lags = int(np.clip(forecast_length(problem) / tick, 2, max(length // 2, 2)))
        whole, count = Statistics.of(blocks, min(lags, length)), blocks.shape[1]
        each = np.array([whole.block(index).misses(whole) for index in range(count)])
        luck = np.sqrt(np.mean(each**2, axis=0) / max(count - 1, 1))
        return cls(problem, tick, blocks, whole, Misses(*luck.tolist()))

    def predictable_for(self, ensemble: Ensemble) -> float:
        """The time until all but 1/e of the spread is within ensembles from all along the data."""
        paths = self._from(ensemble, _STARTS, [1.0], LONGEST_TRIAL).paths
        apart = np.mean([x.var(axis=1, ddof=1).sum(axis=1) for x in np.split(paths, _STARTS, 1)], 0)
        variance = self.problem.spread**2 - np.sum(ensemble.perturbations.sensors**2)
        return self.tick * int(np.argmax(np.append(apart, np.inf) > (1 - np.e**-2) * variance))

    def correct(self, ensemble: Ensemble) -> Ensemble:
        """So that its long runs have the data's means and variances."""
        ticks = max(_PINNED_TICKS, 2 * len(self.statistics.covariances))
        correction = pinning_correction(ensemble, self._origins(ensemble, _PINNED_STARTS), ticks)
        return replace(
            ensemble, perturbations=replace(ensemble.perturbations, correction=correction)
        )

    def distances(self, ensemble: Ensemble, sizes: list[float]) -> dict[float, float]:
        return dict(zip(sizes, map(self.distance, self.long_runs(ensemble, sizes)), strict=True))

    def distance_of(self, ensemble: Ensemble) -> float:
        return self.distance(self.long_runs(ensemble, [ensemble.perturbations.size])[0])

    def _from(
        self, ensemble: Ensemble, starts: int, sizes: list[float], ticks: int, seed: int = 0
    ) -> MemberPaths:
        steps, origins = (
            ensemble.steps(self.tick * np.arange(ticks)),
            self._origins(ensemble, starts),
        )
        return ensemble.run(origins, np.repeat(sizes, LONG_RUNS), steps, Draws(seed))

    def _origins(self, ensemble: Ensemble, count: int) -> list[Departure]:
        """All along the last run, up to its end."""
        run, dynamics = self.problem.runs[-1].history, ensemble.dynamics
        pasts = [run.rows(slice(round(x))) for x in np.linspace(1, len(run.times), count + 1)[1:]]
        return list(map(Departure, dynamics.recall(pasts), map(dynamics.noise_left, pasts)))

    def long_runs(self, ensemble: Ensemble, sizes: list[float]) -> list[MemberPaths]:
        """Some members at each size, from where the data ends, as they would be measured."""
        ticks = max(min(self.blocks[..., 0].size, LONG_RUN), 2 * len(self.blocks))
        paths, restarts = add_sensor_noise(self._from(ensemble, 1, sizes, ticks), ensemble)
        return list(
            map(MemberPaths, np.split(paths, len(sizes), axis=1), np.split(restarts, len(sizes)))
        )

    def run_afresh(self, ensemble: Ensemble) -> MemberPaths:
        """As users would: far beyond a short record, and with new random numbers."""
        ticks = max(min(BLOCKS * self.blocks[..., 0].size, LONG_RUN), 2 * len(self.blocks))
        return self._from(ensemble, 1, [ensemble.perturbations.size], ticks, seed=1)

    def settled(self, paths: Paths) -> Paths:
        """In blocks like the data's."""
        return _in_blocks(paths[int(_SPIN_UP * len(paths)) :], len(self.blocks))

    def misses(self, paths: Paths) -> Misses:
        found = Statistics.of(self.settled(paths), len(self.statistics.covariances))
        return found.misses(self.statistics)

    def distance(self, run: MemberPaths) -> float:
        """Up to 1, the climate holds. It does not if each member has to be started again."""
        ratios = np.array(self.misses(run.paths)) / np.maximum(LUCK * np.array(self.luck), CLIMATE)
        return float(np.sqrt(np.mean(ratios**2)) + run.restarts.mean())


def add_sensor_noise(run: MemberPaths, ensemble: Ensemble) -> MemberPaths:
    white = np.random.default_rng(1).standard_normal(run.paths.shape)
    return run._replace(paths=run.paths + ensemble.perturbations.sensors * white)


def good_enough(distances: Iterable[float]) -> float:
    """The greatest distance that holds, or else is as near as the nearest."""
    return max(1, AS_NEAR * min(distances))


def _in_blocks(paths: Paths, length: int) -> Paths:
    count = len(paths) // length
    whole = paths[len(paths) - count * length :].reshape(count, length, *paths.shape[1:])
    return whole.swapaxes(0, 1).reshape(length, -1, paths.shape[2])
