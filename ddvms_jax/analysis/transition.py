"""A model's way through one tick, as a function of a flat vector, which a filter differentiates."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddvms_jax.analysis.spread import history_at, moments_of
from ddvms_jax.arrays import AnyArray, Coefficients, namespace
from ddvms_jax.dynamics.interface import State
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.simulator import Simulator, Window
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.rom.fitted import FittedModel

Vector = Float[AnyArray, " vector"]
Changes = Float[AnyArray, "vector columns"]
Inputs = Float[AnyArray, "substeps 3 inputs"]

#: A cubic through the coefficients at the last four ticks gives those between the last two.
NODES = 4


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


class Slopes(NamedTuple):
    """The derivatives of a tick. Most of the vector is only shifted along, which takes no product.

    `by_state` are those of the coefficients before the tick, and then of the state after it.
    """

    by_state: Float[AnyArray, "r+state state"]
    by_kick: Float[AnyArray, "state r"]

    def push(self, changes: Changes) -> Changes:
        """Carry small changes of the vector through the tick."""
        size, r = self.by_kick.shape
        return namespace(changes).vstack([changes[r:-size], self.by_state @ changes[-size:]])

    def pull(self, changes: Changes) -> Changes:
        """The transpose of `push`."""
        count, r = len(self.by_state), self.by_kick.shape[1]
        pulled = jnp.vstack([changes[:-count], self.by_state.T @ changes[-count:]])
        return jnp.pad(pulled, ((r, 0), (0, 0)))

    def push_covariance(self, covariance: Changes, noise: Float[AnyArray, "r r"]) -> Changes:
        """The covariance after the tick, and after a kick with the covariance `noise`."""
        kicked = self.by_kick @ noise @ self.by_kick.T
        kicked = namespace(kicked).pad(kicked, (len(covariance) - len(kicked), 0))
        return self.push(self.push(covariance).T) + kicked


class Transition(eqx.Module):
    """The vector holds the coefficients at the ticks before, and then the model's state.

    `example` is any such state. `noise` is the covariance of the model's random kick, which is
    taken to be independent of those before.
    """

    dynamics: Simulator
    perturbations: Perturbations
    noise: Float[AnyArray, "r r"]
    example: State
    tick: Tick

    @classmethod
    def of(cls, rom: FittedModel, dynamics: Simulator) -> Self:
        typical = history_at(moments_of(rom).mean[: rom.r + rom.needs.inputs], rom.r)
        example = jax.tree.map(lambda x: namespace(x).asarray(x), dynamics.start(typical))
        assert rom.perturbations is not None
        tick = Tick.of(dynamics, rom.perturbations.tick)
        return cls(dynamics.strip(), rom.perturbations.plain(), rom.noise, example, tick)

    def encode(self, window: Window) -> State:
        return self.dynamics.encode(window)

    def flatten(self, state: State) -> Array:
        """The vector of a state that has stood still."""
        trail = jnp.tile(self.dynamics.observe(state), NODES - 1)
        return jnp.concatenate([trail, ravel_pytree(state)[0]])

    def latest(self, x: Vector) -> Coefficients:
        """The coefficients at the last tick."""
        return self._observe(self._split(x)[1])

    def latest_bounded(self, x: Vector) -> Coefficients:
        return self.dynamics.observe_bounded(
            ravel_pytree(self.example)[1](jnp.asarray(self._split(x)[1]))
        )

    def interpolate(self, x: Vector, weights: Float[AnyArray, " nodes"]) -> tuple[Array, Array]:
        """A weighted mean of the coefficients at the last ticks, and its derivatives by `x`."""
        trail, flat = self._split(x)
        earlier = jnp.kron(weights[:-1], np.eye(len(self.noise)))
        slopes = jnp.hstack([earlier, weights[-1] * jax.jacrev(self._observe)(flat)])
        return earlier @ trail + weights[-1] * self._observe(flat), slopes

    def advance(self, x: Vector, inputs: Inputs) -> Array:
        """The vector a tick later."""
        (trail, flat), r = self._split(x), len(self.noise)
        later = self._advance(flat, jnp.zeros(r), inputs)
        return jnp.concatenate([trail[r:], self._observe(flat), later])

    def linearise(self, x: Vector, inputs: Inputs) -> tuple[Array, Slopes]:
        """The next vector, and its derivatives."""
        (trail, flat), no_kick = self._split(x), jnp.zeros(len(self.noise))

        def twice(flat: AnyArray) -> tuple[Array, Array]:
            later = jnp.concatenate([self._observe(flat), self._advance(flat, no_kick, inputs)])
            return later, later

        # Apart, since a kick comes after the step, and its tangents need not go through that.
        by_state, later = jax.jacfwd(twice, has_aux=True)(flat)
        by_kick = jax.jacfwd(self._advance, 1)(flat, no_kick, inputs)
        return jnp.concatenate([trail[len(no_kick) :], later]), Slopes(by_state, by_kick)

    def _split(self, x: Vector) -> tuple[AnyArray, AnyArray]:
        """The coefficients at the ticks before, and the flattened state."""
        count = (NODES - 1) * len(self.noise)
        return x[:count], x[count:]

    def _observe(self, flat: Any) -> Coefficients:
        return self.dynamics.observe(ravel_pytree(self.example)[1](flat))

    def _advance(self, flat: Any, kick: Array, inputs: Inputs) -> Array:
        random, state = self.perturbations, ravel_pytree(self.example)[1](flat)
        features = random.features(self.dynamics.observe_bounded(state))
        given, latest = (inputs, inputs[-1, -1]) if inputs.shape[-1] else (None, None)
        lengths = jnp.full(self.tick.substeps, self.tick.dt)
        state, _ = march(self.dynamics, state, lengths, given)
        expected = random.noise.after(features @ random.noise.recall, features, 0 * kick)
        change = random.correct(expected[: len(kick)] + kick, self.dynamics.observe_bounded(state))
        return ravel_pytree(self.dynamics.kick(state, change, latest))[0]


@eqx.filter_jit
def vectors_at(transition: Transition, windows: Any) -> Float[Array, "windows vector"]:
    return jax.vmap(lambda x: transition.flatten(transition.encode(x)))(windows)
