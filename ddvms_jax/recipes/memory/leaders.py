"""The models with memory that lead a search, and averages of those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.recipes.memory.curves import Line
from ddvms_jax.recipes.memory.kernels import Kernels
from ddvms_jax.recipes.memory.methods import Averaged, ManySteps, Method, OneStep
from ddvms_jax.recipes.memory.recipe import MemoryRecipe
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.constants import AVERAGED, PEERS
from ddvms_jax.search.recipe import Proposal
from ddvms_jax.search.search import Search

#: An average may not be bounded. So it is also tried with these shares left to a model that is.
_KEPT_BACK = (0.7, 0.4, 0.0)


class Leader(NamedTuple):
    """`bounded` is None if that has not been checked."""

    problem: ReducedProblem
    clock: Clock
    method: Method
    error: float
    bounded: bool | None


def find_leaders(search: Search) -> list[Leader]:
    """Those with memory, the best first, unless a further round could gain nothing.

    One that leads but is not bounded still shows that memory is worth it.
    """
    if not search.is_contested:
        return []
    if (best := search.winner) is not None:
        remembers = isinstance(best.candidate.recipe, MemoryRecipe)
        if search.is_exact(max(best.errors)) or (not remembers and search.wins_outright(best)):
            return []
    leaders = []
    for finalist in search.leaders:
        recipe, problem, number = finalist.candidate
        if isinstance(recipe, MemoryRecipe):
            error, method = search.find_typical(finalist.errors), recipe.methods[number]
            leaders.append(Leader(problem, recipe.clock, method, error, finalist.bounded))
    return leaders


def list_averages(leaders: Sequence[Leader]) -> list[Proposal]:
    """Of the best regression that is bounded, and its peers. Each counts by 1 / error^2."""
    regressions = [x for x in leaders if _is_regression(x.method)]
    if (anchor := next((x for x in regressions if x.bounded), None)) is None:
        return []
    members = [anchor]
    for leader in regressions:
        is_peer = leader[:2] == anchor[:2] and leader.error < PEERS * anchor.error
        if is_peer and all(_find_kind(leader.method) != _find_kind(x.method) for x in members):
            members.append(leader)
    if len(members := members[:AVERAGED]) < 2:
        return []
    shares = np.array([anchor.error / x.error for x in members]) ** 2
    mixes = (x * np.eye(len(members))[0] + (1 - x) * shares / shares.sum() for x in _KEPT_BACK)
    methods = [Averaged(tuple(x.method for x in members), tuple(mix.tolist())) for mix in mixes]
    label = f"an average of {len(members)} leaders"
    return [Proposal(MemoryRecipe(anchor.clock, methods, label, is_average=True), anchor.problem)]


def _is_regression(method: Method) -> bool:
    start = method.start if isinstance(method, ManySteps) else method
    return isinstance(start, OneStep | Kernels)


def _find_kind(method: Method) -> object:
    """Those of one kind err alike, so a second would add nothing. All linear ones are of one."""
    return Line() if isinstance(method, OneStep) and method.lags.curve == Line() else method.shape
