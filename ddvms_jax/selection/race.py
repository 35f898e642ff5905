"""Branch and bound over candidates.

A cost is a sum of terms that are never negative, so a candidate whose partial sum passes the best
complete one cannot win. Only a candidate that passed the boundedness check sets that bound. The
winner is therefore exactly that of an exhaustive search over the same candidates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ddvms_jax.closure.candidates import Space, StackedSpace, Triples
from ddvms_jax.rom.record import Status
from ddvms_jax.selection.execution import Runner
from ddvms_jax.selection.tape import Stage

_FIRST_BLOCK, _COUPLED_BLOCK = 16, 32


@dataclass(frozen=True, order=True)
class Finisher:
    """Ordered by cost, then by space and triple, so that batching never decides a tie."""

    cost: float
    space: int
    triple: tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Course:
    """Stages that add to the cost, then stages that only have to be survived below `limit`."""

    scoring: Sequence[Stage]
    checks: Sequence[Stage]
    limit: float


class Race:
    """`slack` above 1 lets near ties finish too. With inf, nothing is pruned."""

    def __init__(
        self, spaces: Sequence[Space], course: Course, runner: Runner, slack: float = 1.0
    ) -> None:
        self.spaces, self.course, self._runner, self._slack = spaces, course, runner, slack
        self.finishers: list[Finisher] = []
        self.log: list[tuple[int, Triples, np.ndarray, np.ndarray]] = []
        #: From now on, no candidate that costs more than this finishes.
        self.ceiling = np.inf
        self.steps = 0
        self.advance: Callable[[float], None] = lambda _: None
        self.best: Finisher | None = None
        self._seen = [np.empty(0, np.int64) for _ in spaces]

    @property
    def _bound(self) -> float:
        if self.best is None or self._slack == np.inf:
            return self.ceiling
        return min(self.best.cost * self._slack, self.ceiling)

    def unseen(self, space: int, triples: Triples) -> Triples:
        """The candidates not yet entered, in their order, each in its standard form."""
        triples = np.array(triples, np.int64).reshape(-1, 3)
        triples[triples[:, 1] == triples[:, 2], 0] = 0
        codes = _codes(triples)
        first = np.sort(np.unique(codes, return_index=True)[1])
        return triples[first[~np.isin(codes[first], self._seen[space])]]

    def enter(self, space: int, triples: Triples) -> int:
        """Race these candidates, and return how many were new."""
        triples = self.unseen(space, triples)
        self._seen[space] = np.concatenate([self._seen[space], _codes(triples)])
        stacked = isinstance(self.spaces[space], StackedSpace)
        largest = 8 * self._runner.capacity if stacked else _COUPLED_BLOCK
        # Blocks start small, so that a good bound is found before most of the work is done.
        start, size = 0, max(_FIRST_BLOCK, self._runner.width)
        while start < len(triples):
            self._race(space, triples[start : start + min(size, largest)])
            start, size = start + min(size, largest), 2 * size
        return len(triples)

    def _race(self, space: int, triples: Triples) -> None:
        costs, status = np.zeros(len(triples)), np.full(len(triples), Status.PRUNED, np.int8)
        first, *later = self.course.scoring
        waiting = self._score(space, first, triples, costs, np.arange(len(triples)))
        waiting, size = waiting[np.argsort(costs[waiting], kind="stable")], self._runner.width
        while len(waiting):
            group, waiting = waiting[:size], waiting[size:]
            for stage in later:
                group = self._score(space, stage, triples, costs, group)
            status[group] = Status.UNBOUNDED
            for stage in self.course.checks:
                group = self._score(space, stage, triples, np.zeros(len(triples)), group)
            status[group] = Status.FINISHED
            for i in group:
                self.finishers.append(Finisher(float(costs[i]), space, tuple(triples[i].tolist())))
            self.best = min(self.finishers, default=None)
            waiting, size = waiting[costs[waiting] <= self._bound], 2 * size
        status[np.isinf(costs)] = Status.DIVERGED
        self.log.append((space, triples, costs, status))
        self.advance(len(triples))

    def _score(
        self, space: int, stage: Stage, triples: Triples, costs: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Add a stage to the group's costs, and return those that can still win."""
        if len(group) == 0:
            return group
        pool, local = self.spaces[space].pool(triples[group], stage.knowledge)
        # The margin keeps round-off in the subtraction from pruning a tie.
        allowances = self._bound * (1 + 1e-12) - costs[group]
        outcome = self._runner.run(stage, pool, local, allowances, self.course.limit)
        added = np.asarray(outcome.cost)
        if stage.average is not None:
            matrix, offset = stage.average
            errors = np.where(np.isfinite(added)[:, None], outcome.mean_error, 0)
            added = added + np.sum((errors @ matrix.T - offset) ** 2, axis=1)
        costs[group] += added
        self.steps += int(np.sum(outcome.steps))
        complete = (outcome.steps == len(stage)) & np.isfinite(added)
        return group[complete & (costs[group] <= self._bound)]


def _codes(triples: Triples) -> np.ndarray:
    return triples @ np.array([2**40, 2**20, 1])
