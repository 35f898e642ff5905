"""Maps that are weights times features: linear in the whole state, and curved in a part of it."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, each_times, joined, with_one
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.nonlinear import Nonlinearity
from ddvms_jax.dynamics.memory.samples import (
    Factors,
    Forcing,
    Free,
    Hiddens,
    Seen,
    State,
    flattened,
    lifted,
)
from ddvms_jax.dynamics.simulator import Window

Outputs = Float[AnyArray, "*batch outputs"]


class Regressed(Dynamics):
    """The nonlinearity takes (state, forcing, 1) @ `projection`.

    It finds its state from the last `length` samples. `weights` may hold a batch of candidates.
    """

    length: eqx.AbstractVar[int]
    projection: eqx.AbstractVar[Float[AnyArray, "linear arguments"]]
    nonlinearity: eqx.AbstractVar[Nonlinearity]
    weights: eqx.AbstractVar[Float[AnyArray, "*candidates features outputs"]]

    @property
    def tick(self) -> float:
        return 1.0

    @abstractmethod
    def encode(self, window: Window, factors: Factors) -> Hiddens: ...

    def start(self, history: History) -> State:
        window = joined(history.coefficients, history.inputs)
        return self.encode(window, history.parameters), history.coefficients[..., -1, :]

    def step(self, state: State, dt: Any, inputs: Forcing, parameters: Factors) -> State:
        return self.moved(state[0], self.outputs(state[0], inputs, parameters), inputs)

    def outputs(self, state: Hiddens, forcing: Forcing, factors: Factors) -> Outputs:
        return self.features(state, forcing, factors) @ self.weights

    def observe(self, state: State) -> Seen:
        return state[1]

    @abstractmethod
    def moved(self, state: Hiddens, outputs: Outputs, forcing: Forcing) -> State:
        """The next state. It must be linear in its arguments, since it moves derivatives too."""

    def features(self, state: Hiddens, forcing: Forcing, factors: Factors) -> AnyArray:
        linear = with_one(state, forcing)
        curved = self.nonlinearity(each_times(linear, self.projection))
        return lifted(joined(linear, curved), factors)

    def free(self) -> Free:
        return joined(self.weights.T.ravel(), self.nonlinearity.free())

    def with_free(self, free: Free) -> Self:
        count = self.weights.size
        curve = self.nonlinearity.with_free(free[count:][: self.nonlinearity.free().size])
        return replace(
            self, weights=free[:count].reshape(-1, len(self.weights)).T, nonlinearity=curve
        )


@final
class Lagged(Regressed, tag="Lagged"):
    """Memory as features. The state is the last samples, and the outputs are the next change."""

    length: int = eqx.field(static=True)
    projection: Float[AnyArray, "linear arguments"]
    nonlinearity: Nonlinearity
    weights: Float[AnyArray, "*candidates features r"]

    def encode(self, window: Window, factors: Factors) -> Hiddens:
        return flattened(window)

    def moved(self, state: Hiddens, outputs: Outputs, forcing: Forcing) -> State:
        columns = state.shape[-1] // self.length
        seen = state[..., -columns:][..., : outputs.shape[-1]] + outputs
        return joined(state[..., columns:], seen, forcing), seen

    def __str__(self) -> str:
        count = self.projection.shape[1]
        if not count:
            return "linear in those samples"
        combinations = f"{count} combinations" if count > 1 else "1 combination"
        return f"linear in those samples, and {self.nonlinearity} in {combinations} of them"


@final
class Hidden(Regressed, tag="Hidden"):
    """A few hidden states. The outputs are their change, and the next coefficients.

    The state starts as (window, 1) @ `directions` @ `encoder`.
    """

    length: int = eqx.field(static=True)
    projection: Float[AnyArray, "linear arguments"]
    nonlinearity: Nonlinearity
    weights: Float[AnyArray, "features outputs"]
    directions: Float[AnyArray, "window directions"]
    encoder: Float[AnyArray, "summary state"]

    def summary(self, window: Window, factors: Factors) -> AnyArray:
        return lifted(with_one(with_one(flattened(window)) @ self.directions), factors)

    def encode(self, window: Window, factors: Factors) -> Hiddens:
        return self.summary(window, factors) @ self.encoder

    def moved(self, state: Hiddens, outputs: Outputs, forcing: Forcing) -> State:
        size = state.shape[-1]
        return state + outputs[..., :size], outputs[..., size:]

    def free(self) -> Free:
        return joined(super().free(), self.encoder.ravel())

    def with_free(self, free: Free) -> "Hidden":
        encoder = free[-self.encoder.size :].reshape(self.encoder.shape)
        return replace(super().with_free(free), encoder=encoder)

    def __str__(self) -> str:
        return f"{self.encoder.shape[1]} hidden states, {self.nonlinearity}"
