"""Answers that solve a reduced equation: a linear one, a nonlinear one, or one in time."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, cast, namespace, scanned, with_one
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.responses.interface import Query, Response, Solution
from ddvms_jax.responses.interpolated import Interpolated

#: From an interpolated start, Newton's method is at round-off long before.
_NEWTON_STEPS = 8
#: If its last step is a larger share of the coefficients, it has found no root, and gives NaN.
_SETTLED = 1e-3


@final
class Implicit(Response, tag="Implicit"):
    """The coefficients solve A a = b. Both are affine in the parameters, over their `sizes`."""

    matrices: Float[AnyArray, "factors r r"]
    loads: Float[AnyArray, "factors r"]
    sizes: Float[AnyArray, " parameters"]
    modes: Float[AnyArray, "r unknowns"]

    @property
    def r(self) -> int:
        return len(self.modes)

    def __call__(self, query: Query) -> Solution:
        return (self.solve(query.parameters) @ self.modes)[None]

    def solve(self, parameters: Float[AnyArray, " parameters"]) -> Float[AnyArray, " r"]:
        factors = with_one(cast(parameters, self.sizes.dtype) / self.sizes)
        xp = namespace(factors, self.matrices)
        return xp.linalg.solve(xp.tensordot(factors, self.matrices, 1), factors @ self.loads)


@final
class Projected(Response, tag="Projected"):
    """The coefficients are a root of the `model`, which is found from the `guess`."""

    model: Model
    guess: Interpolated
    modes: Float[AnyArray, "r unknowns"]

    @property
    def r(self) -> int:
        return len(self.modes)

    def __call__(self, query: Query) -> Solution:
        drive, start = (
            Drive(parameters=cast(query.parameters, self.modes.dtype)[None]),
            self.guess(query),
        )
        xp = namespace(start, query.parameters)

        def improve(a: AnyArray, _: AnyArray) -> tuple[AnyArray, AnyArray]:
            slopes, rates = self.model.jacobians(a, drive)[0], self.model.rates(a, drive)[0]
            step = xp.linalg.solve(slopes, rates)
            return a - step, xp.abs(step).max()

        a, steps = scanned(improve, start, np.arange(_NEWTON_STEPS))
        return xp.where(steps[-1] <= _SETTLED * xp.abs(a).max(), a, np.nan) @ self.modes


@final
class Integrated(Response, tag="Integrated"):
    """The asked model's own dynamics, from a `start` that has one time. It may give an `output`."""

    start: Interpolated
    output: str | None = eqx.field(static=True, default=None)

    @property
    def r(self) -> int:
        return len(self.start.mean)

    def __call__(self, query: Query) -> Solution:
        assert query.integrate is not None
        a0 = self.start(query._replace(times=np.array(self.start.times)))[0]
        return query.integrate(query, a0, self.start.times[0], self.output)
