"""What all the recipes with noise share: the folds, and the ensembles that are run on them."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.resampling import tick_count
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.dynamics.stochastic.ensemble import Draws, Ensemble, Origin, Paths
from ddvms_jax.recipes.memory.observed import Clock
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.recipes.noise.perturb import perturbations_of
from ddvms_jax.recipes.noise.residuals import Residuals, residuals_of
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.search.climate import Climate
from ddvms_jax.search.constants import DOUBT_SIZES, FINER_SIZES, NOISE_SIZES
from ddvms_jax.search.correlation import is_steady
from ddvms_jax.search.effort import TRIAL_MEMBERS
from ddvms_jax.search.folds import memory_folds
from ddvms_jax.search.recipe import Candidate
from ddvms_jax.selection.memory.trials import Trials, by_horizon
from ddvms_jax.selection.noise.energy_score import energy_score


class Outcome(NamedTuple):
    """From each origin: the members' `means`, and their mean `squares` about those.

    The members themselves are kept of the `first` origin.
    """

    score: float
    means: list[Table]
    squares: list[Float[np.ndarray, " times"]]
    first: Paths


@dataclass(frozen=True, eq=False)
class Fits:
    """Candidates at one r, with their perturbations. The `leader` shows the sensors' noise."""

    problem: ReducedProblem
    clock: Clock
    leader: Candidate

    @cached_property
    def climate(self) -> Climate | None:
        """Only steady data has one."""
        own = self.clock.spacing, self.clock.gap
        return Climate.of(self.problem, *own) if is_steady(self.problem) else None

    def residuals(self, candidate: Candidate, fold: Fold) -> Residuals:
        def made() -> Residuals:
            sensors = None if (candidate, fold) == (self.leader, EVERYTHING) else self.sensors
            return residuals_of(partial(candidate.dynamics, fold), seen, self.clock, sensors)

        return (seen := fold.seen(self.problem)).once(("residuals", candidate), made)

    @property
    def sensors(self) -> Float[np.ndarray, " r"]:
        return self.residuals(self.leader, EVERYTHING).sensors

    def ensemble(self, candidate: Candidate, shape: Shape, fold: Fold, run: int) -> Ensemble:
        def made() -> Ensemble:
            residuals = self.residuals(candidate, fold)
            own = perturbations_of(residuals, seen, self.clock.spacing, shape)
            return Ensemble(candidate.dynamics(fold, self.problem.runs[run].parameters), own)

        return (seen := fold.seen(self.problem)).once(("ensemble", candidate, shape, run), made)

    def distances(self, candidate: Candidate, shape: Shape, corrected: bool) -> dict[float, float]:
        """Of long runs from the climate, by size. A correction sets the variance at any size."""
        sizes, climate = list(NOISE_SIZES if shape.order else DOUBT_SIZES), self.climate
        if climate is None:
            return dict.fromkeys(sizes, 0.0)

        def measured() -> dict[float, float]:
            ensemble = self.ensemble(candidate, shape, EVERYTHING, -1)
            if corrected:
                return {1.0: climate.distance_of(climate.corrected(ensemble))}
            found = climate.distances(ensemble, sizes)
            if shape.order and found[nearest := min(sizes, key=found.__getitem__)] > 1:
                found |= climate.distances(ensemble, [nearest * x for x in FINER_SIZES])
            return found

        return self.problem.once(("climate", candidate, shape, corrected), measured)


@dataclass(frozen=True, eq=False)
class Contest:
    """`reach` is how far ahead the ensembles are run."""

    fits: Fits
    reach: float

    @cached_property
    def folds(self) -> list[Fold]:
        return memory_folds(self.fits.problem, self.fits.clock.spacing)

    def trials(self, fold: Fold) -> Trials:
        problem, tick = self.fits.problem, self.fits.clock.spacing
        return problem.once((self, fold), lambda: Trials.of(problem, fold, tick, self.reach))

    def outcome(self, candidate: Candidate, shape: Shape, size: float, fold: Fold) -> Outcome:
        """A `size` of zero gives the one path with nothing perturbed."""

        def made() -> Outcome:
            sizes = np.full(TRIAL_MEMBERS if size else 1, size)
            return self._scored(self._members(candidate, shape, sizes, fold), fold)

        return self.fits.problem.once((self, candidate, shape, size, fold), made)

    def _members(
        self, candidate: Candidate, shape: Shape, sizes: np.ndarray, fold: Fold
    ) -> list[Paths]:
        """Every candidate gets the same random numbers, so that luck does not part them."""
        trials, draws, found = self.trials(fold), Draws(np.random.default_rng(0), True), []
        runs = trials.view.runs
        for _, group in groupby(trials.origins, lambda x: repr(runs[x.run].parameters)):
            own = list(group)
            ensemble = self.fits.ensemble(candidate, shape, fold, own[0].run)
            pasts = [runs[x.run].history.rows(slice(x.since, x.start + 1)) for x in own]
            futures = [runs[x.run].history.rows(slice(x.start, x.stop)) for x in own]
            recall = partial(ensemble.dynamics.recall, pasts)
            recalled = self.fits.problem.once((self, candidate, fold, own[0]), recall)
            found += _ticks(ensemble, pasts, recalled, futures, sizes, draws)
        return trials.at_samples(found)

    def _scored(self, members: list[Paths], fold: Fold) -> Outcome:
        """The score is a geometric mean over several horizons, of the coefficients as measured."""
        trials, count = self.trials(fold), members[0].shape[1]

        def measurement() -> list[Paths]:
            random = np.random.default_rng(1)
            return [self.fits.sensors * random.standard_normal(x.shape) for x in members]

        errors, each = self.fits.problem.once((self, "measurement", fold, count), measurement), []
        for origin, own, error in zip(trials.origins, members, errors, strict=True):
            truth = trials.view.runs[origin.run].coefficients[origin.start + 1 : origin.stop]
            each.append(energy_score(own + error, truth))
        scores = np.maximum(by_horizon(each), 0)
        means, squares = map(list, zip(*map(_moments, members), strict=True))
        return Outcome(float(np.prod(scores ** (1 / len(scores)))), means, squares, members[0])


def _moments(members: Paths) -> tuple[Table, Float[np.ndarray, " times"]]:
    """Their mean, and mean square about it. NumPy's own are slow along such short axes."""
    mean = np.einsum("tmr->tr", members) / members.shape[1]
    deviations = members - mean[:, None]
    return mean, np.einsum("tmr,tmr->t", deviations, deviations) / members.shape[1]


def _ticks(
    ensemble: Ensemble,
    pasts: list[History],
    recalled: list[History],
    futures: list[History],
    sizes: np.ndarray,
    draws: Draws,
) -> list[Paths]:
    """From the start of each future, for as long as the longest."""
    tick, origins = ensemble.perturbations.tick, []
    count = max(tick_count(np.asarray(future.times), tick) for future in futures)
    steps = ensemble.steps(tick * np.arange(count + 1))
    dynamics = ensemble.dynamics
    for past, last, future in zip(pasts, recalled, futures, strict=True):
        curve = (
            None if future.inputs is None else spline(future.times - future.times[0], future.inputs)
        )
        noise_left = dynamics.noise_left(past) if sizes.any() else None
        origins.append(Origin(last, noise_left, curve and curve(steps.sample_times())))
    return np.split(ensemble.run(origins, sizes, steps, draws).paths, len(origins), axis=1)
