"""A model's way through one tick, as a function of a flat vector, which a filter differentiates."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddvms_jax.analysis.spread import history_at, moments_of
from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.dynamics.interface import State
from ddvms_jax.dynamics.simulator import Simulator, Window
from ddvms_jax.dynamics.stochastic.member import Member, Tick, ticked
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.rom.fitted import FittedModel

Vector = Float[AnyArray, " state"]
Changes = Float[AnyArray, "state columns"]
Inputs = Float[AnyArray, "substeps 3 inputs"]

#: A cubic through the coefficients at the last four ticks gives those between the last two.
NODES = 4


class Slopes(NamedTuple):
    """The derivatives of a tick. Most of the vector is only shifted along, which takes no product.

    `own` are those of the newest coefficients and of the model's state, by that state.
    """

    own: Float[AnyArray, "r+own own"]
    kicks: Float[AnyArray, "own r"]

    def pushed(self, changes: Changes) -> Changes:
        size, r = self.kicks.shape
        return namespace(changes).vstack([changes[r:-size], self.own @ changes[-size:]])

    def pulled(self, changes: Changes) -> Changes:
        """The transpose of `pushed`."""
        kept, moved = changes[: -len(self.own)], changes[-len(self.own) :]
        return jnp.pad(jnp.vstack([kept, self.own.T @ moved]), ((self.kicks.shape[1], 0), (0, 0)))

    def spread(self, covariance: Changes, noise: Float[AnyArray, "r r"]) -> Changes:
        """The covariance after the tick, and after a kick whose own is `noise`."""
        kicked = self.kicks @ noise @ self.kicks.T
        kicked = namespace(kicked).pad(kicked, (len(covariance) - len(kicked), 0))
        return self.pushed(self.pushed(covariance).T) + kicked


class Transition(eqx.Module):
    """The vector holds the coefficients at the ticks before, and then the model's state.

    `example` is any such state. `noise` is the covariance of the model's own kick, which is taken
    to be independent of those before. The coefficients are `seen` times the state, plus `offset`.
    """

    dynamics: Simulator
    perturbations: Perturbations
    noise: Float[AnyArray, "r r"]
    example: State
    seen: Float[AnyArray, "r own"]
    offset: Float[AnyArray, " r"]
    tick: Tick

    @classmethod
    def of(cls, rom: FittedModel, parameters: Parameters) -> Self:
        typical = history_at(moments_of(rom).mean[: rom.r + rom.needs.inputs], rom.r)
        dynamics, own = rom.simulator(parameters), rom.perturbations
        assert own is not None
        example = jax.tree.map(np.asarray, dynamics.start(typical))
        seen, offset = map(np.asarray, _observation(dynamics, example))
        return cls(
            dynamics, own.plain(), rom.noise, example, seen, offset, Tick.of(dynamics, own.tick)
        )

    def encode(self, window: Window) -> State:
        return self.dynamics.encode(window)

    def flatten(self, state: State) -> Array:
        """As if it had stood still."""
        trail = jnp.tile(self.dynamics.observe(state), NODES - 1)
        return jnp.concatenate([trail, ravel_pytree(state)[0]])

    def latest(self, x: Float[AnyArray, "*batch state"]) -> Float[AnyArray, "*batch r"]:
        """The coefficients at the last tick."""
        return x[..., -self.seen.shape[1] :] @ self.seen.T + self.offset

    def between(self, x: Vector, weights: Float[AnyArray, " nodes"]) -> tuple[Array, Array]:
        """A weighted mean of the coefficients at the last ticks, and its derivatives by `x`."""
        earlier = jnp.kron(weights[:-1], np.eye(len(self.seen)))
        slopes = jnp.hstack([earlier, weights[-1] * self.seen])
        return slopes @ x + weights[-1] * self.offset, slopes

    def linearised(self, x: Vector, inputs: Inputs) -> tuple[Array, Slopes]:
        """The next vector, and its derivatives."""
        r, size = self.seen.shape

        def twice(flat: AnyArray) -> tuple[Array, Array]:
            return (self._ticked(flat, jnp.zeros(r), inputs),) * 2

        # Apart, since a kick comes after the step, and its tangents need not go through that.
        slopes, later = jax.jacfwd(twice, has_aux=True)(x[-size:])
        kicks = jax.jacfwd(self._ticked, 1)(x[-size:], jnp.zeros(r), inputs)
        later = jnp.concatenate([x[r:-size], self.latest(x), later])
        return later, Slopes(jnp.vstack([self.seen, slopes]), kicks)

    def _ticked(self, flat: Any, kick: Array, inputs: Inputs) -> Array:
        own, state = self.perturbations, ravel_pytree(self.example)[1](flat)
        expected = own.features(self.dynamics.observe(state)) @ own.noise.recall
        drift = jnp.vstack([np.zeros((len(kick),) * 2), kick])
        member = Member(state, expected, (state, expected), drift, np.array(np.inf), np.array(0))
        given: Any = inputs if inputs.shape[-1] else None
        later = ticked(self.dynamics, own, self.tick, member, np.zeros(len(kick)), given)[0]
        # A member that is lost goes back to its start, which would hide a blow-up.
        return jnp.where(later.restarts, np.nan, ravel_pytree(later.state)[0])


@eqx.filter_jit
def vectors_at(transition: Transition, windows: Any) -> Float[Array, "windows state"]:
    return jax.vmap(lambda x: transition.flatten(transition.encode(x)))(windows)


@eqx.filter_jit
def _observation(dynamics: Simulator, example: State) -> tuple[Array, AnyArray]:
    """It is affine in the flattened state."""
    flat, unflattened = ravel_pytree(example)

    def observed(x: Array) -> AnyArray:
        return dynamics.observe(unflattened(x))

    return jax.jacrev(observed)(flat), observed(jnp.zeros_like(flat))
