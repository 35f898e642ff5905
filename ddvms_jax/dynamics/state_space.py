"""A model in time: a state that is started from what was seen, stepped, and observed."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients
from ddvms_jax.dynamics.stepping import Steps

#: Any pytree of arrays. Only the dynamics that made it know what it holds.
State = Any
#: The last samples, with their inputs, in the units of the dynamics that made it.
Window = Float[AnyArray, "*batch length columns"]


class History(NamedTuple):
    """What was seen of a run, the latest sample last."""

    times: Float[AnyArray, " times"]
    coefficients: Float[AnyArray, "times r"]
    inputs: Float[AnyArray, "times inputs"] | None = None

    @classmethod
    def of_one(cls, a: Coefficients, inputs: Float[AnyArray, " inputs"] | None = None) -> Self:
        return cls(np.zeros(1), a[None], None if inputs is None else inputs[None])

    def rows(self, rows: slice) -> "History":
        return History(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def last(self, count: int) -> "History":
        return self.rows(slice(-count, None))


class Dynamics(eqx.Module):
    """At given parameters. Forecasts, ensembles, boundedness and training use nothing else."""

    @property
    @abstractmethod
    def lookback(self) -> float:
        """Samples from longer ago than this do not change `start`."""

    @abstractmethod
    def recalled(self, history: History) -> History:
        """A short history that gives the same `start`."""

    @abstractmethod
    def window(self, history: History) -> Window:
        """The best estimate of what the state is made from. With one sample, JAX can trace it."""

    @abstractmethod
    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        """How far true windows may lie from that one, given standard normal numbers.

        `sensors` is the standard deviation of the noise that is left in the history.
        """

    @abstractmethod
    def encoded(self, window: Window) -> State: ...

    def start(self, history: History) -> State:
        """The best estimate of the state at the last sample."""
        return self.encoded(self.window(history))

    @abstractmethod
    def step(
        self, state: State, inputs: Float[AnyArray, "3 inputs"] | None, dt: Float[AnyArray, ""]
    ) -> State:
        """`inputs` are sampled at the start, the middle and the end of the step."""

    @abstractmethod
    def kicked(
        self, state: State, change: Coefficients, inputs: Float[AnyArray, " inputs"] | None
    ) -> State:
        """Had the last step ended this far from where it did."""

    @abstractmethod
    def expected(self, ticks: History) -> Float[np.ndarray, "later r"]:
        """Of even samples, each that has enough before it, as foreseen from the one before."""

    @abstractmethod
    def substeps(self, tick: float) -> int:
        """How many steps it takes in that time."""

    @abstractmethod
    def observe(self, state: State) -> Coefficients: ...

    @abstractmethod
    def steps(self, times: Float[np.ndarray, " times"]) -> Steps:
        """Those that it takes from the first of the times to the last."""

    @abstractmethod
    def traced_steps(self, times: Float[AnyArray, " times"], most: int) -> Steps:
        """For times that are not known at compile time: padded to `most` with empty steps."""

    @property
    @abstractmethod
    def takes_inputs(self) -> bool:
        """Whether `step` reads them."""

    @property
    @abstractmethod
    def period(self) -> float:
        """The length of every step, or zero if it obeys a differential equation."""

    @abstractmethod
    def flattened(self, state: State) -> Float[AnyArray, " state"]:
        """Without what only a stepper needs."""

    @abstractmethod
    def motion(
        self, flat: Float[AnyArray, " state"], inputs: Float[AnyArray, " inputs"]
    ) -> tuple[Float[AnyArray, " state"], Coefficients]:
        """Its rate of change, over a `period` if there is one, and what is observed of it."""

    def noise_left(self, history: History) -> float:
        """The share of a sample's noise that `recalled` keeps."""
        return 1.0

    def recalled_each(self, histories: Sequence[History]) -> list[History]:
        return list(map(self.recalled, histories))

    def prepared(self) -> Self:
        """The same dynamics, having done once what every step of a loop would do again."""
        return self

    def fusible(self, platform: str) -> bool:
        """Whether a loop of steps may be compiled as one kernel. See `fusion`."""
        return False
