"""A recipe says how to fit a model. The search knows a model only by its recipe."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddvms_jax.dynamics.interface import Dynamics
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run


@dataclass(frozen=True, eq=False)
class Runs(Sequence[Run]):
    """What a recipe is fitted to. `problem` also holds the equation, if one was given."""

    problem: ReducedProblem

    def __len__(self) -> int:
        return len(self.problem.runs)

    def __getitem__(self, index: Any) -> Any:
        """A copy, so that a recipe cannot change what the others see."""
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        run = self.problem.runs[index]
        return run.rows(np.arange(len(run)))


class Recipe(ABC):
    """A way to fit a model. Subclass it, give `fit`, and pass it to `dv.fit(recipes=[...])`.

    It holds settings and no data, since it is fitted once for each fold. `str` of it is its name
    in the table.
    """

    @abstractmethod
    def fit(self, runs: Runs) -> Sequence[Dynamics]:
        """The candidates, from simple to rich: the same settings in the same order for any runs.

        Each run has `.times`, `.coefficients`, `.inputs` and `.parameters`. The last two may be
        None. In place of a list, one `Dynamics` may hold them all along its arrays' first axis.
        """

    def __str__(self) -> str:
        return type(self).__name__


class RankedRecipe(Recipe):
    """A recipe as the search takes it: it gives simulators, and can say how simple each is."""

    #: If so, a candidate goes beyond the first fold only if it leads there.
    must_lead = False
    #: If so, it is an average of the leaders, and wins wherever it is visibly the best.
    is_average = False

    @abstractmethod
    def fit(self, runs: Runs) -> Sequence[Simulator]:
        """A candidate need not be fitted until it is asked for."""

    @abstractmethod
    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        """Orders the candidates of all recipes from simple to rich."""

    def describe(self, index: int) -> str:
        return str(self)

    def unwrap(self, index: int) -> tuple["RankedRecipe", int]:
        """The recipe and the index of the dynamics within a candidate that wraps another."""
        return self, index


def fit_candidates(recipe: RankedRecipe, problem: ReducedProblem) -> Sequence[Simulator]:
    """They are kept with the problem, so that each is fitted once."""
    return problem.once(recipe, lambda: recipe.fit(Runs(problem)))


def fit_candidate(recipe: RankedRecipe, index: int, problem: ReducedProblem) -> Simulator:
    candidates = fit_candidates(recipe, problem)
    if index >= len(candidates):
        raise InputError(
            f"{recipe} gave more candidates for some runs than for others. Return the same "
            "settings, in the same order, whatever the runs."
        )
    return candidates[index]


class Proposal(NamedTuple):
    """A recipe at the r of one problem: a row of the table."""

    recipe: RankedRecipe
    problem: ReducedProblem

    def fit(self, fold: Fold) -> Sequence[Simulator]:
        return fit_candidates(self.recipe, fold.seen(self.problem))


class Candidate(NamedTuple):
    """A proposal with all that it leaves open, such as a ridge weight, settled by a number."""

    recipe: RankedRecipe
    problem: ReducedProblem
    number: int

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.recipe, self.problem)

    @property
    def size(self) -> tuple[int, ...]:
        return self.recipe.size(self.number, self.problem)

    def fit(self, fold: Fold = EVERYTHING) -> Simulator:
        """To what the fold sees, and in its basis."""
        return fit_candidate(self.recipe, self.number, fold.seen(self.problem))

    def unwrap(self) -> "Candidate":
        recipe, number = self.recipe.unwrap(self.number)
        return Candidate(recipe, self.problem, number)
