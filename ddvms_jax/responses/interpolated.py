"""An answer that is a weighted sum of the runs."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, cast, namespace
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.responses.interface import Query, Response, Solution
from ddvms_jax.responses.process import Process


@final
class Interpolated(Response, tag="Interpolated"):
    """The `table` holds each run at the same `times`, as coefficients of the `modes`."""

    process: Process = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    table: Float[AnyArray, "runs times r"]
    modes: Float[AnyArray, "r unknowns"]
    mean: Float[AnyArray, " unknowns"]

    @property
    def r(self) -> int:
        return len(self.modes)

    def __call__(self, query: Query) -> Solution:
        weights = cast(self.process.weigh(query.parameters), self.table.dtype)
        course = namespace(weights, self.table).tensordot(weights, self.table, 1)
        return resample(np.array(self.times), course, query.times) @ self.modes + self.mean


def resample(
    times: np.ndarray, rows: Float[AnyArray, "times r"], wanted: np.ndarray
) -> Float[AnyArray, "wanted r"]:
    """By a cubic curve. Rows at just these times are taken as they are."""
    places = np.searchsorted(times, wanted).clip(max=len(times) - 1)
    if len(times) == 1 or np.array_equal(times[places], wanted):
        return rows[places]
    return cast(spline(times - times[0], rows)(wanted - times[0]), rows.dtype)
