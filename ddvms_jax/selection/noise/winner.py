"""A winner whose ensembles have been scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, final

import numpy as np

from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.selection.noise.contest import Outcome
from ddvms_jax.selection.noise.recipes import Perturbed
from ddvms_jax.selection.winner import ManyForecastsWinner, Randomness
from ddvms_jax.solve.rule import rule


@final
@dataclass(frozen=True, eq=False)
class NoisyWinner(ManyForecastsWinner):
    candidate: Perturbed

    @property
    def label(self) -> str:
        return str(self.candidate.recipe)

    def parts(self, whole: ReducedProblem, rows: Sequence[Row]) -> dict[str, Any]:
        return self.candidate.recipe.winner.parts(whole, rows)

    @cached_property
    def randomness(self) -> Randomness:
        """A model of a given form forecasts by its one path, as its user expects."""
        recipe = self.candidate.recipe
        own = Randomness(
            recipe.shape,
            self.candidate.factor,
            recipe.corrected,
            True,
            sensors=recipe.contest.fits.sensors,
        )
        if self.options.model != "auto":
            return own
        trials, choices = self.candidate.recipe.contest.trials, (self._path, self.candidate.outcome)
        errors = np.array([[trials(x).error(own(x).means) for x in self.folds] for own in choices])
        return own._replace(averaged=rule(errors, (0, 1), self.problem.spread).chosen == 1)

    def tested(self, fold: Fold) -> BackTest:
        members = self.candidate.outcome(fold)
        forecasts = members.means if self.randomness.averaged else self._path(fold).means
        rows = zip(members.squares, members.means, forecasts, strict=True)
        squares = [own + np.sum((mean - forecast) ** 2, axis=1) for own, mean, forecast in rows]
        origins = self.candidate.recipe.contest.trials(fold).origins
        return BackTest.along(self.problem, fold, origins, forecasts).among(squares, members.first)

    @property
    def contest_folds(self) -> list[Fold]:
        return self.candidate.recipe.contest.folds

    def _path(self, fold: Fold) -> Outcome:
        return Perturbed(replace(self.candidate.recipe, shape=Shape()), 0.0).outcome(fold)
