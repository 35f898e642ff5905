"""From reduced problems to a decision: by a few paths, and then by many forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import final

import numpy as np

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.menu import Closures
from ddvms_jax.recipes.memory.menu import Memories
from ddvms_jax.recipes.memory.recipe import MemoryRecipe
from ddvms_jax.recipes.outside import Outside
from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.blas import quiet_blas
from ddvms_jax.search.constants import GOOD
from ddvms_jax.search.correlation import is_mixing
from ddvms_jax.search.effort import NOISY_RECIPES
from ddvms_jax.search.folds import held_back_folds, left_out
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Proposal, RankedRecipe, Recipe, Runs, fit_candidate
from ddvms_jax.search.scorer import Finalist
from ddvms_jax.search.search import Menu, Round, Search
from ddvms_jax.selection.decision import Decision
from ddvms_jax.selection.forecasts import ForecastScorer
from ddvms_jax.selection.ranks import choose_by_paths, choose_decoder
from ddvms_jax.solve.rule import typical


def default_recipes() -> list[Recipe]:
    """What `fit` tries unless it is given `recipes=`: closures, and models with memory.

    Which of each depends on the data, and on options such as `model=` and `families=`.
    """
    return [Closures(), Memories()]


@final
@dataclass(frozen=True, eq=False)
class _Incumbent(RankedRecipe):
    """The winner of an earlier search, as a recipe of one candidate."""

    base: RankedRecipe
    number: int
    name: str

    def fit(self, runs: Runs) -> list[Simulator]:
        return [fit_candidate(self.base, self.number, runs.problem)]

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        return self.base.size(self.number, problem)

    def unwrap(self, index: int) -> tuple[RankedRecipe, int]:
        return self.base, self.number

    def __str__(self) -> str:
        return self.name


def choose(problems: Sequence[ReducedProblem], options: Options) -> tuple[Decision, list[Decision]]:
    """The problems differ in r. With the runners-up at the chosen one.

    Closures are too many, and too dear to start, for many forecasts each. So they meet first, and
    their winner meets the rest. A caller's score serves all in one search, as the replay does
    where nothing can be held back.
    """
    options.check.find_horizons(problems[-1])  # refuses a horizon before the data
    given = options.list_recipes() or default_recipes()
    menus = [x if isinstance(x, Menu) else Outside(x) for x in given]
    menus = [x for x in menus if options.free or not isinstance(x, Memories)]
    if not menus:
        raise InputError('Models with memory need model="auto", and no families= or score=.')
    if options.families is not None and not any(isinstance(x, Closures) for x in menus):
        raise InputError("families= is for closures. Add *dv.default_recipes() to the recipes.")
    can_forecast = options.score is None and held_back_folds(problems[-1])
    by_forecasts = [x for x in menus if x.may_remember and can_forecast]
    by_paths = [x for x in menus if x not in by_forecasts]
    with quiet_blas(problems[-1].r):
        first = choose_by_paths(by_paths, problems, options) if by_paths else None
        if first and not by_forecasts:
            return first, []
        return _choose_by_forecasts(by_forecasts, problems, options, first)


def _choose_by_forecasts(
    menus: Sequence[Menu],
    problems: Sequence[ReducedProblem],
    options: Options,
    first: Decision | None,
) -> tuple[Decision, list[Decision]]:
    """`first` is the decision of the search by paths, if there was one. Its winner enters here."""
    decoders = {first.problem.r: first.decoder} if first else {}
    scorer = ForecastScorer(problems[-1], decoders, bool(first and _is_study(first)))
    search = Search(menus, problems, scorer, options.check, options)
    if first:
        recipe, problem, number = first.candidate
        search.add(Round([Proposal(_Incumbent(recipe, number, first.name), problem)]))
    search.play()
    if first and not search.is_contested:  # nothing else got past the first fold
        incumbent, *rest = search.rows()
        rows = [replace(incumbent, fate="chosen"), *rest] if rest else []
        return replace(first, rows=[*first.rows, *rows]), []
    refused = search.find_refused()
    # The first decision keeps its decoder and its tests, unless another candidate beats it.
    if first and (search.winner is None or search.winner.candidate.unwrap() == first.candidate):
        rows = [*first.rows, *search.rows()]
        return replace(first, rows=rows, refused=refused or first.refused), []
    best = Decision.of(search)
    beaten = [row.outdone("best with no memory") for row in first.rows] if first else []
    best = replace(
        best,
        rows=[*beaten, *best.rows],
        closures=first.closures if first else None,
        refused=refused,
    )
    return choose_decoder(best), _list_runners_up(best, first)


def _list_runners_up(best: Decision, first: Decision | None) -> list[Decision]:
    """Those that differ only in their regularisation would give much the same ensembles."""
    unlike: dict[object, Finalist] = {}
    close = []
    for finalist in [best.winner, *best.search.leaders]:
        recipe, problem, number = finalist.candidate
        if problem is not best.problem:
            continue
        if not isinstance(recipe, _Incumbent):
            shape = recipe.methods[number].shape if isinstance(recipe, MemoryRecipe) else recipe
            unlike.setdefault(shape, finalist)
        elif first and first.winner.bounded:
            close.append(first)
    return [Decision.of(best.search, x) for x in list(unlike.values())[1:NOISY_RECIPES]] + close


def _is_study(decision: Decision) -> bool:
    """Whether there are several runs, and each can be forecast from its first state alone.

    Their user starts a new one from one state, so a memory must earn its place from there. Where
    no model can do that, as with one sensor, the user has to give a history anyway.
    """
    problem = decision.problem
    if sum(not run.pauses for run in problem.runs) < 2 or is_mixing(problem):
        return False
    tests = [decision.tests.on(fold).followed() for fold in left_out(problem) or [EVERYTHING]]
    return bool(typical(np.array([test.error() for test in tests])) < GOOD * problem.spread)
