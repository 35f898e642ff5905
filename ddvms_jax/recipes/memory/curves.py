"""Which nonlinearity a map gets, before its weights are fitted."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.memory.nonlinear import Nonlinearity, Products, Sigmoids, Straight
from ddvms_jax.dynamics.monomials import Monomials

Arguments = Float[AnyArray, "rows arguments"]

#: A polynomial levels off at this many times its arguments' range in the data. That leaves room
#: for a run that swings half as far again, while a quintic can grow only tenfold.
_REACH = 1.6


class Curve(ABC):
    @abstractmethod
    def over(self, z: Arguments) -> Nonlinearity:
        """For these arguments, each of mean 0 and variance 1."""

    @abstractmethod
    def features(self, arguments: int) -> int: ...

    def inner(self, arguments: int) -> int:
        """Its own numbers that a many-step fit changes."""
        return 0

    @abstractmethod
    def __str__(self) -> str: ...


@final
@dataclass(frozen=True)
class Line(Curve):
    def over(self, z: Arguments) -> Straight:
        return Straight()

    def features(self, arguments: int) -> int:
        return 0

    def __str__(self) -> str:
        return "linear"


@final
@dataclass(frozen=True)
class Powers(Curve):
    degree: int

    def over(self, z: Arguments) -> Products:
        return Products(self.degree, _REACH * z.min(axis=0), _REACH * z.max(axis=0))

    def features(self, arguments: int) -> int:
        return math.comb(arguments + self.degree, arguments) - arguments - 1

    def __str__(self) -> str:
        return Monomials(2, self.degree).label


@final
@dataclass(frozen=True)
class Layer(Curve):
    """Units at random, each of which bends once somewhere within the data."""

    units: int

    def over(self, z: Arguments) -> Sigmoids:
        random, count = np.random.default_rng(0), z.shape[1]
        inner = random.standard_normal((count, self.units)) / np.sqrt(3 * count)
        return Sigmoids(np.vstack([inner, random.uniform(-1.2, 1.2, self.units)]))

    def features(self, arguments: int) -> int:
        return self.units

    def inner(self, arguments: int) -> int:
        return (arguments + 1) * self.units

    def __str__(self) -> str:
        return f"{self.units} sigmoid units"
