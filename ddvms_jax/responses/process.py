"""A Gaussian process over the parameters, as the weights of the runs in an answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, final

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.data.storable import Storable

Values = Float[Any, "*batch parameters"]
Column = Float[np.ndarray, " parameters"]

#: A power is taken of no less than this share of the lowest run's value.
_LEAST = 1e-3


@final
@dataclass(frozen=True, eq=False)
class Scale(Storable, tag="ParameterScale"):
    """Takes each parameter's range to that from -1/2 to 1/2, evenly in one of its `powers`.

    A power of 0 stands for the logarithm. Any other than 1 needs a positive range.
    """

    low: Column
    high: Column
    powers: Column

    def __call__(self, values: Values) -> Values:
        xp, varies = namespace(values), self.high > self.low
        plain = (values - self.low) / np.where(varies, self.high - self.low, np.inf) - varies / 2
        if not (bent := varies & (self.powers != 1)).any():
            return plain
        low, high = np.where(bent, self.low, 1), np.where(bent, self.high, 2)
        powers = np.where(abs(self.powers) < 1e-6, 1e-6, self.powers)
        logarithms = xp.log(xp.maximum(values / low, _LEAST))
        shares = xp.expm1(powers * logarithms) / np.expm1(powers * np.log(high / low))
        return xp.where(bent, shares - 0.5, plain)


@final
@dataclass(frozen=True, eq=False)
class Process(Storable, tag="Process"):
    """An unknown constant, a linear `trend`, a part that varies over the `lengths`, and a `nugget`.

    The third has variance 1, and a Gaussian kernel if it is `smooth`, or else Matern's 5/2.
    Of the runs at the `points`, only those that are `seen` get any weight.
    """

    points: Float[np.ndarray, "runs parameters"]
    scale: Scale
    lengths: Column
    trend: float
    nugget: float
    smooth: bool
    seen: Bool[np.ndarray, " runs"]

    def seeing(self, seen: Bool[np.ndarray, " runs"]) -> Self:
        return self if np.array_equal(seen, self.seen) else replace(self, seen=seen)

    def place(self, values: Values) -> Values:
        """In units of the lengths."""
        return self.scale(values) / self.lengths

    def correlate(self, x: Values, y: Values) -> Float[AnyArray, "*batch others"]:
        """The covariance of each place in `x` with each in `y`."""
        xp, squares = namespace(x, y), ((x[..., None, :] - y) ** 2).sum(axis=-1)
        root = xp.sqrt(5 * squares + 1e-30)
        near = xp.exp(-squares / 2) if self.smooth else (1 + root + root**2 / 3) * xp.exp(-root)
        return near + self.trend * x @ y.T

    def weigh(self, values: Values) -> Float[AnyArray, "*batch runs"]:
        """They add up to 1."""
        near, lacking = self._split(values)
        return (near + lacking * self._level) @ self._whitening

    def measure_variance(self, values: Values) -> Float[AnyArray, "*batch"]:
        near, lacking = self._split(values)
        prior = 1 + self.trend * (self.place(values) ** 2).sum(axis=-1)
        left = prior - (near**2).sum(axis=-1) + lacking[..., 0] ** 2
        return namespace(left).maximum(left, 0) + self.nugget

    def measure_covariance(self, values: Values) -> Float[Any, "batch batch"]:
        """Of the errors at some parameters."""
        (near, lacking), places = self._split(values), self.place(values)
        return self.correlate(places, places) - near @ near.T + lacking @ lacking.T

    @cached_property
    def precision(self) -> Float[np.ndarray, "runs runs"]:
        """The inverse covariance of the runs, apart from their constant."""
        level = self._level @ self._whitening
        return self._whitening.T @ self._whitening - np.outer(level, level)

    def weigh_others(self) -> Float[np.ndarray, "runs runs"]:
        """For each run, the weights in an answer that does without it."""
        return np.eye(len(self.points)) - self.precision / np.diag(self.precision)[:, None]

    def _split(self, values: Values) -> tuple[AnyArray, AnyArray]:
        """The whitened covariances with the runs, and what they lack of the constant."""
        near = self.correlate(self.place(values), self._places) @ self._whitening.T
        norm = np.linalg.norm(self._whitening.sum(axis=1))
        return near, (1 / norm - near @ self._level)[..., None]

    @cached_property
    def _places(self) -> Values:
        return self.place(self.points)

    @cached_property
    def _whitening(self) -> Float[np.ndarray, "seen runs"]:
        places, identity = self._places[self.seen], np.eye(len(self.points))[self.seen]
        covariance = self.correlate(places, places) + self.nugget * np.eye(len(places))
        return solve_triangular(np.linalg.cholesky(covariance), identity, lower=True)

    @cached_property
    def _level(self) -> Float[np.ndarray, " seen"]:
        ones = self._whitening.sum(axis=1)
        return ones / np.linalg.norm(ones)
