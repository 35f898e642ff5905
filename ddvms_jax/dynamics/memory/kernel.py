"""A map that is the median of some kernel regressions on the last samples."""

from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace, with_one
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.samples import Factors, Forcing, Free, Seen, State, flattened


@final
class KernelLags(Dynamics, tag="KernelLags"):
    """The arguments are the last `length` samples, the next forcing and the factors.

    Each member is `linear` in those, and adds a Gaussian around each of the `centres`, with its
    own `metric`. The next sample is held within the `bounds`.
    """

    length: int = eqx.field(static=True)
    centres: Float[AnyArray, "centres arguments"]
    metric: Float[AnyArray, "members arguments"]
    weights: Float[AnyArray, "members centres r"]
    linear: Float[AnyArray, "members arguments+1 r"]
    bounds: Float[AnyArray, "2 r"]

    @property
    def tick(self) -> float:
        return 1.0

    def start(self, history: History) -> State:
        return flattened(joined(history.coefficients, history.inputs)), history.coefficients[-1]

    def step(self, state: State, dt: Any, inputs: Forcing, parameters: Factors) -> State:
        x = joined(state[0], inputs, parameters)
        xp = namespace(x, self.centres)
        near = xp.exp(-self.metric @ ((x - self.centres) ** 2).T / 2)
        guesses = (near[..., None] * self.weights).sum(axis=1) + with_one(x) @ self.linear
        seen = xp.clip(_find_median(guesses), *self.bounds)
        return joined(state[0][len(state[0]) // self.length :], seen, inputs), seen

    def observe(self, state: State) -> Seen:
        return state[1]

    def free(self) -> Free:
        return joined(self.weights.ravel(), self.linear.ravel())

    def with_free(self, free: Free) -> Self:
        weights, linear = namespace(free).split(free, [self.weights.size])
        shapes = self.weights.shape, self.linear.shape
        return replace(self, weights=weights.reshape(shapes[0]), linear=linear.reshape(shapes[1]))

    def __str__(self) -> str:
        members, centres = len(self.metric), len(self.centres)
        return f"the median of {members} kernel regressions on {centres} stretches of the data"


def _find_median(values: Float[AnyArray, "members r"]) -> Float[AnyArray, " r"]:
    """Of an odd number. By comparisons, since those can be exported to C, and a sort cannot."""
    xp, earlier = namespace(values), np.tri(len(values), k=-1, dtype=bool)[..., None]
    below = xp.where(earlier, values <= values[:, None], values < values[:, None])
    ranks = xp.where(below, 1.0, 0.0).sum(axis=1)
    return xp.where(ranks == len(values) // 2, values, 0 * values).sum(axis=0)
