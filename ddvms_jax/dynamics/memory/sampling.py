"""How a map sees a run: at even ticks, in standard units, beside the equation's own steps."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace, scanned
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.driven import ParameterFactors
from ddvms_jax.dynamics.model import sum_of_rates
from ddvms_jax.dynamics.solvers import runge_kutta
from ddvms_jax.dynamics.term import Drive, Needs, Term

#: The coefficients, and then the inputs.
Rows = Float[AnyArray, "*batch values"]
Parameters = Float[AnyArray, "*batch parameters"] | None


class Clock(NamedTuple):
    """See `Sampling`."""

    spacing: float
    gap: float
    substeps: int
    factors: ParameterFactors | None


@final
class Sampling(Storable, eqx.Module, tag="Sampling"):
    """Ticks are `spacing` apart, and samples further apart than `gap` say nothing of one between.

    The equation gets from tick to tick in `substeps` of RK4. With none, it is not used.
    """

    centre: Float[AnyArray, " values"]
    scale: Float[AnyArray, " values"]
    r: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    gap: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    factors: ParameterFactors | None = eqx.field(static=True)

    @property
    def needs(self) -> Needs:
        return Needs(
            len(self.centre) - self.r, self.factors.needs.parameters if self.factors else 0
        )

    def standard(self, rows: Rows) -> Rows:
        return (rows - self.centre) / self.scale

    def standard_inputs(self, inputs: AnyArray) -> AnyArray:
        return (inputs - self.centre[self.r :]) / self.scale[self.r :]

    def coefficients(self, standard: Rows) -> Float[AnyArray, "*batch r"]:
        return standard[..., : self.r] * self.scale[: self.r] + self.centre[: self.r]

    def factors_at(self, parameters: Parameters) -> Float[AnyArray, "*batch factors"]:
        return self.factors(Drive(parameters=parameters)) if self.factors else np.empty(0)

    def samples(self, rows: Rows, equation: Sequence[Term], parameters: Parameters) -> AnyArray:
        """Standard rows, each with the equation's change from the one before. That costs a row."""
        if not self.substeps:
            return rows
        each = None if parameters is None else parameters[..., None, :]
        before, later = rows[..., :-1, :], rows[..., 1:, :]
        return joined(
            later[..., : self.r], self.forcing(before, later[..., self.r :], equation, each)
        )

    def forcing(
        self, before: Rows, inputs: AnyArray, equation: Sequence[Term], parameters: Parameters
    ) -> AnyArray:
        """The next inputs, and the change that the equation gives on the way to them."""
        if not self.substeps:
            return inputs
        xp, shape, r = namespace(before, inputs), before.shape[:-1], self.r
        start = self.coefficients(before).reshape(-1, r)
        first, last = (
            x.reshape(len(start), x.shape[-1]) * self.scale[r:] + self.centre[r:]
            for x in (before[..., r:], inputs)
        )
        if parameters is not None:
            parameters = xp.broadcast_to(parameters, (*shape, parameters.shape[-1]))
            parameters = parameters.reshape(len(start), -1)

        def rate(step: Any, at: int, a: AnyArray) -> AnyArray:
            share = (step + at / 2) / self.substeps
            return sum_of_rates([*equation], a, Drive(first + share * (last - first), parameters))

        def substep(a: AnyArray, step: Any) -> tuple[AnyArray, Any]:
            return runge_kutta(partial(rate, step), a, self.spacing / self.substeps)[0], step

        end = scanned(substep, start, np.arange(self.substeps, dtype=start.dtype))[0]
        return joined(inputs, (end - start).reshape(*shape, r) / self.scale[:r])
