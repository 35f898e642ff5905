"""One member of an ensemble, and its way through one tick. JAX traces all of this."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import State
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations, Recent


class Tick(eqx.Module):
    """So many steps of length `dt`. That is an array, so that other data needs no compilation."""

    dt: Float[AnyArray, ""]
    substeps: int = eqx.field(static=True)

    @classmethod
    def of(cls, dynamics: Simulator, duration: float) -> Self:
        substeps = dynamics.count_steps(duration)
        return cls(np.array(duration / substeps), substeps)

    @property
    def duration(self) -> float:
        return float(self.dt) * self.substeps


class Member(NamedTuple):
    """If it gets further than `limit` from the centre, it is lost, and goes back to its `first`.

    That is its state and its recent kicks at the start.
    """

    state: State
    recent: Recent
    first: tuple[State, Recent]
    drift: Float[AnyArray, "r+1 r"]
    limit: Float[AnyArray, ""]
    restarts: Int[AnyArray, ""]


def started(
    dynamics: Simulator, own: Perturbations, window: Any, recent: Recent, drift: Any, limit: Any
) -> Member:
    """`recent` is how far the kicks before the start were from those expected there."""
    state = dynamics.encode(window)
    recent = recent + own.features(dynamics.observe(state)) @ own.noise.recall
    return Member(state, recent, (state, recent), drift, limit, jnp.zeros((), int))


def ticked(
    dynamics: Simulator, own: Perturbations, tick: Tick, member: Member, white: Any, inputs: Any
) -> tuple[Member, Float[Array, "substeps r"]]:
    """With what is observed after each step. A lost member also loses its drift."""
    dt, features = jnp.asarray(tick.dt), own.features(dynamics.observe(member.state))

    def step(state: State, samples: Any) -> tuple[State, AnyArray]:
        state = dynamics.advance(state, samples, dt)
        return state, dynamics.observe(state)

    state, path = jax.lax.scan(step, member.state, inputs, tick.substeps)
    recent = own.noise.after(member.recent, features, white)
    kick = recent[: len(white)] + own.levelled(features) @ member.drift
    kick += own.correction[0] + own.correction[1] * (path[-1] + kick - own.centre)
    state = dynamics.kick(state, kick, None if inputs is None else inputs[-1, -1])
    path = jnp.asarray(path).at[-1].set(dynamics.observe(state))
    kept = jnp.all(jnp.sum((path - own.centre) ** 2, axis=1) <= member.limit**2)
    state, recent = jax.tree.map(lambda x, y: jnp.where(kept, x, y), (state, recent), member.first)
    member = member._replace(
        state=state, recent=recent, drift=kept * member.drift, restarts=member.restarts + ~kept
    )
    return member, jnp.where(kept, path, dynamics.observe(state))
