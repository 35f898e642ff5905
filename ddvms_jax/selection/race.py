"""Branch and bound over candidates.

A cost is a sum of terms that are never negative, so a candidate whose partial sum passes the best
complete one cannot win. Only a candidate that passed the boundedness check sets that bound. The
winner is therefore exactly that of an exhaustive search over the same candidates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddvms_jax.closure.candidates import Space, StackedSpace, Triples
from ddvms_jax.rom.record import Status
from ddvms_jax.selection.execution import Runner
from ddvms_jax.selection.handicap import Handicaps
from ddvms_jax.selection.tape import Stage

_FIRST_BLOCK, _COUPLED_BLOCK = 16, 32
#: Beyond the reach of any near tie.
_RECORD_ONLY = 1.5


@dataclass(frozen=True, order=True)
class Finisher:
    """Ordered by the cost as `charged`, then by space and triple, so batching decides no tie."""

    charged: float
    space: int
    triple: tuple[int, int, int]
    cost: float


@dataclass(frozen=True, eq=False)
class Course:
    """Stages that add to the cost, then stages that only have to be survived below `limit`."""

    scoring: Sequence[Stage]
    checks: Sequence[Stage]
    limit: float
    handicaps: Handicaps = field(default_factory=Handicaps)


@dataclass(eq=False)
class _Heat:
    """Candidates of one space that race together."""

    space: int
    triples: Triples
    factors: np.ndarray
    costs: np.ndarray


class Race:
    """`slack` above 1 lets near ties finish too. With inf, nothing is pruned."""

    def __init__(
        self, spaces: Sequence[Space], course: Course, runners: Sequence[Runner], slack: float = 1.0
    ) -> None:
        self.spaces, self.course, self.runners, self.slack = spaces, course, runners, slack
        self.finishers: list[Finisher] = []
        self.log: list[tuple[int, Triples, np.ndarray, np.ndarray]] = []
        #: No candidate that is charged more than this finishes.
        self.ceiling = np.inf
        self.steps = 0
        self.advance: Callable[[float], None] = lambda _: None
        self.best: Finisher | None = None
        self._unsettled: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._seen = [np.empty(0, np.int64) for _ in spaces]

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
        largest = 8 * self.runners[space].capacity if stacked else _COUPLED_BLOCK
        factors = self.course.handicaps.factors(self.spaces[space], triples)
        # Blocks start small, so that a good bound is found before most of the work is done.
        start, size = 0, max(_FIRST_BLOCK, self.runners[space].width)
        while start < len(triples):
            rows = slice(start, start + min(size, largest))
            self._race(_Heat(space, triples[rows], factors[rows], np.zeros(len(factors[rows]))))
            start, size = rows.stop, 2 * size
        return len(triples)

    def _race(self, heat: _Heat) -> None:
        costs, (first, *later) = heat.costs, self.course.scoring
        status = np.full(len(costs), Status.PRUNED, np.int8)
        waiting = self._score(heat, first, np.arange(len(costs)))
        waiting = waiting[np.argsort(costs[waiting], kind="stable")]
        size = self.runners[heat.space].width
        while len(waiting):
            group, waiting = waiting[:size], waiting[size:]
            for stage in later:
                group = self._score(heat, stage, group)
            status[group] = Status.UNBOUNDED
            group = self._checked(heat, group, status)
            status[group] = Status.FINISHED
            charged = self.course.handicaps.charged(costs[group], heat.factors[group]).tolist()
            for i, value in zip(group, charged, strict=True):
                triple = tuple(heat.triples[i].tolist())
                self.finishers.append(Finisher(value, heat.space, triple, float(costs[i])))
            self.best = min(self.finishers, default=None)
            waiting, size = waiting[costs[waiting] <= self._most(heat, waiting)], 2 * size
        status[np.isinf(costs)] = Status.DIVERGED
        for record, indices, scores in self._unsettled:
            record[indices[self._beaten(scores)]] = Status.FINISHED
        self.log.append((heat.space, heat.triples, costs, status))
        self.advance(len(costs))

    def _checked(self, heat: _Heat, group: np.ndarray, status: np.ndarray) -> np.ndarray:
        """Moved starts are dear. Those that finish only for the record are spared them."""
        for stage in (x for x in self.course.checks if x.nudges is None):
            group = self._score(heat, stage, group, check=True)
        charged = self.course.handicaps.charged(heat.costs[group], heat.factors[group])
        beaten = self._beaten(charged)
        rivals = group[~beaten]
        if self.slack == np.inf:
            # A later leader may put these out of reach too, and the record must not tell when.
            self._unsettled.append((status, rivals, charged[~beaten]))
        for stage in (x for x in self.course.checks if x.nudges is not None):
            rivals = self._score(heat, stage, rivals, check=True)
        return np.concatenate([rivals, group[beaten]])

    def _beaten(self, charged: np.ndarray) -> np.ndarray:
        if self.best is None or self.slack < np.inf:
            return np.zeros(len(charged), bool)
        return charged > _RECORD_ONLY * self.best.charged

    def _most(self, heat: _Heat, group: np.ndarray) -> np.ndarray:
        """The highest cost with which each can still finish."""
        bound = self.ceiling
        if self.best is not None and self.slack < np.inf:
            bound = min(self.best.charged * self.slack, bound)
        # The margin keeps round-off from pruning a tie.
        return self.course.handicaps.most(bound * (1 + 1e-12), heat.factors[group])

    def _score(
        self, heat: _Heat, stage: Stage, group: np.ndarray, check: bool = False
    ) -> np.ndarray:
        """Add a stage to the group's costs, and return those that can still win."""
        if len(group) == 0:
            return group
        pool, local = self.spaces[heat.space].pool(heat.triples[group], stage.knowledge)
        most = self._most(heat, group)
        runner, allowances = self.runners[heat.space], most - heat.costs[group]
        outcome = runner.run(stage, pool, local, allowances, self.course.limit)
        added = np.asarray(outcome.cost)
        if stage.average is not None:
            errors = np.where(np.isfinite(added)[:, None], outcome.mean_error, 0)
            added = added + stage.average.cost(errors)
        if not check:
            heat.costs[group] += added
        self.steps += int(np.sum(outcome.steps))
        complete = (outcome.steps == len(stage)) & np.isfinite(added)
        return group[complete & (heat.costs[group] <= most)]


def _codes(triples: Triples) -> np.ndarray:
    return triples @ np.array([2**40, 2**20, 1])
