"""A model with its perturbations, as a recipe for the validator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.search.climate import good_enough
from ddvms_jax.search.recipe import Candidate, Recipe
from ddvms_jax.selection.noise.contest import Contest, Outcome
from ddvms_jax.selection.winner import Winner


@final
@dataclass(frozen=True, eq=False)
class Perturbed(Candidate):
    recipe: "NoiseRecipe"
    factor: float

    @property
    def size(self) -> tuple[int, ...]:
        return (
            bool(self.recipe.shape.order),
            self.recipe.shape.responds,
            *self.recipe.winner.candidate.size,
        )

    def dynamics(self, fold: Fold, parameters: Parameters) -> Simulator:
        return self.recipe.winner.candidate.dynamics(fold, parameters)

    def is_bounded(self) -> bool:
        """Members always are, but `integrate` runs the model by itself."""
        return self.recipe.winner.candidate.is_bounded()

    def outcome(self, fold: Fold) -> Outcome:
        own = self.recipe
        return own.contest.outcome(own.winner.candidate, own.shape, self.factor, fold)


@final
@dataclass(frozen=True, eq=False)
class NoiseRecipe(Recipe):
    """With no noise, members differ only in start and weights.

    Being `corrected` to the climate hardly changes a short forecast, so the folds go without that.
    """

    contest: Contest
    winner: Winner
    shape: Shape
    corrected: bool = False

    @property
    def r(self) -> int:
        return self.winner.problem.r

    @property
    def distances(self) -> dict[float, float]:
        """For each size, how far a long run is from the data's climate. Up to 1, that holds."""
        return self.contest.fits.distances(self.winner.candidate, self.shape, self.corrected)

    @property
    def distance(self) -> float:
        return min(self.distances.values())

    def enter(self) -> None:
        self.finalists()

    def finalists(self) -> list[Perturbed]:
        return [self._best]

    @cached_property
    def _best(self) -> Perturbed:
        """Of the sizes that keep the climate, or else come nearest to it."""
        bar = good_enough(self.distances.values())
        own = [Perturbed(self, x) for x, distance in self.distances.items() if distance <= bar]
        return min(own, key=lambda x: x.outcome(self.contest.folds[0]).score)

    def errors(self, finalists: Sequence[Any], score: int) -> np.ndarray:
        return np.array([x.outcome(self.contest.folds[score]).score for x in finalists])

    def __str__(self) -> str:
        return f"{self.winner.label}, with {self.shape}" + ", corrected" * self.corrected
