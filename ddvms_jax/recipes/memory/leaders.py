"""The models with memory that lead a search, and averages of those."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.memory.means import Mean, MeanPath, MeanStep
from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.recipes.memory.kernels import Kernels
from ddvms_jax.recipes.memory.methods import Averaged, ManySteps, Method, OneStep
from ddvms_jax.recipes.memory.recipe import MemoryRecipe
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.constants import MOST_MEMBERS, PEER_RATIO
from ddvms_jax.search.recipe import Proposal
from ddvms_jax.search.scorer import Finalist
from ddvms_jax.search.search import Search

#: A mean of steps may not be bounded. So it is also tried with more weight on a member that is.
_ANCHOR_SHARES = (0.7, 0.4, 0.0)
#: In ticks: two periods or so, which is short enough for any user to supply.
_SHORT_HISTORY = 24


class Leader(NamedTuple):
    """`error` is that of the `finalist` over all the folds."""

    problem: ReducedProblem
    clock: Clock
    method: Method
    error: float
    finalist: Finalist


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
            leaders.append(Leader(problem, recipe.clock, method, error, finalist))
    return leaders


def average_steps(leaders: Sequence[Leader]) -> list[Proposal]:
    """Average the leading regressions. One that is not bounded by itself may join."""
    regressions = [x for x in leaders if _is_regression(x.method)]
    if len(members := _choose_members(regressions, lambda _: True)) < 2:
        return []
    shares, anchor = _find_shares(members), np.eye(len(members))[0]
    mixes = [extra * anchor + (1 - extra) * shares for extra in _ANCHOR_SHARES]
    return [_propose(MeanStep, members, mixes, "steps")]


def average_paths(
    leaders: Sequence[Leader], is_sound: Callable[[Finalist], bool]
) -> list[Proposal]:
    """Average the sound leaders. An equation's steps could follow only one of their paths."""
    without_equation = [x for x in leaders if not x.clock.substeps]
    if len(members := _choose_members(without_equation, is_sound)) < 2:
        return []
    return [_propose(MeanPath, members, [_find_shares(members)], "paths")]


def _choose_members(leaders: Sequence[Leader], admits: Callable[[Finalist], bool]) -> list[Leader]:
    """The best that is known to be bounded, and its peers that need no longer a history."""
    anchor = next((x for x in leaders if x.finalist.bounded), None)
    if anchor is None:
        return []
    members, longest = [anchor], max(anchor.method.lookback, _SHORT_HISTORY)
    for leader in leaders:
        is_peer = (
            (leader.problem, leader.clock) == (anchor.problem, anchor.clock)
            and leader.error < PEER_RATIO * anchor.error
            and leader.method.lookback <= longest
        )
        is_new = _find_kind(leader.method) not in [_find_kind(x.method) for x in members]
        if is_peer and is_new and len(members) < MOST_MEMBERS and admits(leader.finalist):
            members.append(leader)
    return members


def _find_shares(members: Sequence[Leader]) -> Float[np.ndarray, " members"]:
    """Each counts by the inverse of its squared error."""
    weights = np.array([members[0].error / x.error for x in members]) ** 2
    return weights / weights.sum()


def _propose(
    kind: type[Mean],
    members: Sequence[Leader],
    mixes: Sequence[np.ndarray],
    what: str,
) -> Proposal:
    methods = [Averaged(kind, tuple(x.method for x in members), tuple(x.tolist())) for x in mixes]
    label = f"the mean of {len(members)} leaders' {what}"
    return Proposal(
        MemoryRecipe(members[0].clock, methods, label, is_average=True), members[0].problem
    )


def _is_regression(method: Method) -> bool:
    start = method.start if isinstance(method, ManySteps) else method
    return isinstance(start, OneStep | Kernels)


def _find_kind(method: Method) -> object:
    """Those of one kind err alike, so a second would add nothing. All linear ones are of one."""
    return "linear" if method.is_linear else method.shape
