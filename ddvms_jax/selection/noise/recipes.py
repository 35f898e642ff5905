"""A model with its perturbations, as a recipe for the validator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from ddvms_jax.dynamics.state_space import Dynamics
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.selection.constants import DOUBT_SIZES, NOISE_SIZES
from ddvms_jax.selection.noise.contest import Contest, Outcome
from ddvms_jax.selection.recipe import Candidate, Recipe
from ddvms_jax.selection.winner import Winner


@final
@dataclass(frozen=True, eq=False)
class Perturbed(Candidate):
    recipe: "NoiseRecipe"
    factor: float

    @property
    def size(self) -> tuple[int, ...]:
        return bool(self.recipe.order), *self.recipe.winner.candidate.size

    def dynamics(self, fold: Fold, parameters: Parameters) -> Dynamics:
        return self.recipe.winner.candidate.dynamics(fold, parameters)

    def is_bounded(self) -> bool:
        """Members always are, but `integrate` runs the model by itself."""
        return self.recipe.winner.candidate.is_bounded()

    def outcome(self, fold: Fold) -> Outcome:
        own = self.recipe
        return own.contest.outcome(own.winner.candidate, own.order, self.factor, fold)


@final
@dataclass(frozen=True, eq=False)
class NoiseRecipe(Recipe):
    """With an `order` of 0 there is no noise, and members differ only in start and weights."""

    contest: Contest
    winner: Winner
    order: int

    @property
    def r(self) -> int:
        return self.winner.problem.r

    @cached_property
    def distances(self) -> dict[float, float]:
        """For each size, how far a long run is from the data's climate. Up to 1, that holds."""
        sizes, fits = list(NOISE_SIZES if self.order else DOUBT_SIZES), self.contest.fits
        if (climate := fits.climate) is None:
            return dict.fromkeys(sizes, 0.0)
        ensemble = fits.ensemble(self.winner.candidate, self.order, EVERYTHING, -1)
        runs = climate.long_runs(ensemble, sizes)
        return {
            x: climate.distance(climate.misses(own)) for x, own in zip(sizes, runs, strict=True)
        }

    @property
    def distance(self) -> float:
        return min(self.distances.values())

    def enter(self) -> None:
        self.finalists()

    def finalists(self) -> list[Perturbed]:
        return [self._best]

    @cached_property
    def _best(self) -> Perturbed:
        """Of the sizes that keep the climate, or else the one that comes nearest."""
        own = [Perturbed(self, x) for x, d in self.distances.items() if d <= max(self.distance, 1)]
        return min(own, key=lambda x: x.outcome(self.contest.folds[0]).score)

    def errors(self, finalists: Sequence[Any], score: int) -> np.ndarray:
        return np.array([x.outcome(self.contest.folds[score]).score for x in finalists])

    def __str__(self) -> str:
        return f"{self.winner.label}, with {'noise' if self.order else 'no noise'}"
