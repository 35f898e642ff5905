"""Recipes for a closure on the Galerkin model: none, one for all scales, or one for each of two."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, final

import numpy as np

from ddvms_jax.closure.candidates import make_spaces
from ddvms_jax.closure.estimator import Entry, Family, Regression
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.smoothing.last_state import likeliest_smoothing
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.record import Candidates, Choice, Status
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.race import Finisher
from ddvms_jax.search.recipe import Candidate, Recipe
from ddvms_jax.selection.choices import family_of
from ddvms_jax.selection.search import GALERKIN, Search


@final
@dataclass(frozen=True)
class Closure(Candidate):
    search: Search
    finisher: Finisher
    _smoothings: dict[Fold, float] = field(default_factory=dict, compare=False)

    @cached_property
    def entries(self) -> list[Entry | None]:
        """Those of the large and of the small scales."""
        return [
            self.search.spaces[self.finisher.space].entries[i] for i in self.finisher.triple[1:]
        ]

    @property
    def r1(self) -> int | None:
        return self.finisher.triple[0] or None

    @property
    def size(self) -> tuple[int, ...]:
        """By scales, degree and features. Standing still is no simpler than a linear model."""
        forms = [entry.family.form for entry in self.entries if entry]
        degree = max((form.degree for form in forms), default=int(self.search.problem.learned))
        features = self.search.spaces[self.finisher.space].features.degrees(self.search.problem.r)
        return int(self.r1 is not None), degree, len(features) * bool(forms and forms[0].blocks)

    def model(self, fold: Fold = EVERYTHING) -> Model:
        _, space, triple = self.finisher
        return self.search.spaces[space].model(self.search.problem, triple, fold)

    def refitted(self, problem: ReducedProblem) -> Model:
        """To other data, in the same basis."""
        large, small = (family_of(choice_of(entry)) for entry in self.entries)
        if large is None or small is None:
            return self.model()
        space = make_spaces(problem, [large], [small], self.search.settings.scheme)[-1]
        return space.model(problem, (self.r1 or 0, space.large[0], space.small[0]))

    def smoothing(self, fold: Fold = EVERYTHING) -> float:
        seen = fold.seen(self.search.problem)
        if not seen.noise.any():
            return 0.0
        own = [x.family.estimator.smoothing(seen) if x else None for x in self.entries]
        if all(own):
            return float(min(filter(None, own)))
        if fold not in self._smoothings:
            self._smoothings[fold] = smoothing_of(
                self.model(fold), seen, self.search.settings.scheme
            )
        return self._smoothings[fold]

    def dynamics(self, fold: Fold, parameters: Parameters) -> Equation:
        scheme = self.search.settings.scheme
        return Equation(self.model(fold), scheme, self.smoothing(fold)).at(parameters)

    def is_bounded(self) -> bool:
        return self.search.race.is_bounded(self.finisher)

    def follows_growth(self) -> bool:
        return follows_growth(self.search.problem, partial(self.dynamics, EVERYTHING))


@dataclass(frozen=True, eq=False)
class ClosureRecipe(Recipe):
    search: Search

    @property
    def r(self) -> int:
        return self.search.problem.r

    def errors(self, finalists: Sequence[Any], score: int) -> np.ndarray:
        search = self.search
        costs, spaces, triples = zip(*(x.finisher for x in finalists), strict=True)
        if score > 0:
            stages, limit = search.stages[score], search.settings.limit
            return search.as_error(search.costs(spaces[0], np.array(triples), stages, limit))
        return search.as_error(np.array(costs))

    def _kept(self, space: int, triples: np.ndarray) -> list[Closure]:
        race, wanted = self.search.race, set(map(tuple, triples.tolist()))
        own = [x for x in race.contenders if x.space == space and x.triple in wanted]
        bound = self.search.finalists.bound(race.leader, own)
        return [Closure(self.search, x) for x in own if x.cost <= bound]


@final
class NoClosure(ClosureRecipe):
    def enter(self) -> None:
        self.search.two_scales(0, GALERKIN)

    def finalists(self) -> list[Closure]:
        return self._kept(0, GALERKIN)

    def __str__(self) -> str:
        return "standing still" if self.search.problem.learned else "Galerkin"


@final
@dataclass(frozen=True, eq=False)
class TwoScales(ClosureRecipe):
    """The `families` differ only in the settings of their estimator and their regulariser."""

    families: tuple[Family, ...]

    @property
    def dear(self) -> bool:  # type: ignore[override]
        return not self.families[0].estimator.quick

    @cached_property
    def candidates(self) -> tuple[int, np.ndarray]:
        """Their space, and their triples in it."""
        each = [space.two_scale(self.families) for space in self.search.spaces]
        return max(enumerate(each), key=lambda pair: len(pair[1]))

    def promise(self) -> float:
        """Each dear candidate that finishes the race is fitted again, so a tight bound pays."""
        search = self.search
        if not self.dear:
            return 0.0
        costs = search.costs(*self.candidates, search.stages[0], search.settings.limit)
        return float(search.as_error(costs.min(initial=np.inf)))

    def enter(self) -> None:
        self.search.two_scales(*self.candidates)

    def finalists(self) -> list[Closure]:
        return self._kept(*self.candidates)

    def __str__(self) -> str:
        form, regulariser, estimator = self.families[0].method
        extras = ", ".join(block.label for block in form.blocks)
        shape = f"{form.label} with {extras}" if extras else form.label
        return f"{shape}, {estimator.label}" + ("" if regulariser is Ridge else ", truncated")


@final
@dataclass(frozen=True, eq=False)
class ThreeScales(ClosureRecipe):
    """Any two entries of a space, split at any of `splits`."""

    splits: tuple[int, ...]

    def enter(self) -> None:
        self.search.three_scales(self.splits)

    def finalists(self) -> list[Closure]:
        leader = self.search.race.leader
        return [Closure(self.search, leader)] if leader and leader.triple[0] else []

    def __str__(self) -> str:
        return "three scales"


def closure_recipes(search: Search) -> dict[str, list[Recipe]]:
    """For each value of `closure`, the recipes that it adds to those of the one before."""
    settings, r = search.settings, search.problem.r
    groups = defaultdict(list)
    for family in settings.large:
        groups[family.form, type(family.regulariser), type(family.estimator)].append(family)
    r1 = settings.options.r1
    splits = tuple(range(1, r) if r1 is None else np.unique(r1).tolist())
    if max(splits, default=0) >= r:
        raise InputError(f"r1 must be below r = {r}, so that there are small scales.")
    return {
        "none": [NoClosure(search)],
        "2s": [TwoScales(search, tuple(group)) for group in groups.values()],
        "3s": [ThreeScales(search, splits)],
    }


def smoothing_of(model: Model, problem: ReducedProblem, scheme: Scheme) -> float:
    """For a model whose fit did not say how far to believe it."""
    if not problem.noise.any():
        return 0.0
    run = problem.longest
    field = Equation(model, scheme).at(run.parameters).field
    return float(likeliest_smoothing(field, *scheme, run.history))


def choice_of(entry: Entry | None) -> Choice | None:
    if entry is None:
        return None
    form, parameter = entry.family.form, entry.family.regulariser.parameter
    shape = (form.tag, form.label, form.constant, form.normalize)
    estimator = entry.family.estimator
    how = "" if isinstance(estimator, Regression) else str(estimator)
    method = (estimator.tag, tuple(estimator.stored().items()))
    return Choice(*shape, parameter, entry.value, entry.tolerance, how, form.blocks, method)


def record_of(search: Search) -> Candidates:
    """Every candidate of the race, with its fate there."""
    offsets = np.cumsum([0, *(len(space.entries) for space in search.spaces)])
    spaces, triples, costs, statuses = zip(*search.race.log, strict=True)
    shifts = [[0, offsets[space], offsets[space]] for space in spaces]
    r1, large, small = np.vstack([t + shift for t, shift in zip(triples, shifts, strict=True)]).T
    cost, status, leader = np.concatenate(costs), np.concatenate(statuses), search.race.leader
    ahead = cost < (np.inf if leader is None else leader.cost * (1 - 1e-4))
    status[ahead & (status == Status.FINISHED)] = Status.UNBOUNDED
    choices = tuple(choice_of(entry) for space in search.spaces for entry in space.entries)
    return Candidates(choices, r1, large, small, search.as_error(cost), status)
