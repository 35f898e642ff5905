"""Branch and bound over the candidates of one stack.

A cost is a sum of terms that are never negative, so a candidate whose partial sum passes a bound
cannot come back. Only a candidate that has passed the check of boundedness leads. The leader, and
those that are kept behind it, are therefore exactly those of an exhaustive search.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.rom.record import Status
from ddvms_jax.search.stack import Numbers

Costs = Float[np.ndarray, " candidates"]
Passed = Bool[np.ndarray, " candidates"]

_FIRST_BLOCK = 16


class Criteria(NamedTuple):
    """What a race asks of its candidates.

    Each of `costs` is given their allowances too. It has inf for one that blows up, and may stop
    at a partial cost above the allowance. All that are kept must pass `kept_check`, and a leader
    the dearer `leader_check` too. `width` of them are worth running at once, and up to `block`.
    """

    costs: Sequence[Callable[[Numbers, Costs], Costs]]
    kept_check: Callable[[Numbers], Passed]
    leader_check: Callable[[Numbers], Passed]
    width: int
    block: int


class Keep(NamedTuple):
    """The best `places` that cost up to `slack` times the leader's.

    A cost below `floor` counts as that much.
    """

    places: int = 1
    slack: float = 1.0
    floor: float = 0.0

    def bound(self, leading: float, costs: Sequence[float]) -> float:
        if np.isinf(leading) or np.isinf(self.slack):
            return np.inf
        last = sorted(costs)[self.places - 1] if len(costs) >= self.places else np.inf
        return min(last, self.slack * leading + (self.slack - 1) * self.floor)


class Log(NamedTuple):
    """Of each candidate that entered a race: its number, its cost so far, and its `Status`."""

    numbers: Numbers
    costs: Costs
    statuses: Int[np.ndarray, " candidates"]


@dataclass(eq=False)
class Race:
    """`leading` is the cost to beat. `leader` is None until one of these candidates beats it."""

    criteria: Criteria
    keep: Keep
    leading: float = np.inf
    leader: int | None = None
    advance: Callable[[float], None] = lambda _: None
    _kept: list[tuple[float, int]] = field(default_factory=list)
    _logs: list[Log] = field(default_factory=list)

    @property
    def log(self) -> Log:
        empty = Log(np.empty(0, int), np.empty(0), np.empty(0, np.int8))
        return Log(*map(np.concatenate, zip(empty, *self._logs, strict=True)))

    def list_best(self, keep: Keep) -> list[tuple[float, int]]:
        """The costs and numbers of those within its bound, the best first."""
        bound = keep.bound(self.leading, [cost for cost, _ in self._kept])
        return [pair for pair in sorted(self._kept) if pair[0] <= bound][: keep.places]

    def enter(self, numbers: Numbers, most: int | None = None) -> int:
        """Race those that are new, or the first `most` of them, and return how many that were."""
        numbers = numbers[np.sort(np.unique(numbers, return_index=True)[1])]
        numbers = numbers[~np.isin(numbers, self.log.numbers)][:most]
        # Blocks start small, so that a good bound is found before most of the work is done.
        start, size = 0, max(_FIRST_BLOCK, self.criteria.width)
        while start < len(numbers):
            stop = start + min(size, self.criteria.block)
            self._race(numbers[start:stop])
            start, size = stop, 2 * size
        return len(numbers)

    def _bound(self) -> float:
        # The margin keeps round-off from pruning a tie.
        return self.keep.bound(self.leading, [cost for cost, _ in self._kept]) * (1 + 1e-12)

    def _race(self, numbers: Numbers) -> None:
        log = Log(numbers, np.zeros(len(numbers)), np.full(len(numbers), Status.PRUNED, np.int8))
        costs = log.costs

        def add_costs(group: np.ndarray, parts: Sequence[Callable]) -> np.ndarray:
            for part in parts:
                if len(group):
                    bound = self._bound()
                    costs[group] += part(numbers[group], bound - costs[group])
                    group = group[(costs[group] <= bound) & np.isfinite(costs[group])]
            return group

        waiting = add_costs(np.arange(len(numbers)), self.criteria.costs[:1])
        waiting, size = waiting[np.argsort(costs[waiting], kind="stable")], self.criteria.width
        while len(waiting):
            self._finish(log, add_costs(waiting[:size], self.criteria.costs[1:]))
            waiting, size = waiting[size:][costs[waiting[size:]] <= self._bound()], 2 * size
        log.statuses[np.isinf(costs)] = Status.DIVERGED
        self._logs.append(log)
        self.advance(len(numbers))

    def _finish(self, log: Log, group: np.ndarray) -> None:
        """Check those rows of the log, which have been scored in full."""
        numbers, costs, statuses = log
        statuses[group] = Status.UNBOUNDED
        group = group[self.criteria.kept_check(numbers[group])]
        # Ties go to the lower number, so that batching decides none.
        group = group[np.lexsort((numbers[group], costs[group]))]
        best = self.leading, -1 if self.leader is None else self.leader
        ahead = np.array([row for row in group if (costs[row], numbers[row]) < best], int)
        # The best mostly passes, which makes the rest needless.
        for rows in (ahead[:1], ahead[1:]):
            passed = self.criteria.leader_check(numbers[rows])
            group = np.setdiff1d(group, rows[~passed])
            if passed.any():
                row = rows[passed][0]
                self.leading, self.leader = float(costs[row]), int(numbers[row])
                break
        statuses[group] = Status.FINISHED
        self._kept += zip(costs[group].tolist(), numbers[group].tolist(), strict=True)
