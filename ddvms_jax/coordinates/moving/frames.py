"""A field as a sum of parts, each of which has a template and modes in a frame of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace, with_one
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice, Points, Resampling
from ddvms_jax.coordinates.moving.motions import Motion, Shift
from ddvms_jax.data.storable import Storable

#: The amount of each motion of each frame.
Positions = Float[Any, "batch motions"]
#: The size of each mode. One number scales a mode's parts in all the frames.
Sizes = Float[Any, "batch modes"]

#: Small enough for a difference to be a derivative, and large enough for single precision.
_NUDGE = 1e-3
#: A step leaves out directions that change the field by less than about the root of this share.
_DAMPING = 1e-6
#: Where features cross, the field cannot tell whose position is whose. They then keep their course.
_CROSSING = 0.03
#: So does a feature of which less than this share is within the domain.
_HIDDEN = 0.05


@final
@dataclass(frozen=True)
class Frame(Storable, tag="Frame"):
    """Its shifts come first, and carry what the other `motions` give. With none, it stands still.

    `centre` is that of its feature. Its numbers are the positions from the `first` on.
    """

    motions: tuple[Motion, ...]
    centre: tuple[float, ...]
    first: int = 0

    @property
    def columns(self) -> range:
        return range(self.first, self.first + len(self.motions))

    def place(self, points: Points, positions: Positions) -> Points:
        """Where these points of the frame are seen."""
        for motion, amount in reversed(self._list_amounts(points, positions)):
            points = motion.apply(points, amount)
        return points

    def unplace(self, points: Points, positions: Positions, lattice: Lattice) -> Points:
        """The points of the frame that are seen at these."""
        is_unwrapped = True
        for motion, amount in self._list_amounts(points, positions):
            if is_unwrapped and not isinstance(motion, Shift):
                # A warp does not repeat, so it acts on the copy of a ring that holds the feature.
                points, is_unwrapped = self._wrap(points, lattice), False
            points = motion.undo(points, amount)
        return points

    def __str__(self) -> str:
        kinds = dict.fromkeys(type(motion).__name__.lower() for motion in self.motions)
        return " and ".join(kinds) or "still"

    def _wrap(self, points: Points, lattice: Lattice) -> Points:
        return tuple(
            (x - centre + axis.length / 2) % axis.length + centre - axis.length / 2
            if axis.ring
            else x
            for x, centre, axis in zip(points, self.centre, lattice.axes, strict=True)
        )

    def _list_amounts(self, points: Points, positions: Positions) -> list[tuple[Motion, AnyArray]]:
        shape = (-1, *[1] * (points[0].ndim - 1))
        amounts = (positions[:, column].reshape(shape) for column in self.columns)
        return list(zip(self.motions, amounts, strict=True))


@final
class Frames(Storable, eqx.Module, tag="Frames"):
    """For each of the `frames`, `shapes` holds the modes and then the template, on the lattice."""

    lattice: Lattice = eqx.field(static=True)
    frames: tuple[Frame, ...] = eqx.field(static=True)
    shapes: Float[Any, "frames modes+1 *points components"]

    @property
    def motions(self) -> list[Motion]:
        return [motion for frame in self.frames for motion in frame.motions]

    @property
    def rank(self) -> int:
        return self.shapes.shape[1] - 1

    def truncate(self, rank: int) -> "Frames":
        return replace(self, shapes=self.shapes[:, np.r_[:rank, self.rank]])

    def push(self, positions: Positions, points: Points | None = None) -> list[Resampling]:
        """For each frame, from its own fields to what is seen. Default: on the lattice."""
        points, lattice = points or self.lattice.points, self.lattice
        return [lattice.resample(x.unplace(points, positions, lattice)) for x in self.frames]

    def pull(self, positions: Positions) -> list[Resampling]:
        """For each frame, from what is seen on the lattice to its own fields."""
        return [self.lattice.resample(x.place(self.lattice.points, positions)) for x in self.frames]

    def mix(self, sizes: Sizes) -> list[Fields]:
        """Each frame's own field."""
        xp = namespace(sizes, self.shapes)
        return [xp.tensordot(with_one(sizes), shapes, 1) for shapes in self.shapes]

    def show(self, positions: Positions, sizes: Sizes, points: Points | None = None) -> Fields:
        parts = zip(self.push(positions, points), self.mix(sizes), strict=True)
        return sum(push(fields) for push, fields in parts)

    def fit_sizes(self, seen: Fields, positions: Positions, ridges: np.ndarray | float) -> Sizes:
        """Those that explain the fields best, at these positions."""
        pushed: Any = sum(self._push_shapes(positions))
        modes, misses = pushed[..., :-1], seen.reshape(len(seen), -1, 1) - pushed[..., -1:]
        gram = modes.mT @ modes + (_DAMPING + ridges) * np.eye(self.rank)
        return np.linalg.solve(gram, modes.mT @ misses)[..., 0]

    def _push_shapes(self, positions: Positions) -> Iterator[Float[Any, "batch values modes+1"]]:
        """For each frame. As further components, all the modes take one interpolation."""
        for push, shapes in zip(self.push(positions), self.shapes, strict=True):
            stacked = np.moveaxis(shapes, 0, -1).reshape(1, *self.lattice.shape, -1)
            yield push(stacked).reshape(-1, shapes[0].size, len(shapes))

    def improve(
        self, seen: Fields, positions: Positions, sizes: Sizes, ridges: AnyArray | float = 0.0
    ) -> tuple[Positions, Sizes, Float[AnyArray, " batch"]]:
        """A Gauss-Newton step towards the fields that are seen, and the squared miss before it.

        `ridges` hold back the size of each mode.
        """
        xp, count = namespace(seen, positions, sizes), positions.shape[1]
        modes, tangents, misses = 0.0, [], seen
        for frame, pushed in zip(self.frames, self._push_shapes(positions), strict=True):
            part = (pushed @ with_one(sizes)[..., None]).reshape(seen.shape)
            tangents += [x.reshape(len(seen), -1, 1) for x in self.vary(frame, part, positions)]
            modes, misses = modes + pushed[..., :-1], misses - part
        modes = xp.broadcast_to(modes, (len(seen), seen[0].size, self.rank))
        slopes, misses = xp.concatenate([*tangents, modes], 2), misses.reshape(len(seen), -1, 1)
        gram, held = slopes.mT @ slopes, xp.pad(ridges + xp.zeros(self.rank), (count, 0))
        units = xp.concatenate([self.units**-2.0, xp.zeros(self.rank)])
        steepest = (gram.diagonal(0, 1, 2)[:, :count] / units[:count]).max(axis=1, initial=0)
        damping = _DAMPING * (steepest[:, None] * units + gram.diagonal(0, 1, 2)) + 1e-30
        hidden = xp.maximum(_HIDDEN * self.strengths**2 - gram.diagonal(0, 1, 2)[:, :count], 0)
        damping += xp.pad(hidden, ((0, 0), (0, self.rank)))
        if sum(bool(frame.motions) for frame in self.frames) > 1:
            damping += _CROSSING * gram.diagonal(0, 1, 2) * (units > 0)
        pull = slopes.mT @ misses - (held * xp.pad(sizes, ((0, 0), (count, 0))))[..., None]
        step = xp.linalg.solve(gram + (held + damping)[..., None] * np.eye(len(held)), pull)[..., 0]
        return positions + step[:, :count], sizes + step[:, count:], (misses**2).sum(axis=(1, 2))

    def vary(self, frame: Frame, part: Fields, positions: Positions) -> Iterator[Fields]:
        """How a frame's part of what is seen changes with each of its positions."""
        slopes, points = self.lattice.slopes(part), self.lattice.points
        inside = frame.unplace(points, positions, self.lattice)
        for column, motion in zip(frame.columns, frame.motions, strict=True):
            if isinstance(motion, Shift):
                yield -slopes[motion.axis]
                continue
            nudge = _NUDGE * (np.arange(positions.shape[1]) == column)
            ahead, behind = (frame.place(inside, positions + x) for x in (nudge, -nudge))
            terms = zip(slopes, ahead, behind, strict=True)
            yield sum(slope * (b - a)[..., None] for slope, a, b in terms) / (2 * _NUDGE)

    @cached_property
    def strengths(self) -> Float[np.ndarray, " motions"]:
        """The norm of the change that each motion makes to its template."""
        zero, pairs = np.zeros((1, len(self.motions))), zip(self.frames, self.shapes, strict=True)
        changes = (x for frame, shapes in pairs for x in self.vary(frame, shapes[-1:], zero))
        return np.array(list(map(np.linalg.norm, changes)))

    @property
    def units(self) -> Float[np.ndarray, " motions"]:
        """For each motion, the amount that moves some corner of the lattice by about a cell."""
        return _find_units(self.lattice, tuple(self.motions))


@lru_cache(16)
def _find_units(lattice: Lattice, motions: tuple[Motion, ...]) -> Float[np.ndarray, " motions"]:
    corners, units = np.ix_(*(axis.points[[0, -1]] for axis in lattice.axes)), []
    for motion in motions:
        moved = zip(motion.apply(corners, np.array(_NUDGE)), corners, lattice.axes, strict=True)
        units.append(_NUDGE / max(abs(x - y).max() / axis.spacing for x, y, axis in moved))
    return np.array(units)
