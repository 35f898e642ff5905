"""The recipe for noise, which wraps the dynamics of another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, final

import numpy as np

from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.ensemble import Ensemble
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.recipes.noise.perturb import fit_perturbations
from ddvms_jax.recipes.noise.residuals import Residuals, find_residuals
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.climate import Climate
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.correlation import is_mixing, is_steady
from ddvms_jax.search.recipe import RankedRecipe, Runs, fit_candidate


class NoiseSettings(NamedTuple):
    """What a model's perturbations are fitted with. See `Perturbations`.

    With no noise of the `sensors`, that is estimated.
    """

    shape: Shape = Shape()
    size: float = 1.0
    corrected: bool = False
    scored: bool = False
    averaged: bool = False
    sensors: Any = None

    @classmethod
    def of(cls, found: Perturbations) -> Self:
        shape = Shape(found.noise.order, bool(np.any(found.noise.response[:-1])))
        corrected, sensors = bool(np.any(found.correction)), np.asarray(found.sensors)
        return cls(shape, found.size, corrected, found.scored, found.averaged, sensors)


def fit_noise(
    dynamics: Simulator, problem: ReducedProblem, settings: NoiseSettings
) -> Perturbations:
    """From what the dynamics miss of the problem's data."""
    clock = find_clock(dynamics, problem)
    residuals = find_residuals(dynamics.at, problem, clock, settings.sensors)
    found = fit_perturbations(residuals, problem, clock.spacing, settings.shape)
    steady = is_steady(problem) if found.noise.order else is_mixing(problem)
    found = replace(
        found, size=settings.size, steady=steady, scored=settings.scored, averaged=settings.averaged
    )
    if not (settings.corrected and steady and found.noise.order):
        return found
    plain = Ensemble(dynamics.at(problem.runs[-1].parameters), found)
    climate = Climate.of(problem, clock.spacing, clock.gap)
    return min(plain, climate.correct(plain), key=climate.distance_of).perturbations


def find_clock(dynamics: Simulator, problem: ReducedProblem) -> Clock:
    """Dynamics that sample their history keep their own ticks."""
    if isinstance(dynamics, Memory):
        return Clock(dynamics.sampling.spacing, dynamics.sampling.gap, 0, None)
    return plain_clock(problem)


@final
@dataclass(frozen=True, eq=False)
class NoiseRecipe(RankedRecipe):
    """One candidate of a `base` recipe, as an ensemble with perturbations of each of the `sizes`.

    With no noise in the `settings`, members differ only in their start and their weights. Being
    corrected to the climate hardly changes a short forecast, so the folds go without that.
    """

    base: RankedRecipe
    number: int
    clock: Clock
    settings: NoiseSettings
    base_name: str
    sizes: Sequence[float] = (1.0,)

    def fit(self, runs: Runs) -> list[Any]:
        problem, tick = runs.problem, self.clock.spacing
        found = fit_perturbations(self.find_residuals(problem), problem, tick, self.settings.shape)
        dynamics = fit_candidate(self.base, self.number, problem)
        return [Ensemble(dynamics, replace(found, size=size)) for size in self.sizes]

    def find_residuals(self, problem: ReducedProblem) -> Residuals:
        def make() -> Residuals:
            dynamics = fit_candidate(self.base, self.number, problem)
            return find_residuals(dynamics.at, problem, self.clock, self.settings.sensors)

        return problem.once(("residuals", self.base, self.number, self.clock), make)

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        shape = self.settings.shape
        return bool(shape.order), shape.responds, *self.base.size(self.number, problem)

    def unwrap(self, index: int) -> tuple[RankedRecipe, int]:
        return self.base.unwrap(self.number)

    def __str__(self) -> str:
        name = f"{self.base_name}, with {self.settings.shape}"
        return f"{name}, corrected" if self.settings.corrected else name
