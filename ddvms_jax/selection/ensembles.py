"""The scorer of ensembles, by their energy score on held-back data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.memory.resampling import tick_count, ticks_through
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.dynamics.stochastic.draws import Draws
from ddvms_jax.dynamics.stochastic.ensemble import Departure, Ensemble
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.recipes.noise.recipe import NoiseRecipe
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.rom.table import ENSEMBLES
from ddvms_jax.search.backtest import BackTest, BackTests
from ddvms_jax.search.boundedness import Boundedness
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.effort import count_trial_members
from ddvms_jax.search.energy_score import energy_score
from ddvms_jax.search.folds import block_folds
from ddvms_jax.search.origins import Origin, make_windows, spread_origins
from ddvms_jax.search.recipe import Candidate, Proposal
from ddvms_jax.search.scorer import Errors, Finalist, Scorer
from ddvms_jax.selection.forecasts import average_by_horizon, make_back_tests, measure_forecasts
from ddvms_jax.solve.rule import rule


class _Summary(NamedTuple):
    """From each origin: the members' `means`, and their mean `squares` about those.

    The members themselves are kept of the `first` origin.
    """

    score: float
    means: list[Table]
    squares: list[Float[np.ndarray, " times"]]
    first: Paths


@dataclass(frozen=True, eq=False)
class EnsembleScorer(Scorer):
    """Ensembles are run up to `reach`, and measured with the noise of the `sensors`.

    If a forecast `may_average`, it is the members' mean where that does better than the one path.
    """

    problem: ReducedProblem
    sensors: Float[np.ndarray, " r"]
    reach: float
    may_average: bool
    measure = ENSEMBLES

    @cached_property
    def folds(self) -> list[Fold]:
        return block_folds(self.problem, plain_clock(self.problem).spacing)

    @property
    def columns(self) -> list[str]:  # type: ignore[override]
        return list(map(str, self.folds))

    def score(
        self, proposal: Proposal, numbers: Sequence[int], column: int, check: Boundedness
    ) -> Errors:
        fold = self.folds[column]
        return np.array([self._summarise(Candidate(*proposal, x), fold).score for x in numbers])

    def shortlist(
        self, proposals: Sequence[Proposal], bar: float, check: Boundedness
    ) -> list[list[Finalist]]:
        found = []
        for proposal in proposals:
            errors = self.score(proposal, range(len(proposal.fit(self.folds[0]))), 0, check)
            found.append([Finalist(Candidate(*proposal, int(errors.argmin())), [errors.min()])])
        return found

    def back_test(self, candidate: Candidate) -> BackTests:
        averaged = self.prefers_mean(candidate)

        def make(fold: Fold) -> BackTest:
            _, means, squares, first = self._summarise(candidate, fold)
            paths = means if averaged else self._follow_path(candidate, fold)
            apart = [np.sum((mean - x) ** 2, axis=1) for mean, x in zip(means, paths, strict=True)]
            test = BackTest.along(self.problem, fold, self._origins(fold), paths)
            return test.add_members(list(map(np.add, squares, apart)), first)

        return make_back_tests(candidate.unwrap(), self.folds, make)

    def prefers_mean(self, candidate: Candidate) -> bool:
        """By the rule, in which the one path is the simpler."""

        def measure(fold: Fold) -> list[float]:
            both = self._follow_path(candidate, fold), self._summarise(candidate, fold).means
            view = fold.view(self.problem)
            return [measure_forecasts(view, self._origins(fold), paths) for paths in both]

        if not self.may_average:
            return False
        errors = np.array([measure(fold) for fold in self.folds if fold != EVERYTHING]).T
        return rule(errors, (0, 1), self.problem.spread).chosen == 1

    def _origins(self, fold: Fold) -> list[Origin]:
        problem, tick = self.problem, plain_clock(self.problem).spacing
        return problem.once((self, fold), lambda: spread_origins(problem, fold, tick, self.reach))

    def _follow_path(self, candidate: Candidate, fold: Fold) -> list[Table]:
        """With nothing perturbed."""
        recipe: Any = candidate.recipe

        def make() -> list[Table]:
            plain = replace(recipe, settings=recipe.settings._replace(shape=Shape()), sizes=[0.0])
            return [x[:, 0] for x in self._run(Candidate(plain, self.problem, 0), fold, 1)]

        return self.problem.once((self, candidate.unwrap(), fold), make)

    def _summarise(self, candidate: Candidate, fold: Fold) -> _Summary:
        """The score is a geometric mean over several horizons, of the coefficients as measured."""

        def make() -> _Summary:
            members = self._run(candidate, fold, count_trial_members(self.problem))
            random = np.random.default_rng(1)
            futures = make_windows(fold.view(self.problem), self._origins(fold)).futures
            each = [
                energy_score(
                    x + self.sensors * random.standard_normal(x.shape),
                    np.asarray(future.coefficients[1:]),
                )
                for x, future in zip(members, futures, strict=True)
            ]
            scores, means = (
                np.maximum(average_by_horizon(each), 0),
                [x.mean(axis=1) for x in members],
            )
            squares = [x.var(axis=1).sum(axis=1) for x in members]
            return _Summary(float(np.prod(scores ** (1 / len(scores)))), means, squares, members[0])

        # A correction to the climate is not applied on the folds, so it changes nothing there.
        recipe = candidate.recipe
        assert isinstance(recipe, NoiseRecipe)
        key = (
            self,
            candidate.unwrap(),
            recipe.settings.shape,
            recipe.sizes[candidate.number],
            fold,
        )
        return self.problem.once(key, make)

    def _run(self, candidate: Candidate, fold: Fold, count: int) -> list[Paths]:
        """Every candidate gets the same random numbers, so that luck does not part them."""
        fitted: Any = candidate.fit(fold)
        windows, found = make_windows(fold.view(self.problem), self._origins(fold)), []
        draws = Draws(0, paired=True)
        for index, (pasts, futures) in enumerate(windows.by_parameters()):
            dynamics = fitted.dynamics.at(pasts[0].parameters)
            key = (self, candidate.unwrap(), fold, index)
            recalled = self.problem.once(key, partial(dynamics.recall, pasts))
            ensemble, size = Ensemble(dynamics, fitted.perturbations), fitted.perturbations.size
            noise_left = [dynamics.noise_left(past) if size else None for past in pasts]
            sizes = np.full(count, size)
            found += _run_windows(ensemble, Windows(recalled, futures), noise_left, sizes, draws)
        return found


def _run_windows(
    ensemble: Ensemble, windows: Windows, noise_left: Sequence[Any], sizes: np.ndarray, draws: Draws
) -> list[Paths]:
    """At the times of each future, after its first. All go on for as long as the longest."""
    tick, origins = ensemble.perturbations.tick, []
    count = max(tick_count(np.asarray(future.times), tick) for future in windows.futures)
    steps = ensemble.steps(tick * np.arange(count + 1))
    for past, (times, _, inputs, _), share in zip(*windows, noise_left, strict=True):
        samples = None if inputs is None else spline(times - times[0], inputs)(steps.sample_times())
        origins.append(Departure(past, share, samples))
    paths = np.split(ensemble.run(origins, sizes, steps, draws).paths, len(origins), axis=1)
    pairs = zip(windows.futures, paths, strict=True)
    return [ticks_through(x.times, tick, count).at_times(path)[1:] for x, path in pairs]
