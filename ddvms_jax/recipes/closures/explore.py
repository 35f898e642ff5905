"""Which three-scale candidates to race: all of them, or a budgeted, deterministic selection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from ddvms_jax.recipes.closures.pool import Triples
from ddvms_jax.search.race import Race
from ddvms_jax.search.stack import Numbers

Axis = Int[np.ndarray, " values"]


@dataclass(frozen=True, eq=False)
class ScaleGrid:
    """Each split, with each entry for the large scales and each for the small. All are sorted."""

    splits: Axis
    large: Axis
    small: Axis

    def __len__(self) -> int:
        return len(self.splits) * len(self.large) * len(self.small)

    @property
    def count(self) -> int:
        """Of the three-scale candidates. Equal entries on both scales are two-scale ones."""
        return len(self) - len(self.splits) * len(np.intersect1d(self.large, self.small))

    def find_triples(self, numbers: Numbers) -> Triples:
        places = np.unravel_index(numbers, list(map(len, self._axes)))
        return np.column_stack([axis[i] for axis, i in zip(self._axes, places, strict=True)])

    def explore(self, race: Race, budget: int, near: int | None) -> None:
        """Race up to `budget` of them. `near` is the best two-scale entry, if there is one."""
        if self.count > budget:
            return self._descend(race, budget, near)
        # A short descent first finds a tight bound, which makes the full sweep cheap.
        self._descend(race, self.count // 20, near)
        for r1 in self.splits:
            race.enter(self._number([r1], self.large, self.small))

    @property
    def _axes(self) -> tuple[Axis, Axis, Axis]:
        return self.splits, self.large, self.small

    def _number(self, *values: Sequence[int] | Axis) -> Numbers:
        """Those of each combination of these values that has three scales."""
        r1, large, small = (x.ravel() for x in np.meshgrid(*values, indexing="ij"))
        places = list(map(np.searchsorted, self._axes, (r1, large, small)))
        return np.ravel_multi_index(places, list(map(len, self._axes)))[large != small]

    def _descend(self, race: Race, budget: int, near: int | None) -> None:
        """A coarse look around the first guess, then ever finer moves from the best so far."""
        axes, left = self._axes, budget
        splits, large, small = axes
        guess = [axis[len(axis) // 2] for axis in axes]
        if near is not None:
            guess[1:] = (axis[np.abs(axis - near).argmin()] for axis in axes[1:])

        def attempt(*grids: Sequence[Sequence[int] | Axis]) -> None:
            nonlocal left
            left -= race.enter(np.concatenate([self._number(*grid) for grid in grids]), left)

        def find_best() -> list[int]:
            if race.leader is None:
                return guess
            return self.find_triples(np.array([race.leader]))[0].tolist()

        _, i, j = guess
        some = _spread(splits, max(1, round(np.sqrt(budget / 16))))
        points = max(2, budget // (5 * len(some)))
        attempt((some, [i], _around(small, j, points)), (some, _around(large, i, points), [j]))
        if (side := round((budget / 5) ** (1 / 3))) >= 3:
            attempt([_spread(axis, side) for axis in axes])
        reach = 1
        while left > 0 and reach <= 2:
            r1, i, j = before = find_best()
            points = max(2, left // 10)
            attempt(
                (_around(splits, r1, points), [i], [j]),
                ([r1], _around(large, i, points), [j]),
                ([r1], [i], _around(small, j, points)),
            )
            if find_best() == before:
                attempt([_near(axis, x, 2 * reach) for axis, x in zip(axes, before, strict=True)])
            reach = reach + 1 if find_best() == before else 1


def _spread(axis: np.ndarray, count: int) -> np.ndarray:
    """The middles of `count` equal parts."""
    return np.unique(axis[((np.arange(count) + 0.5) * len(axis) / count).astype(int)])


def _near(axis: np.ndarray, value: int, distance: int) -> np.ndarray:
    return axis[np.abs(np.arange(len(axis)) - np.searchsorted(axis, value)) <= distance]


def _around(axis: np.ndarray, value: int, count: int) -> np.ndarray:
    """About `count` points, dense near `value` and sparse far from it."""
    if count >= len(axis):
        return axis
    distances = np.geomspace(1, min(len(axis), 2 ** (count // 2)), count // 2).round().astype(int)
    positions = np.searchsorted(axis, value) + np.concatenate([-distances, distances])
    return np.unique(axis[np.clip(positions, 0, len(axis) - 1)])
