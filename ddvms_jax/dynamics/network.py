"""A neural correction to a fitted closure."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddvms_jax.arrays import Coefficients
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Term


@final
class NeuralClosure(Term, tag="NeuralClosure"):
    """An MLP on scaled coefficients. It is zero until it is trained.

    The bounded variant has its outward component removed, so a . n(a) <= 0 for every a.
    """

    mlp: eqx.nn.MLP
    state_scale: Float[Array, " r"]
    rate_scale: Float[Array, " r"]
    bounded: bool = eqx.field(static=True)

    def __init__(
        self,
        state_scale: Coefficients,
        rate_scale: Coefficients,
        *,
        width: int,
        depth: int,
        bounded: bool,
        seed: int = 0,
    ) -> None:
        r = len(state_scale)
        mlp = eqx.nn.MLP(r, r, width, depth, jnp.tanh, key=jax.random.key(seed))
        last = jax.tree.map(jnp.zeros_like, mlp.layers[-1])
        self.mlp = eqx.tree_at(lambda mlp: mlp.layers[-1], mlp, last)
        self.state_scale, self.rate_scale = jnp.asarray(state_scale), jnp.asarray(rate_scale)
        self.bounded = bounded

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        rate = self.rate_scale * self.mlp(jnp.asarray(a) / self.state_scale)
        if not self.bounded:
            return rate
        energy = a @ a
        return rate - a * jnp.maximum(a @ rate, 0) / jnp.where(energy > 0, energy, 1)

    def is_fusible(self, implicit: bool) -> bool:
        return not implicit

    def stored(self) -> dict[str, Any]:
        scales = (self.state_scale, self.rate_scale)
        return {"scales": scales, "layers": _layers(self), "bounded": self.bounded}

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        arrays = list(parts["layers"])
        width, depth = len(arrays[0]), len(arrays) // 2 - 1
        check_size((depth, width, width), "The neural closure")
        blank = cls(*parts["scales"], width=width, depth=depth, bounded=parts["bounded"])
        return eqx.tree_at(_layers, blank, arrays)


def _layers(network: NeuralClosure) -> list[Any]:
    return [array for layer in network.mlp.layers for array in (layer.weight, layer.bias)]
