"""The ways in which a frame can move. Each takes one number, and has an exact inverse.

A frame's map is several of them in turn, so it is smooth and invertible for any numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import final

from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.coordinates.moving.lattice import Points
from ddvms_jax.data.storable import Storable

AXES = "xyz"
#: No part of a frame is squeezed to less than this share of its size.
_THINNEST = 0.02


class Motion(Storable, ABC):
    """With an `amount` of zero, nothing moves."""

    @abstractmethod
    def apply(self, points: Points, amount: AnyArray) -> Points:
        """From the frame to where its points are seen."""

    def undo(self, points: Points, amount: AnyArray) -> Points:
        return self.apply(points, -amount)

    @abstractmethod
    def describe(self, rate: str) -> str:
        """What it does, if its amount changes at this rate."""


@final
@dataclass(frozen=True)
class Shift(Motion, tag="Shift"):
    axis: int

    def apply(self, points: Points, amount: AnyArray) -> Points:
        return _put(points, self.axis, points[self.axis] + amount)

    def describe(self, rate: str) -> str:
        return f"moves along {AXES[self.axis]} at speed {rate}"


@final
@dataclass(frozen=True)
class Turn(Motion, tag="Turn"):
    """In the plane, in radians."""

    centre: tuple[float, ...]

    def apply(self, points: Points, amount: AnyArray) -> Points:
        x, y = (point - centre for point, centre in zip(points, self.centre, strict=True))
        cos, sin = namespace(amount).cos(amount), namespace(amount).sin(amount)
        return self.centre[0] + cos * x - sin * y, self.centre[1] + sin * x + cos * y

    def describe(self, rate: str) -> str:
        return f"turns at {rate} radians"


@final
@dataclass(frozen=True)
class Stretch(Motion, tag="Stretch"):
    """By the factor 1 + amount, so that features at steady speeds give a steady rate."""

    axis: int
    centre: float

    def apply(self, points: Points, amount: AnyArray) -> Points:
        return self._scale(points, (1 + amount).clip(_THINNEST))

    def undo(self, points: Points, amount: AnyArray) -> Points:
        return self._scale(points, 1 / (1 + amount).clip(_THINNEST))

    def _scale(self, points: Points, factor: AnyArray) -> Points:
        return _put(points, self.axis, self.centre + factor * (points[self.axis] - self.centre))

    def describe(self, rate: str) -> str:
        return f"stretches along {AXES[self.axis]} at {rate} of its last size"


@final
@dataclass(frozen=True)
class Skew(Motion, tag="Skew"):
    """Stretches one side of the centre and squeezes the other. They join over the `width`."""

    axis: int
    centre: float
    width: float

    def apply(self, points: Points, amount: AnyArray) -> Points:
        x, skew = points[self.axis], amount.clip(_THINNEST - 1, 1 - _THINNEST)
        bend = ((x - self.centre) ** 2 + self.width**2) ** 0.5 - self.width
        return _put(points, self.axis, x + skew * bend)

    def undo(self, points: Points, amount: AnyArray) -> Points:
        skew = amount.clip(_THINNEST - 1, 1 - _THINNEST)
        y, gain = points[self.axis] - self.centre + skew * self.width, 1 - skew**2
        root = (y**2 + gain * self.width**2) ** 0.5
        return _put(points, self.axis, self.centre + (y - skew * root) / gain)

    def describe(self, rate: str) -> str:
        return f"stretches unevenly along {AXES[self.axis]}"


@final
@dataclass(frozen=True)
class Bend(Motion, tag="Bend"):
    """Shifts along one axis, by a `power` of the place `along` another."""

    axis: int
    along: int
    centre: float
    width: float
    power: int

    def apply(self, points: Points, amount: AnyArray) -> Points:
        bend = ((points[self.along] - self.centre) / self.width) ** self.power
        return _put(points, self.axis, points[self.axis] + amount * bend)

    def describe(self, rate: str) -> str:
        return f"bends in {AXES[self.axis]}"


def _put(points: Points, axis: int, values: AnyArray) -> Points:
    return (*points[:axis], values, *points[axis + 1 :])
