"""The recipe for models with memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import final

from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.recipes.memory.methods import Method
from ddvms_jax.recipes.memory.observed import fit_prior, make_sampling, sample_runs
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.recipe import RankedRecipe, Runs


@final
@dataclass(frozen=True, eq=False)
class MemoryRecipe(RankedRecipe):
    """The `methods` give maps that differ only in their weights, the most regularised first.

    With a `clock` of no substeps, they do not use the equation.
    """

    clock: Clock
    methods: Sequence[Method]
    label: str
    must_lead: bool = False
    is_average: bool = False

    def fit(self, runs: Runs) -> list[Memory]:
        problem, clock = runs.problem, self.clock
        maps = [method.fit_once(sample_runs(problem, clock)) for method in self.methods]
        # The equation's step to the first sample needs the one before it.
        prior = fit_prior(problem, clock, maps[0].length + bool(clock.substeps))
        return [
            Memory(x, make_sampling(problem, clock), prior, problem.galerkin.known) for x in maps
        ]

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        method = self.methods[index]
        return 1, method.weights(sample_runs(problem, self.clock)), method.stages

    def describe(self, index: int) -> str:
        return f"memory: {self.methods[index]}"

    def __str__(self) -> str:
        return self.label
