"""A model in time: a state that is started from what was seen, stepped, and observed."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients
from ddvms_jax.data.storable import Storable

#: Any pytree of arrays. Only the dynamics that made it know what it holds.
State = Any
Inputs = Float[AnyArray, " inputs"] | None
Parameters = Float[AnyArray, " parameters"] | None


class History(NamedTuple):
    """What was seen of a run, the latest sample last."""

    times: Float[AnyArray, " times"]
    coefficients: Float[AnyArray, "times r"]
    inputs: Float[AnyArray, "times inputs"] | None = None
    parameters: Parameters = None

    @classmethod
    def of_one(cls, a: Coefficients, inputs: Inputs = None) -> Self:
        return cls(np.zeros(1), a[None], None if inputs is None else inputs[None])

    def rows(self, rows: slice) -> "History":
        inputs = None if self.inputs is None else self.inputs[rows]
        return History(self.times[rows], self.coefficients[rows], inputs, self.parameters)

    def last(self, count: int) -> "History":
        return self.rows(slice(-count, None))


class Dynamics(Storable, eqx.Module):
    """How the coefficients move in time. Subclass it, and give `tick` and the three methods.

    It is an equinox module, and JAX must be able to trace the methods. `tick` is the length of
    every step, as a static field. With None, a step may have any length.
    """

    if TYPE_CHECKING:  # A type checker would take an AbstractVar for a field of every subclass.

        @property
        def tick(self) -> float | None: ...

    else:
        tick: eqx.AbstractVar[float | None]

    @abstractmethod
    def start(self, history: History) -> State:
        """The state at the last sample of a history: any pytree of arrays.

        The samples are one tick apart, and their times count from the last one.
        """

    @abstractmethod
    def step(self, state: State, dt: Any, inputs: Inputs, parameters: Parameters) -> State:
        """The state a time `dt` later. `inputs` are those at the end of the step."""

    @abstractmethod
    def observe(self, state: State) -> Coefficients:
        """The coefficients of a state."""
