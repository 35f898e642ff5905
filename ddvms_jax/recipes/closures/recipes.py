"""Recipes for a closure on the Galerkin model: none, one for all scales, or one for each of two."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.closure.estimator import Entry
from ddvms_jax.closure.layout import Layout
from ddvms_jax.dynamics.driven import Factors
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.interface import Parameters
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.progress import progress_bar
from ddvms_jax.recipes.closures.explore import ScaleGrid
from ddvms_jax.recipes.closures.families import add_idle_terms
from ddvms_jax.recipes.closures.pool import Triples
from ddvms_jax.recipes.closures.spaces import Space
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.race import Race
from ddvms_jax.search.recipe import RankedRecipe, Runs
from ddvms_jax.search.stack import Gathered, Numbers, Picker, Stack


@dataclass(frozen=True, eq=False)
class ClosureRecipe(RankedRecipe):
    """Some candidates of a space. They take all the `factors`, even those that they do not use."""

    space: Space
    factors: Sequence[Factors]
    label: str

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def find_triples(self, numbers: Numbers) -> Triples: ...

    def fit(self, runs: Runs) -> "ClosureStack":
        return ClosureStack(self, runs.problem)

    def find_entries(self, number: int) -> tuple[int, Entry | None, Entry | None]:
        """The count of large scales, which is 0 for a two-scale closure, and each scale's entry."""
        r1, large, small = self.find_triples(np.array([number]))[0].tolist()
        return r1, self.space.entries[large], self.space.entries[small]

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        """By scales, degree and features. Standing still is no simpler than a linear model."""
        r1, *entries = self.find_entries(index)
        forms = [entry.family.form for entry in entries if entry]
        degree = max((form.degree for form in forms), default=int(problem.learned))
        features = len(self.space.features.degrees(problem.r)) if forms and forms[0].blocks else 0
        return 0, int(r1 > 0), degree, features

    def __str__(self) -> str:
        return self.label


@final
@dataclass(frozen=True, eq=False)
class TwoScales(ClosureRecipe):
    """Each of these `entries` serves all the modes."""

    entries: Sequence[int]

    def __len__(self) -> int:
        return len(self.entries)

    def find_triples(self, numbers: Numbers) -> Triples:
        return np.outer(np.asarray(self.entries)[numbers], [0, 1, 1])


@final
@dataclass(frozen=True, eq=False)
class ThreeScales(ClosureRecipe):
    """The points of a `grid`, of which a race tries up to `budget`, first those `near` an entry.

    It `is_exhaustive` if no three-scale candidate of any space is left untried.
    """

    grid: ScaleGrid
    budget: int
    near: int | None
    is_exhaustive: bool
    must_lead = True

    def __len__(self) -> int:
        return len(self.grid)

    def find_triples(self, numbers: Numbers) -> Triples:
        return self.grid.find_triples(numbers)


@final
class ClosurePicker(Picker):
    known: Equation
    pool: Float[Array, "entries r features"]
    layout: Layout

    def pick(self, row: Int[AnyArray, " 3"]) -> Equation:
        r1, large, small = row
        is_large = jnp.arange(self.pool.shape[1])[:, None] < r1
        weights = jnp.where(is_large, self.pool[large], self.pool[small])
        return self.known.plus(self.layout.terms(weights).values())


@final
@dataclass(frozen=True, eq=False)
class ClosureStack(Stack):
    """A recipe's candidates for one problem. Each is fitted when it is first asked for."""

    recipe: ClosureRecipe
    problem: ReducedProblem

    def __len__(self) -> int:
        return len(self.recipe)

    def __getitem__(self, number: Any) -> Any:
        number = range(len(self))[number]
        return self.problem.once((self.recipe, number), lambda: self._fit(number))

    @property
    def block(self) -> int | None:  # type: ignore[override]
        return self.recipe.space.count_at_once(self.problem)

    @cached_property
    def example(self) -> Equation:  # type: ignore[override]
        r, layout = self.problem.r, self.recipe.space.lay_out(self.problem)
        terms = layout.terms(np.broadcast_to(0.0, (r, layout.width(r)))).values()
        return self._base.at(self.problem.runs[0].parameters).plus(terms)

    def is_fusible(self) -> bool:
        # The kernel also sums the blocks that the steps no longer see.
        return self.example.is_fusible() and self.recipe.space.features.is_fusible()

    def gather(
        self, numbers: Numbers, parameters: Parameters, origin: tuple[int, int] | None
    ) -> Gathered:
        space = self.recipe.space
        pool, triples = space.fit_pool(self.recipe.find_triples(numbers), self.problem)
        key = (space, "known", None if parameters is None else parameters.tobytes())
        known = self.problem.once(key, lambda: jax.device_put(self._base.at(parameters).strip()))
        picker = ClosurePicker(known, pool.placed, space.lay_out(self.problem))
        return Gathered(picker, triples.astype(np.int32), pool.find_shifts(triples, origin))

    def explore(self, race: Race) -> None:
        if not isinstance(recipe := self.recipe, ThreeScales):
            return super().explore(race)
        with progress_bar("Three-scale search", recipe.budget) as race.advance:
            recipe.grid.explore(race, recipe.budget, recipe.near)

    @property
    def _base(self) -> Equation:
        space = self.recipe.space
        return Equation(space.estimator.base(self.problem.galerkin), space.scheme)

    def _fit(self, number: int) -> Equation:
        recipe, problem, scheme = self.recipe, self.problem, self.recipe.space.scheme
        model = recipe.space.fit_model(recipe.find_triples(np.array([number]))[0].tolist(), problem)
        entries = recipe.find_entries(number)[1:] if problem.noise.any() else [None]
        spans: Any = [entry and entry.family.estimator.smoothing(problem) for entry in entries]
        smoothing = float(min(spans)) if all(spans) else smoothing_of(model, problem, scheme)
        return Equation(jax.device_put(add_idle_terms(model, recipe.factors)), scheme, smoothing)


def smoothing_of(model: Model, problem: ReducedProblem, scheme: Scheme) -> float:
    """For a model whose fit did not say how far to believe it."""
    if not problem.noise.any():
        return 0.0
    run = problem.longest
    return Equation(model, scheme).at(run.parameters).find_smoothing(run.history)
