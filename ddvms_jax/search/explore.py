"""Which three-scale candidates to race: all of them, or a budgeted, deterministic selection."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.closure.candidates import Space, Triples
from ddvms_jax.search.race import Race

Axes = tuple[np.ndarray, np.ndarray, np.ndarray]


def size(space: Space, splits: Sequence[int]) -> int:
    """The number of three-scale candidates. Equal entries on both scales are two-scale ones."""
    return len(splits) * (len(space.large) * len(space.small) - len(space.two_scale()))


def explore(race: Race, index: int, splits: Sequence[int], budget: int) -> bool:
    """Race up to `budget` three-scale candidates of one space. True if that was all of them."""
    space = race.spaces[index]
    axes = (np.asarray(splits), space.large, space.small)
    count = size(space, splits)
    if count == 0:
        return True
    if count > budget:
        race.on_trust(lambda: _descend(race, index, axes, budget))
        return False
    # A short descent first finds a tight bound, which makes the full sweep cheap.
    race.on_trust(lambda: _descend(race, index, axes, count // 20))
    for r1 in splits:
        race.enter(index, _grid([r1], space.large, space.small))
    return True


def _descend(race: Race, index: int, axes: Axes, budget: int) -> None:
    """A coarse look around the best two-scale entry, then ever finer moves from the best so far."""
    splits, large, small = axes
    left = budget

    def attempt(*grids: Triples) -> None:
        nonlocal left
        left -= race.enter(index, race.unseen(index, np.vstack(grids))[:left])

    def leader() -> tuple[int, int, int]:
        own = [finisher for finisher in race.contenders if finisher.space == index]
        triple = min(own).triple if own else (0, large[len(large) // 2], small[len(small) // 2])
        wanted = (triple[0] or splits[len(splits) // 2], *triple[1:])
        r1, i, j = (axis[np.abs(axis - x).argmin()] for axis, x in zip(axes, wanted, strict=True))
        return r1, i, j

    _, i, j = leader()
    some_splits = _spread(splits, max(1, round(np.sqrt(budget / 16))))
    points = max(2, budget // (5 * len(some_splits)))
    attempt(
        _grid(some_splits, [i], _around(small, j, points)),
        _grid(some_splits, _around(large, i, points), [j]),
    )
    side = round((budget / 5) ** (1 / 3))
    if side >= 3:
        attempt(_grid(*(_spread(axis, side) for axis in axes)))
    reach = 1
    while left > 0 and reach <= 2:
        r1, i, j = before = leader()
        points = max(2, left // 10)
        attempt(
            _grid(_around(splits, r1, points), [i], [j]),
            _grid([r1], _around(large, i, points), [j]),
            _grid([r1], [i], _around(small, j, points)),
        )
        if leader() == before:
            attempt(
                _grid(*(_near(axis, x, 2 * reach) for axis, x in zip(axes, before, strict=True)))
            )
        reach = reach + 1 if leader() == before else 1


def _grid(*axes: Sequence[int] | np.ndarray) -> Triples:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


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
