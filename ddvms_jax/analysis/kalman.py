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
from ddvms_jax.arrays import AnyArray, namespace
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
#: The log-likelihood of a filter that has failed.
_FAILED = -1e30


class Normal(NamedTuple):
    mean: Float[AnyArray, "*batch size"]
    covariance: Float[AnyArray, "*batch size size"]


class Bank(NamedTuple):
    beliefs: Normal
    evidence: Float[AnyArray, " filters"]


class Event(NamedTuple):
    """A tick, or else some `readings`. `samples` are the inputs over the tick before its time.

    `weights` give the coefficients at that time from those at the last ticks.
    """

    time: Float[AnyArray, "*events"]
    is_tick: Bool[AnyArray, "*events"]
    samples: Float[AnyArray, "*events substeps 3 inputs"]
    weights: Float[AnyArray, "*events nodes"]
    readings: Float[AnyArray, "*events channels"]
    deviations: Float[AnyArray, "*events channels"]

    @property
    def inputs(self) -> Float[AnyArray, "*events inputs"]:
        return self.samples[..., -1, -1, :]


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
    """`sights` are what the sensors read at the landmarks, unless that depends on the inputs.

    If it is `guarded`, a filter that blows up leaves derivatives finite, at some cost in time.
    """

    transition: Transition
    sensors: Sensors
    parameters: Parameters
    prior: Normal
    landmarks: Float[AnyArray, "landmarks state"]
    sights: Float[AnyArray, "landmarks channels"] | None = None
    guarded: bool = eqx.field(static=True, default=False)

    @eqx.filter_jit
    def with_sights(self) -> "Kalman":
        driven = any(readout.encoding.needs.inputs for readout, _ in self.sensors.fitted)
        return self if driven else replace(self, sights=self._sights(jnp.empty(0)))

    def first_bank(self) -> Bank:
        beliefs = Normal(*(namespace(x).broadcast_to(x, (FILTERS, *x.shape)) for x in self.prior))
        return Bank(beliefs, np.zeros(FILTERS))

    def filter(self, bank: Bank, events: Event, count: Any) -> tuple[Bank, Record]:
        """Take the bank through the first `count` of the events, or with None through all."""

        def step(bank: Bank, event: Event) -> tuple[Bank, Record]:
            filters = np.arange(FILTERS)
            beliefs, gained = jax.vmap(self._advance, (0, 0, None))(bank.beliefs, filters, event)
            # The evidence only chooses among the filters.
            gained = jnp.nan_to_num(jax.lax.stop_gradient(gained), nan=_FAILED, neginf=_FAILED)
            evidence = bank.evidence + gained
            best, lag = jnp.argmax(evidence), evidence - evidence.max()
            parents = jnp.where(lag < -_BEHIND, best, filters)
            bank = Bank(_rows(beliefs, parents), jnp.where(lag < -_BEHIND, -_BEHIND / 2, lag))
            mean, covariance = _rows(beliefs, best)
            a, slopes = self.transition.interpolate(mean, event.weights)
            return bank, Record(Normal(a, slopes @ covariance @ slopes.T), best, parents)

        return _scan(step, bank, events, count)

    def smooth(
        self, ends: tuple[Bank, Any, Normal], rows: tuple[Event, AnyArray], count: Any
    ) -> tuple[tuple[Array, Normal], Normal]:
        """Go back through events, with the parents of the filters at each.

        `ends` are the bank before them, and the filter to follow and its adjoint after them. It
        returns that filter and its adjoint before them, and the coefficients at each. This is the
        modified Bryson-Frazier smoother, which inverts no covariance of the state.
        """
        (bank, last, adjoint), (events, parents) = ends, rows

        def to_parent(index: Array, parents: Array) -> tuple[Array, Array]:
            return parents[index], parents[index]

        def forward(belief: Normal, row: tuple[Array, Event]) -> tuple[Normal, Normal]:
            return self._advance(belief, *row)[0], belief

        def backward(later: tuple[Normal, Normal], row: Any) -> tuple[Any, Normal]:
            (belief, (pull, curvature)), (before, index, event) = later, row
            a, slopes = self.transition.interpolate(belief.mean, event.weights)
            cross = slopes @ belief.covariance
            smoothed = Normal(a + cross @ pull, cross @ slopes.T - cross @ curvature @ cross.T)
            adjoint = jax.lax.cond(
                event.is_tick,
                lambda: self._before_tick(before, later[1], event),
                lambda: self._before_readings(before, later[1], event),
            )
            adjoint = _either(_starts_afresh(index, event), (0.0, 0.0), adjoint)
            return (before, adjoint), smoothed

        first, filters = _scan(to_parent, last, parents, count, reverse=True)
        final, beliefs = _scan(forward, _rows(bank.beliefs, first), (filters, events), count)
        steps = beliefs, filters, events
        (_, adjoint), path = _scan(backward, (final, adjoint), steps, count, reverse=True)
        return (first, adjoint), path

    def _advance(self, belief: Normal, index: Any, event: Event) -> tuple[Normal, Array]:
        """The belief of one filter after an event, and the log-likelihood that it gains."""

        def predict() -> tuple[Normal, Array]:
            doubt = jnp.array([*DOUBTS, np.median(DOUBTS)])[index]
            return self._predict(belief, doubt, event), jnp.zeros(())

        def update() -> tuple[Normal, Array]:
            afresh, transition = _starts_afresh(index, event), self.transition
            before = _either(afresh, self._fresh(event), belief)
            values, _, gains, evidence = self._innovation(before, event)
            after = Normal(before.mean + values @ gains, before.covariance - gains.T @ gains)
            standard = transition.perturbations.features(transition.latest_bounded(after.mean))
            evidence -= jnp.sum((jnp.abs(standard) - _USUAL).clip(0) ** 2) / 2
            # A fresh start was picked with the readings in view.
            picking = np.log(min(_NEAREST / len(self.landmarks), 1))
            return after, jnp.where(afresh, evidence + picking, evidence)

        return jax.lax.cond(event.is_tick, predict, update)

    def _fresh(self, event: Event) -> Normal:
        sights = self._sights(event.inputs) if self.sights is None else self.sights
        # A CPU finds the least in float32 without sorting them all.
        misfits = jnp.sum(_misses(sights, event) ** 2, axis=1).astype(np.float32)
        nearest = self.landmarks[jax.lax.top_k(-misfits, min(_NEAREST, len(misfits)))[1]]
        apart = nearest - nearest[0]
        return Normal(nearest[0], apart.T @ apart / len(apart))

    def _sights(self, inputs: AnyArray) -> Float[Array, "landmarks channels"]:
        a = jax.vmap(self.transition.latest)(self.landmarks)
        return jax.vmap(self.sensors, (0, None))(a, Drive(inputs, self.parameters))

    def _predict(self, belief: Normal, doubt: Any, event: Event) -> Normal:
        transition, samples, belief = self._guard(belief.mean, event, belief)
        later, slopes = transition.linearise(belief.mean, samples)
        noise = transition.noise + jnp.diag((doubt * transition.perturbations.scale) ** 2)
        covariance = slopes.push_covariance(belief.covariance, noise)
        covariance = (covariance + covariance.T) / 2
        return _either(self._is_sound(later), Normal(later, covariance), self.prior)

    def _guard(self, x: Vector, event: Event, *others: Any) -> Any:
        """The transition, the inputs and the others, with no derivatives if this tick blows up.

        What it gives is then dropped, but zero times its derivatives would still be NaN.
        """
        parts = self.transition, event.samples, *others
        if not self.guarded:
            return parts
        transition, *arguments = jax.tree.map(_constant, (self.transition, x, event.samples))
        sound = self._is_sound(transition.advance(*arguments))

        def guard(leaf: Any) -> Any:
            return jnp.where(sound, leaf, _constant(leaf)) if eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(guard, parts)

    def _is_sound(self, x: Vector) -> Array:
        data = self.transition.perturbations
        return (
            jnp.linalg.norm(self.transition.latest_bounded(x) - data.centre) < _LOST * data.radius
        )

    def _innovation(self, belief: Normal, event: Event) -> Innovation:
        def twice(a: Array) -> tuple[Array, Array]:
            misses = _misses(self.sensors(a, Drive(event.inputs, self.parameters)), event)
            return -misses, misses

        a, seen = self.transition.interpolate(belief.mean, event.weights)
        differentiate = jax.jacrev if len(event.readings) < len(a) else jax.jacfwd
        slopes, misses = differentiate(twice, has_aux=True)(a)
        beyond: Any = 0.0
        if len(misses) > len(a):  # at most r combinations of the readings say anything
            # Missing readings may lower the rank, and QR then has no derivative. So each
            # coefficient also gets a faint reading, which says that it is where it is believed.
            faint = jnp.finfo(a.dtype).eps ** (1 / 3) / self.transition.perturbations.scale
            turn, slopes = jnp.linalg.qr(jnp.vstack([slopes, jnp.diag(faint)]))
            misses = jnp.pad(misses, (0, len(a)))
            beyond, misses = jnp.sum((misses - turn @ (misses @ turn)) ** 2), misses @ turn
        slopes = slopes @ seen
        cross = slopes @ belief.covariance
        root = jnp.linalg.cholesky(cross @ slopes.T + np.eye(len(misses)))
        whitening = solve_triangular(root, np.eye(len(misses)), lower=True)
        values = whitening @ misses
        evidence = -(values @ values + beyond) / 2 - jnp.sum(jnp.log(jnp.diag(root)))
        return Innovation(values, whitening @ slopes, whitening @ cross, evidence)

    def _before_tick(self, belief: Normal, adjoint: Normal, event: Event) -> Normal:
        transition, samples, x, adjoint = self._guard(belief.mean, event, belief.mean, adjoint)
        later, slopes = transition.linearise(x, samples)
        curvature = slopes.pull(slopes.pull(adjoint.covariance).T)
        earlier = Normal(slopes.pull(adjoint.mean[:, None])[:, 0], curvature)
        return _either(self._is_sound(later), earlier, (0.0, 0.0))

    def _before_readings(self, belief: Normal, adjoint: Normal, event: Event) -> Normal:
        values, slopes, gains, _ = self._innovation(belief, event)
        half = adjoint.covariance - slopes.T @ (gains @ adjoint.covariance)
        curvature = half - (half @ gains.T) @ slopes + slopes.T @ slopes
        return Normal(adjoint.mean + (values - gains @ adjoint.mean) @ slopes, curvature)


def _misses(expected: AnyArray, event: Event) -> Float[Array, "*batch channels"]:
    return jnp.where(jnp.isnan(event.readings), 0, event.readings - expected) / event.deviations


def _starts_afresh(index: Any, event: Event) -> Array:
    return (index == _FRESH) & ~jnp.isnan(event.readings).all()


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf


def _either(condition: Any, one: Any, other: Any) -> Normal:
    return Normal(*map(jnp.where, (condition, condition), one, other))


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], tree)


def _scan(step: Any, carry: Any, rows: Any, count: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan` through the first `count` rows, which may be traced, or through all."""
    if count is None:
        # Under `grad`, only the beliefs are stored. The Jacobians are computed again.
        return jax.lax.scan(jax.checkpoint(step), carry, rows, reverse=reverse)
    step = jax.jit(step)  # so that it is traced once
    length, shapes = len(jax.tree.leaves(rows)[0]), jax.eval_shape(step, carry, _rows(rows, 0))[1]

    def turn(done: Any, both: Any) -> Any:
        index = count - 1 - done if reverse else done
        carry, output = step(both[0], _rows(rows, index))
        return carry, jax.tree.map(lambda x, row: x.at[index].set(row), both[1], output)

    outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, turn, (carry, outputs))
