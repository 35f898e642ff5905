"""A bank of extended Kalman filters, and the smoother of the likeliest. JAX traces all of this.

No model knows how wrong it will be on a new run. So each filter adds its own amount of noise to the
model's, and the readings say which amount is right. A model may also be wild away from the
states that it was fitted to. So one more filter starts afresh, from such a state, at every reading.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ddvms_jax.analysis.transition import Transition, Vector
from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.term import Drive, Parameters
from ddvms_jax.rom.sensors import Sensors

#: The further kick in a tick, over each mode's spread. Between two of them, the error of an
#: estimate goes only with the square root.
DOUBTS = 0.2 ** np.arange(1, 6)
FILTERS = len(DOUBTS) + 1
_FRESH = FILTERS - 1
#: A fresh start may be at any of so many landmarks, those that fit the readings best.
_NEAREST = 16
#: In standard deviations of a mode. An estimate that lies further out loses likelihood.
_USUAL = 4.0
#: A filter whose log-likelihood is so far behind has lost track. It takes over the estimate of the
#: best one, and half of that lag, so that it can lead again if the system changes.
_BEHIND = 20.0
#: In radii of the data. An estimate that goes further has blown up, and starts afresh.
_LOST = 100.0


class Normal(NamedTuple):
    mean: Float[AnyArray, "*batch size"]
    covariance: Float[AnyArray, "*batch size size"]


class Bank(NamedTuple):
    beliefs: Normal
    evidence: Float[AnyArray, " filters"]


class Event(NamedTuple):
    """A tick with its `samples` of the inputs, or else `readings`, with the `inputs` at their time.

    `weights` give the coefficients at that time from those at the last ticks.
    """

    time: Float[AnyArray, "*events"]
    is_tick: Bool[AnyArray, "*events"]
    samples: Float[AnyArray, "*events substeps 3 inputs"]
    weights: Float[AnyArray, "*events nodes"]
    readings: Float[AnyArray, "*events channels"]
    deviations: Float[AnyArray, "*events channels"]
    inputs: Float[AnyArray, "*events inputs"]


class Record(NamedTuple):
    """After an event: the `best` filter's coefficients, and whose estimate each filter holds."""

    coefficients: Normal
    best: Int[AnyArray, "*events"]
    parents: Int[AnyArray, "*events filters"]


class Innovation(NamedTuple):
    """In units where its covariance is the identity: its `values`, and their `slopes` by the state.

    `gains` is the covariance of the values with the state.
    """

    values: Float[Array, " rank"]
    slopes: Float[Array, "rank state"]
    gains: Float[Array, "rank state"]
    evidence: Float[Array, ""]


class Kalman(eqx.Module):
    """`sights` are what the sensors read at the landmarks, unless that depends on the inputs."""

    transition: Transition
    sensors: Sensors
    parameters: Parameters
    prior: Normal
    landmarks: Float[AnyArray, "landmarks state"]
    sights: Float[AnyArray, "landmarks channels"] | None = None

    @eqx.filter_jit
    def sighted(self) -> "Kalman":
        driven = any(readout.encoding.needs.inputs for readout, _ in self.sensors.fitted)
        return self if driven else replace(self, sights=self._sights(jnp.empty(0)))

    def first_bank(self) -> Bank:
        beliefs = Normal(*(np.broadcast_to(x, (FILTERS, *x.shape)) for x in self.prior))
        return Bank(beliefs, np.zeros(FILTERS))

    def filtered(self, bank: Bank, events: Event, count: Any) -> tuple[Bank, Record]:
        """Through the first `count` of the events."""

        def advanced(bank: Bank, event: Event) -> tuple[Bank, Record]:
            filters = np.arange(FILTERS)
            beliefs, gained = jax.vmap(self._after, (0, 0, None))(bank.beliefs, filters, event)
            evidence = bank.evidence + jnp.nan_to_num(gained, nan=-1e100, neginf=-1e100)
            best, lag = jnp.argmax(evidence), evidence - evidence.max()
            parents = jnp.where(lag < -_BEHIND, best, filters)
            bank = Bank(_rows(beliefs, parents), jnp.where(lag < -_BEHIND, -_BEHIND / 2, lag))
            mean, covariance = _rows(beliefs, best)
            a, slopes = self.transition.between(mean, event.weights)
            return bank, Record(Normal(a, slopes @ covariance @ slopes.T), best, parents)

        return _scan(advanced, bank, events, count)

    def smoothed(
        self, start: Normal, filters: AnyArray, events: Event, count: Any, adjoint: Normal
    ) -> tuple[Normal, Normal]:
        """The coefficients at the events, given the `adjoint` after them, and that before them.

        This is the modified Bryson-Frazier smoother, which inverts no covariance of the state.
        """

        def forward(belief: Normal, row: tuple[Array, Event]) -> tuple[Normal, Normal]:
            return self._after(belief, *row)[0], belief

        def backward(later: tuple[Normal, Normal], row: Any) -> tuple[Any, Normal]:
            (belief, (pull, curvature)), (before, own_filter, event) = later, row
            a, slopes = self.transition.between(belief.mean, event.weights)
            cross = slopes @ belief.covariance
            own = Normal(a + cross @ pull, cross @ slopes.T - cross @ curvature @ cross.T)
            adjoint = jax.lax.cond(
                event.is_tick,
                lambda: self._before_tick(before, later[1], event),
                lambda: self._before_readings(before, later[1], event),
            )
            adjoint = _either(_starts_afresh(own_filter, event), (0.0, 0.0), adjoint)
            return (before, adjoint), own

        last, beliefs = _scan(forward, start, (filters, events), count)
        rows = beliefs, filters, events
        (_, adjoint), path = _scan(backward, (last, adjoint), rows, count, reverse=True)
        return path, adjoint

    def _after(self, belief: Normal, own_filter: Any, event: Event) -> tuple[Normal, Array]:
        """With the log-likelihood that it gains."""

        def predicted() -> tuple[Normal, Array]:
            doubt = jnp.append(DOUBTS, np.median(DOUBTS))[own_filter]
            return self._predicted(belief, doubt, event), jnp.zeros(())

        def updated() -> tuple[Normal, Array]:
            afresh, own = _starts_afresh(own_filter, event), self.transition.perturbations
            before = _either(afresh, self._fresh(event), belief)
            values, _, gains, evidence = self._innovation(before, event)
            after = Normal(before.mean + values @ gains, before.covariance - gains.T @ gains)
            outside = jnp.abs(own.features(self.transition.latest(after.mean))) - _USUAL
            evidence -= jnp.sum(outside.clip(0) ** 2) / 2
            # A fresh start was picked with the readings in view.
            return after, evidence + afresh * np.log(min(_NEAREST / len(self.landmarks), 1))

        return jax.lax.cond(event.is_tick, predicted, updated)

    def _fresh(self, event: Event) -> Normal:
        sights = self._sights(event.inputs) if self.sights is None else self.sights
        # A CPU finds the least in float32 without sorting them all.
        misfits = jnp.sum(_misses(sights, event) ** 2, axis=1).astype(np.float32)
        nearest = self.landmarks[jax.lax.top_k(-misfits, min(_NEAREST, len(misfits)))[1]]
        apart = nearest - nearest[0]
        return Normal(nearest[0], apart.T @ apart / len(apart))

    def _sights(self, inputs: AnyArray) -> Float[Array, "landmarks channels"]:
        a = self.transition.latest(self.landmarks)
        return jax.vmap(self.sensors, (0, None))(a, Drive(inputs, self.parameters))

    def _predicted(self, belief: Normal, doubt: Any, event: Event) -> Normal:
        own = self.transition
        later, slopes = own.linearised(belief.mean, event.samples)
        noise = own.noise + jnp.diag((doubt * own.perturbations.scale) ** 2)
        covariance = slopes.spread(belief.covariance, noise)
        covariance = (covariance + covariance.T) / 2
        return _either(self._is_sound(later), Normal(later, covariance), self.prior)

    def _is_sound(self, x: Vector) -> Array:
        own = self.transition.perturbations
        return jnp.linalg.norm(self.transition.latest(x) - own.centre) < _LOST * own.radius

    def _innovation(self, belief: Normal, event: Event) -> Innovation:
        def twice(a: Array) -> tuple[Array, Array]:
            misses = _misses(self.sensors(a, Drive(event.inputs, self.parameters)), event)
            return -misses, misses

        a, seen = self.transition.between(belief.mean, event.weights)
        differentiate = jax.jacrev if len(event.readings) < len(a) else jax.jacfwd
        slopes, misses = differentiate(twice, has_aux=True)(a)
        beyond: Any = 0.0
        if len(misses) > len(a):  # at most r combinations of the readings say anything
            turn, slopes = jnp.linalg.qr(slopes)
            beyond, misses = jnp.sum((misses - turn @ (misses @ turn)) ** 2), misses @ turn
        slopes = slopes @ seen
        cross = slopes @ belief.covariance
        root = jnp.linalg.cholesky(cross @ slopes.T + np.eye(len(misses)))
        whitening = solve_triangular(root, np.eye(len(misses)), lower=True)
        values = whitening @ misses
        evidence = -(values @ values + beyond) / 2 - jnp.sum(jnp.log(jnp.diag(root)))
        return Innovation(values, whitening @ slopes, whitening @ cross, evidence)

    def _before_tick(self, belief: Normal, adjoint: Normal, event: Event) -> Normal:
        later, slopes = self.transition.linearised(belief.mean, event.samples)
        curvature = slopes.pulled(slopes.pulled(adjoint.covariance).T)
        earlier = Normal(slopes.pulled(adjoint.mean[:, None])[:, 0], curvature)
        return _either(self._is_sound(later), earlier, (0.0, 0.0))

    def _before_readings(self, belief: Normal, adjoint: Normal, event: Event) -> Normal:
        values, slopes, gains, _ = self._innovation(belief, event)
        half = adjoint.covariance - slopes.T @ (gains @ adjoint.covariance)
        curvature = half - (half @ gains.T) @ slopes + slopes.T @ slopes
        return Normal(adjoint.mean + (values - gains @ adjoint.mean) @ slopes, curvature)


def _misses(expected: AnyArray, event: Event) -> Float[Array, "*batch channels"]:
    return jnp.where(jnp.isnan(event.readings), 0, event.readings - expected) / event.deviations


def _starts_afresh(own_filter: Any, event: Event) -> Array:
    return (own_filter == _FRESH) & ~jnp.isnan(event.readings).all()


def _either(condition: Any, one: Any, other: Any) -> Normal:
    return Normal(*map(jnp.where, (condition, condition), one, other))


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], tree)


def _scan(step: Any, carry: Any, rows: Any, count: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan` through only the first rows, so that one compilation serves any count."""
    step = jax.jit(step)  # so that it is traced once
    length, shapes = len(jax.tree.leaves(rows)[0]), jax.eval_shape(step, carry, _rows(rows, 0))[1]

    def turn(done: Any, both: Any) -> Any:
        index = count - 1 - done if reverse else done
        carry, output = step(both[0], _rows(rows, index))
        return carry, jax.tree.map(lambda x, own: x.at[index].set(own), both[1], output)

    outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, turn, (carry, outputs))
