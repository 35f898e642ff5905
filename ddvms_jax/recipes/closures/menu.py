"""Which closures are tried, and in which round."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, final

import numpy as np

from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.dynamics.driven import Factors
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.explore import ScaleGrid
from ddvms_jax.recipes.closures.families import choose_families, drive_factors
from ddvms_jax.recipes.closures.recipes import ThreeScales, TwoScales
from ddvms_jax.recipes.closures.spaces import CoupledSpace, Space, make_spaces
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search import effort
from ddvms_jax.search.options import Options
from ddvms_jax.search.paths import PathScorer
from ddvms_jax.search.recipe import Proposal
from ddvms_jax.search.search import CHEAP, DEAR, THREE_SCALES, Menu, Round, Search


class _Plan(NamedTuple):
    """The two-scale recipes for one problem, and their spaces."""

    spaces: Sequence[Space]
    factors: Sequence[Factors]
    cheap: Sequence[TwoScales]
    dear: Sequence[TwoScales]


@final
@dataclass(frozen=True)
class Closures(Menu):
    """The Galerkin model and its closures, as `closure=`, `families=` and `model=` say."""

    may_remember = False

    def list_first(self, problem: ReducedProblem) -> Sequence[TwoScales]:
        return list_cheap(problem, Options())

    def propose(self, search: Search, round_: int) -> Round:
        (problem,), options = search.problems, search.options
        plan = problem.once((self, id(options)), lambda: (_make_plan(problem, options), options))[0]
        if round_ == CHEAP:
            return Round([Proposal(recipe, problem) for recipe in plan.cheap])
        if round_ == DEAR:
            spared = search.is_exact(search.first_error()) and len(search.scorer.columns) > 1
            dear = [Proposal(recipe, problem) for recipe in plan.dear]
            return Round(dear, skipped="spared" if spared else "")
        if round_ == THREE_SCALES and options.closure == "3s":
            return Round([Proposal(x, problem) for x in _list_three_scales(plan, search)])
        return Round()


def list_cheap(problem: ReducedProblem, options: Options) -> Sequence[TwoScales]:
    """The first has no closure."""
    return _make_plan(problem, options).cheap


def _make_plan(problem: ReducedProblem, options: Options) -> _Plan:
    if problem.learned and options.closure == "none":
        raise InputError("With no system there is no Galerkin model. Use closure='2s' or '3s'.")
    if options.r1 is not None and np.max(options.r1) >= problem.r:
        raise InputError(f"r1 must be below r = {problem.r}, so that there are small scales.")
    stepper, factors = as_stepper(options.stepper), drive_factors(problem, options.formulas)
    scheme = Scheme(stepper, options.max_step or effort.stable_step(problem, stepper))
    large, small = choose_families(problem, options, factors, scheme)
    spaces, groups = make_spaces(problem, large, small, scheme), defaultdict(list)
    for family in large:
        groups[family.form, type(family.regulariser), type(family.estimator)].append(family)
    unclosed = "standing still" if problem.learned else "Galerkin"
    cheap, dear = [TwoScales(spaces[0], factors, unclosed, [0])], list[TwoScales]()
    for families in groups.values():
        space, entries = max(
            ((x, x.list_shared(families)) for x in spaces), key=lambda x: len(x[1])
        )
        if entries:
            recipe = TwoScales(space, factors, _name(families[0]), entries)
            (cheap if families[0].estimator.quick else dear).append(recipe)
    return _Plan(spaces, factors, cheap, dear)


def _list_three_scales(plan: _Plan, search: Search) -> list[ThreeScales]:
    """Beyond the first space candidates are dear, so by default only the leader's gets any."""
    (problem,), options, scorer = search.problems, search.options, search.scorer
    assert isinstance(scorer, PathScorer)
    splits = np.arange(1, problem.r) if options.r1 is None else np.unique(options.r1)
    finalists = (x for each in search.finalists.values() for x in each if x.bounded is not False)
    best: dict[Space, int] = {}
    for recipe, _, number in (x.candidate for x in sorted(finalists, key=lambda x: x.errors[0])):
        if isinstance(recipe, TwoScales):
            best.setdefault(recipe.space, recipe.entries[number])
    scheme, grids = (
        plan.spaces[0].scheme,
        [ScaleGrid(splits, x.large, x.small) for x in plan.spaces],
    )
    futures = [x for trial in scorer.list_trials(scorer.scores[0]) for x in trial.windows.futures]
    steps = sum(np.ceil(np.diff(x.times) / scheme.max_step - 1e-4).sum() for x in futures)
    budgets = []
    for space, grid in zip(plan.spaces, grids, strict=True):
        budget = options.budget or effort.default_budget(problem, steps, scheme)
        if options.budget is None and isinstance(space, CoupledSpace):
            budget = min(budget, effort.coupled_budget(problem))
        promising = options.budget or not best or space in (plan.spaces[0], next(iter(best)))
        budgets.append(int(min(grid.count, budget)) if promising else 0)
    recipes: list[ThreeScales] = []
    is_exhaustive = budgets == [grid.count for grid in grids]
    for space, grid, budget in zip(plan.spaces, grids, budgets, strict=True):
        if budget:
            name = "three scales" + (f", {_name(space.entries[-1].family)}" if recipes else "")  # type: ignore[union-attr]
            settings = grid, budget, best.get(space), is_exhaustive
            recipes.append(ThreeScales(space, plan.factors, name, *settings))
    return recipes


def _name(family: Family) -> str:
    form, regulariser, estimator = family.method
    extras = ", ".join(block.label for block in form.blocks)
    shape = f"{form.label} with {extras}" if extras else form.label
    return f"{shape}, {estimator.label}" + ("" if regulariser is Ridge else ", truncated")
