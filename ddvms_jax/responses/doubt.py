"""The error to expect of an answer: how large it is, and where in time and space it lies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, cast, namespace
from ddvms_jax.data.storable import Storable
from ddvms_jax.responses.interface import Query, Response, Solution
from ddvms_jax.responses.process import Process, Values

#: What is missed even of the runs themselves, and what is added between them.
PARTS = ("modes", "interpolation")
#: This share of the variance lies where the answer changes with the parameters, as at a front.
#: The rest lies where left-out runs were missed.
_FOLLOWING = 0.5
#: Shares of a parameter's range: the least and the most by which an answer is taken to be off.
_STEPS = (0.01, 0.1)


@final
@dataclass(frozen=True, eq=False)
class Misses(Storable, tag="Misses"):
    """The mean square of some errors by time and by unknown, each with a mean of 1."""

    by_time: Float[np.ndarray, " times"]
    by_unknown: Float[np.ndarray, " unknowns"]


@final
@dataclass(frozen=True, eq=False)
class Doubt(Storable, tag="Doubt"):
    """Errors are root mean squares, in units of each unknown's `scales`.

    The `floor` is that at the runs themselves, and lies as the first `shapes` say. Between them the
    `process` adds its variance, times the `gains` that the left-out runs at the `points` showed.
    """

    process: Process
    points: Float[np.ndarray, "folds parameters"]
    gains: Float[np.ndarray, " folds"]
    floor: float
    times: Float[np.ndarray, " times"]
    shapes: tuple[Misses, Misses]
    scales: Float[np.ndarray, " unknowns"]

    def measure_gain(self, values: Values) -> Float[AnyArray, "*batch"]:
        """The mean of those nearby, with the mean of all counting as one more."""
        scale, xp = self.process.scale, namespace(values)
        squares = ((scale(values)[..., None, :] - scale(self.points)) ** 2).sum(axis=-1)
        weights = xp.exp(-squares / (2 * self._reach))
        return (weights @ self.gains + self.gains.mean()) / (weights.sum(axis=-1) + 1)

    def measure_between(self, values: Values) -> Float[AnyArray, "*batch"]:
        """The mean square of the interpolation's part."""
        return self.measure_gain(values) * self.process.measure_variance(values)

    def spread(self, response: Response, query: Query, part: str | None = None) -> Solution:
        """The standard deviation of the error, or of one of its `PARTS`."""
        squares = (self.floor**2, self.measure_between(query.parameters))
        totals: Any = 0.0
        variance: Any = 0.0
        for name, square, shape in zip(PARTS, squares, self.shapes, strict=True):
            if part in (None, name):
                along = square * self._grow(shape, query.times)[:, None]
                totals, variance = totals + along, variance + along * shape.by_unknown
        if len(self.scales) > 1:
            changes = self._measure_changes(response, query, (squares[0] + squares[1]) ** 0.5)
            variance = (1 - _FOLLOWING) * variance + _FOLLOWING * totals * changes
        return (variance + 1e-300) ** 0.5 * self.scales

    @cached_property
    def _reach(self) -> float:
        """The usual squared distance from a left-out run to the next."""
        places = self.process.scale(self.points)
        squares = np.sort(((places[:, None] - places) ** 2).sum(axis=-1), axis=1)
        return float(np.median(squares[:, 1])) if len(places) > 1 else 1.0

    def _grow(self, shape: Misses, times: np.ndarray) -> Float[np.ndarray, " times"]:
        """Beyond the runs' end, the error grows in proportion to time."""
        further = np.maximum((times - self.times[0]) / (np.ptp(self.times) or 1), 1)
        return np.interp(times, self.times, shape.by_time) * further**2

    def _measure_changes(self, response: Response, query: Query, error: Any) -> Solution:
        """Where the answer would differ at nearby parameters, as squares with a mean of 1."""
        xp, scale, squares = namespace(error), self.process.scale, 0.0
        steps = xp.clip(error / 3, *_STEPS) * (scale.high - scale.low)
        # On a logarithmic scale, a step is in proportion to the value.
        bent = scale.powers != 1
        steps *= xp.where(bent, query.parameters / np.where(bent, scale.high, 1), 1)
        here, units = response(query), np.where(self.scales > 0, self.scales, np.inf)
        for direction in np.eye(len(bent))[scale.high > scale.low]:
            for sign in (-1, 1):
                there = response(
                    query._replace(parameters=query.parameters + sign * steps * direction)
                )
                squares = squares + (cast(there - here, float) / units) ** 2
        squares = namespace(squares).nan_to_num(squares) + 1e-30
        return squares / squares.mean(axis=1, keepdims=True)
