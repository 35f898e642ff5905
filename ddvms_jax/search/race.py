"""Branch and bound over candidates.

A cost is a sum of terms that are never negative, so a candidate whose partial sum passes a bound
cannot come back. Only a candidate that passed the boundedness check leads. The leader, and those
that are kept behind it, are therefore exactly those of an exhaustive search.

The check from moved starts is dear, and most leaders are soon passed. So candidates may enter on
trust: each new leader gets only a few of those starts, and the last gets them all. If it fails,
it may have pruned the true leader, and what entered on trust is run again with every check.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddvms_jax.closure.candidates import Space, StackedSpace, Triples
from ddvms_jax.rom.record import Status
from ddvms_jax.search.execution import Runner
from ddvms_jax.search.tape import Stage

_FIRST_BLOCK, _COUPLED_BLOCK = 16, 32


class Finisher(NamedTuple):
    """Ordered by cost, then by space and triple, so that batching decides no tie."""

    cost: float
    space: int
    triple: tuple[int, int, int]


class Course(NamedTuple):
    """Stages that add to the cost, then stages that only have to be survived below `limit`.

    If the model with no closure `stands_still`, it survives those without being run.
    """

    scoring: Sequence[Stage]
    checks: Sequence[Stage]
    limit: float
    stands_still: bool = False

    def checks_with(self, fewest: int, most: float) -> list[int]:
        """Those that have so many moved starts."""
        counts = (0 if x.nudges is None else len(x.nudges) for x in self.checks)
        return [index for index, count in enumerate(counts) if fewest <= count <= most]


class Keep(NamedTuple):
    """Of those that enter together, the best `places` that cost up to `slack` times the leader.

    A cost below `floor` counts as that much.
    """

    places: float = 1
    slack: float = 1.0
    floor: float = 0.0

    def bound(self, leader: Finisher | None, entered: Sequence[Finisher]) -> float:
        if leader is None or self.slack == np.inf:
            return np.inf
        costs = sorted(x.cost for x in entered if x >= leader)
        last = costs[int(self.places) - 1] if len(costs) >= self.places else np.inf
        return min(last, self.slack * leader.cost + (self.slack - 1) * self.floor)


class _Unconfirmed(NamedTuple):
    """`entries` made on trust, and how the race stood before them.

    It had so many `finishers` and `records`.
    """

    leader: Finisher | None
    entered: dict[int, np.ndarray]
    finishers: int
    records: int
    entries: list[Callable[[], object]]


@dataclass(eq=False)
class Race:
    """`finishers` survived the checks from unmoved starts, and the leader those from moved ones.

    The finishers that are ahead of it failed those.
    """

    spaces: Sequence[Space]
    course: Course
    runners: Sequence[Runner]
    keep: Keep = field(default_factory=Keep)
    finishers: list[Finisher] = field(default_factory=list)
    log: list[tuple[int, Triples, np.ndarray, np.ndarray]] = field(default_factory=list)
    advance: Callable[[float], None] = lambda _: None
    _leader: Finisher | None = None
    _entered: dict[int, np.ndarray] = field(default_factory=dict)
    _failures: Counter[int] = field(default_factory=Counter)
    _bounded: dict[Finisher, bool] = field(default_factory=dict)
    _unconfirmed: _Unconfirmed | None = None
    _trusting: bool = False

    @property
    def leader(self) -> Finisher | None:
        """Only the entries inside `on_trust` see one that has not passed every check."""
        self.confirm()
        return self._leader

    @property
    def contenders(self) -> list[Finisher]:
        """The leader and the finishers behind it, in order."""
        leader = self.leader
        return sorted(x for x in self.finishers if leader and x >= leader)

    def on_trust(self, entries: Callable[[], object]) -> None:
        """Call `entries`, which enters candidates. It may be called once more, by `confirm`.

        So confirm before `keep` is changed.
        """
        if self._unconfirmed is None:
            lengths = len(self.finishers), len(self.log)
            self._unconfirmed = _Unconfirmed(self._leader, self._entered, *lengths, [])
        self._unconfirmed.entries.append(entries)
        self._trusting = True
        try:
            entries()
        finally:
            self._trusting = False

    def confirm(self) -> None:
        if self._trusting or self._unconfirmed is None:
            return
        before, self._unconfirmed = self._unconfirmed, None
        if self._leader is None or self.is_bounded(self._leader):
            return
        self._leader, self._entered = before.leader, before.entered
        del self.finishers[before.finishers :], self.log[before.records :]
        # Their progress has been counted already.
        advance, self.advance = self.advance, lambda _: None
        for entries in before.entries:
            entries()
        self.advance = advance

    def is_bounded(self, finisher: Finisher) -> bool:
        if finisher not in self._bounded:
            alive = self.survivors(finisher.space, np.array([finisher.triple]), moved=True)
            self._bounded = self._bounded | {finisher: len(alive) > 0}
        return self._bounded[finisher]

    def unseen(self, space: int, triples: Triples) -> Triples:
        """The candidates not yet entered, in their order, each in its standard form."""
        self.confirm()
        triples = np.array(triples, np.int64).reshape(-1, 3)
        triples[triples[:, 1] == triples[:, 2], 0] = 0
        codes = _codes(triples)
        first = np.sort(np.unique(codes, return_index=True)[1])
        return triples[first[~np.isin(codes[first], self._entered.get(space, []))]]

    def enter(self, space: int, triples: Triples) -> int:
        """Race these candidates, and return how many were new."""
        triples, earlier = self.unseen(space, triples), len(self.finishers)
        entered = np.append(self._entered.get(space, np.empty(0, np.int64)), _codes(triples))
        self._entered = self._entered | {space: entered}
        stacked = isinstance(self.spaces[space], StackedSpace)
        largest = 8 * self.runners[space].capacity if stacked else _COUPLED_BLOCK
        # Blocks start small, so that a good bound is found before most of the work is done.
        start, size = 0, max(_FIRST_BLOCK, self.runners[space].width)
        while start < len(triples):
            stop = start + min(size, largest)
            self._race(space, triples[start:stop], earlier)
            start, size = stop, 2 * size
        return len(triples)

    def costs(
        self, space: int, triples: Triples, stage: Stage, limit: float, allowances: np.ndarray
    ) -> np.ndarray:
        """inf for those that pass the limit. A cost above its allowance may be a partial one."""
        if len(triples) == 0:
            return np.zeros(0)
        pool, local = self.spaces[space].pool(triples, stage.fold)
        outcome = self.runners[space].run(stage, pool, local, allowances, limit)
        costs = np.asarray(outcome.cost)
        if stage.average is not None:
            errors = np.where(np.isfinite(costs)[:, None], outcome.mean_error, 0)
            costs = costs + stage.average.cost(errors)
        # In float32, a candidate may stop a rounding short of its allowance.
        stopped = (outcome.steps < len(stage)) & (costs <= allowances)
        return np.where(stopped, allowances * (1 + 1e-6) + 1e-300, costs)

    def survivors(self, space: int, triples: Triples, moved: bool) -> np.ndarray:
        """Which of them pass the checks from moved starts, or those from unmoved ones."""
        own = self.course.checks_with(1, np.inf) if moved else self.course.checks_with(0, 0)
        return self._passing(space, triples, own)

    def _passing(self, space: int, triples: Triples, checks: Sequence[int]) -> np.ndarray:
        """Candidates tend to fail alike, so the checks that most have failed come first."""
        alive = np.arange(len(triples))
        if self.course.stands_still and space == 0 and not triples.any():
            return alive
        for index in sorted(checks, key=lambda x: -self._failures[x]):
            stage, free = self.course.checks[index], np.full(len(alive), np.inf)
            passed = self.costs(space, triples[alive], stage, self.course.limit, free) < free
            self._failures += Counter({index: int(np.sum(~passed))})
            alive = alive[passed]
        return alive

    def _race(self, space: int, triples: Triples, earlier: int) -> None:
        costs, status = np.zeros(len(triples)), np.full(len(triples), Status.PRUNED, np.int8)

        def bound() -> float:
            # The margin keeps round-off from pruning a tie.
            return self.keep.bound(self._leader, self.finishers[earlier:]) * (1 + 1e-12)

        def scored(group: np.ndarray, stages: Sequence[Stage]) -> np.ndarray:
            for stage in stages:
                most, limit = bound(), self.course.limit
                costs[group] += self.costs(space, triples[group], stage, limit, most - costs[group])
                group = group[(costs[group] <= most) & np.isfinite(costs[group])]
            return group

        waiting = scored(np.arange(len(costs)), self.course.scoring[:1])
        waiting = waiting[np.argsort(costs[waiting], kind="stable")]
        size = self.runners[space].width
        while len(waiting):
            group = scored(waiting[:size], self.course.scoring[1:])
            status[group] = Status.UNBOUNDED
            if self.keep.slack == 1:  # only a leader counts, and it must pass every check
                hardest = [index for index, _ in self._failures.most_common(1)]
                group = group[self._passing(space, triples[group], hardest)]
            group = group[self.survivors(space, triples[group], moved=False)]
            status[group] = Status.FINISHED
            self._finish(
                [Finisher(float(costs[i]), space, tuple(triples[i].tolist())) for i in group]
            )
            waiting, size = waiting[size:][costs[waiting[size:]] <= bound()], 2 * size
        status[np.isinf(costs)] = Status.DIVERGED
        self.log.append((space, triples, costs, status))
        self.advance(len(costs))

    def _finish(self, group: list[Finisher]) -> None:
        """Moved starts are dear, so only those that would take the lead are run from them."""
        self.finishers += group
        unbeaten = (x for x in group if self._leader is None or x < self._leader)
        ahead = sorted(x for x in unbeaten if self._bounded.get(x, True))
        checks = self.course.checks_with(1, 1 if self._trusting else np.inf)
        # The best mostly passes, which makes the rest needless.
        for some in filter(None, (ahead[:1], ahead[1:])):
            alive = self._passing(some[0].space, np.array([x.triple for x in some]), checks)
            failed = {x: False for i, x in enumerate(some) if i not in alive}
            passed = {} if self._trusting else dict.fromkeys(some, True)
            self._bounded = self._bounded | passed | failed
            if len(alive):
                self._leader = some[alive[0]]
                return


def _codes(triples: Triples) -> np.ndarray:
    return triples @ np.array([2**40, 2**20, 1])
