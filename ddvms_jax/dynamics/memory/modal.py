"""A linear map of many hidden states, each of which turns and decays by itself."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace, with_one
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.samples import (
    Factors,
    Forcing,
    Free,
    Hiddens,
    Seen,
    State,
    flattened,
)


@final
class Modal(Dynamics, tag="Modal"):
    """Each mode is a complex amplitude. The state holds their real parts, then their imaginary.

    In a step, a mode turns by its angle in `turns`, and its size is multiplied by exp(-|decay|).
    So it cannot grow, whatever a fit or a gradient does to it.
    """

    length: int = eqx.field(static=True)
    encoder: Float[AnyArray, "window state"]
    decays: Float[AnyArray, " modes"]
    turns: Float[AnyArray, " modes"]
    forcing: Float[AnyArray, "forcing state"]
    readout: Float[AnyArray, "state+forcing+1 r"]

    @property
    def tick(self) -> float:
        return 1.0

    def start(self, history: History) -> State:
        window = joined(history.coefficients, history.inputs)
        return with_one(flattened(window)) @ self.encoder, history.coefficients[..., -1, :]

    def step(self, state: State, dt: Any, inputs: Forcing, parameters: Factors) -> State:
        return self.moved(state[0], inputs), with_one(state[0], inputs) @ self.readout

    def observe(self, state: State) -> Seen:
        return state[1]

    def moved(self, state: Hiddens, forcing: Forcing) -> Hiddens:
        xp, count = namespace(state, self.turns), len(self.turns)
        size, real, imaginary = xp.exp(-xp.abs(self.decays)), state[..., :count], state[..., count:]
        cosine, sine = size * xp.cos(self.turns), size * xp.sin(self.turns)
        turned = joined(cosine * real - sine * imaginary, sine * real + cosine * imaginary)
        return turned if forcing is None else turned + forcing @ self.forcing

    def free(self) -> Free:
        """The readout is left out, since a least-squares fit finds it for any of these."""
        return joined(self.decays, self.turns, self.forcing.ravel())

    def with_free(self, free: Free) -> "Modal":
        decays, turns, forcing = namespace(free).split(free, np.arange(1, 3) * len(self.turns))
        return replace(
            self, decays=decays, turns=turns, forcing=forcing.reshape(self.forcing.shape)
        )

    def __str__(self) -> str:
        return f"{len(self.turns)} hidden modes, linear and stable"
