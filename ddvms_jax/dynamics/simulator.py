"""Dynamics with all that forecasts, ensembles and filters ask of them.

An `Equation` is a differential equation, and a `Memory` wraps any other `Dynamics`. `Travelling`
wraps either. So whoever writes dynamics never has to write one of these.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, namespace
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.field import Signal
from ddvms_jax.dynamics.interface import Dynamics, History, Inputs, Parameters, State
from ddvms_jax.dynamics.memory.resampling import plan_ticks
from ddvms_jax.dynamics.stepping import Scheme, Steps
from ddvms_jax.dynamics.term import Needs

#: The last samples, with their inputs, in the units of the simulator that made it.
Window = Float[AnyArray, "*batch length columns"]
#: The inputs at the start, the middle and the end of a step.
StepInputs = Float[AnyArray, "3 inputs"] | None
Flat = Float[AnyArray, " state"]


class Simulator(Dynamics):
    """`at` gives it its parameters, after which no other method needs them.

    `model` holds the terms of its equation, as far as it has one.
    """

    if TYPE_CHECKING:

        @property
        def model(self) -> Any: ...

        @property
        def scheme(self) -> Scheme: ...

    else:
        model: eqx.AbstractVar[Any]
        scheme: eqx.AbstractVar[Scheme]

    @property
    @abstractmethod
    def needs(self) -> Needs:
        """How many inputs and parameters it takes."""

    @property
    @abstractmethod
    def lookback(self) -> float:
        """Samples from longer ago than this do not change `start`."""

    @property
    @abstractmethod
    def duration(self) -> float:
        """The time between the first and the last sample of a window."""

    @abstractmethod
    def at(self, parameters: Parameters) -> Self:
        """The same dynamics at these parameters."""

    def start(self, history: History) -> State:
        return self._at_any(history.parameters).encode(self.window(history))

    def step(self, state: State, dt: Any, inputs: Inputs, parameters: Parameters) -> State:
        held = None if inputs is None else namespace(inputs).stack([inputs] * 3)
        return self._at_any(parameters).advance(state, held, dt)

    def _at_any(self, parameters: Parameters) -> Self:
        return self if parameters is None else self.at(parameters)

    # From a history to a state

    @abstractmethod
    def recall(self, histories: Sequence[History]) -> list[History]:
        """For each history, a short one that gives the same `start`."""

    def noise_left(self, history: History) -> float:
        """The share of a sample's noise that `recall` keeps."""
        return 1.0

    @abstractmethod
    def window(self, history: History) -> Window:
        """The best estimate of the samples that the state is made from."""

    @abstractmethod
    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        """How far true windows may lie from that one, given standard normal numbers.

        `sensors` is the standard deviation of the noise that is left in the history.
        """

    @abstractmethod
    def encode(self, window: Window) -> State:
        """The state at the end of a window."""

    # From state to state

    @abstractmethod
    def advance(self, state: State, inputs: StepInputs, dt: Any) -> State:
        """`step`, with inputs that change along it."""

    def observe_bounded(self, state: State) -> Coefficients:
        """The coefficients that its noise and its limits refer to. A position is not among them."""
        return self.observe(state)

    @abstractmethod
    def kick(self, state: State, change: Coefficients, inputs: Inputs) -> State:
        """The state, had the last step ended this far from where it did."""

    @abstractmethod
    def foresee(self, ticks: History) -> Float[np.ndarray, "later r"]:
        """Each of some even samples that has enough before it, as foreseen from the one before."""

    def plan_steps(self, times: Float[AnyArray, " times"], r: int, most: int = 0) -> Steps:
        """The steps from the first of the times to the last.

        Times that JAX is tracing need `most`, the count to which they are padded.
        """
        if self.tick is not None:
            return plan_ticks(times, self.tick, r, most)
        if most:
            return stepping.traced_subdivide(times, self.scheme.max_step, most)
        return stepping.subdivide(np.asarray(times), self.scheme.max_step, r)

    def count_steps(self, duration: float) -> int:
        """How many steps it takes in that time."""
        return max(int(np.ceil(duration / self.scheme.max_step - stepping.ROUNDING)), 1)

    def solve_adaptively(
        self, a0: Coefficients, times: AnyArray, inputs: Signal | None, controller: Any, most: Any
    ) -> Float[AnyArray, "times r"] | None:
        """A path in the steps of a diffrax controller, or None if it keeps to its own steps."""
        return None

    # For linearisation

    @abstractmethod
    def flatten(self, state: State) -> Flat:
        """The state as a vector, without what only a stepper needs."""

    @abstractmethod
    def motion(self, flat: Flat, inputs: Float[AnyArray, " inputs"]) -> tuple[Flat, Coefficients]:
        """That vector's rate of change, over a tick if there is one, and its coefficients."""

    # For compiled loops

    @abstractmethod
    def strip(self) -> Self:
        """Drop what `encode`, `advance` and `observe` do not read, to share a compilation."""

    def pad(self, starts: Window, steps: int) -> tuple["Simulator", Window]:
        """Dynamics and windows that give the same paths, in one of a few shapes.

        `steps` is how many all the windows will take.
        """
        return self.strip(), starts

    def samples_like(self, other: "Simulator") -> bool:
        """Whether it has the other's windows and steps, and differs only in its arrays' values."""
        return False

    def prepare(self) -> Self:
        """Do once what every step of a loop would do again."""
        return self

    def is_fusible(self) -> bool:
        """Whether a loop of steps may be compiled as one kernel. See `fusion`."""
        return False
