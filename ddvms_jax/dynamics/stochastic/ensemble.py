"""Many perturbed runs of a model, under one vmap and a stretch of ticks at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.arrays import AnyArray
from ddvms_jax.dynamics.memory.resampling import tick_count, ticks_through
from ddvms_jax.dynamics.state_space import Dynamics, History, State
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations, Recent

Paths = Float[np.ndarray, "times members r"]

#: A member is lost at this many times the greatest distance from the centre that is known to be
#: possible. A longer record holds larger peaks, but not twice as large.
REACH = 2.0
#: Members are run in batches of a power of two, up to this, so that few sizes are compiled.
BATCH = 256
_TICKS = 128
#: What the loop does not read must not make it compile again.
_COMPILED_AS: dict[str, Any] = {"steady": False, "size": 1.0, "scored": False, "averaged": False}


class Draws(NamedTuple):
    """Standard normal numbers for some members. If `paired`, each odd one mirrors the one before.

    The mean of such pairs is exact as far as the model is linear.
    """

    random: np.random.Generator
    paired: bool

    def normal(self, members: int, *shape: int) -> Float[np.ndarray, "members ..."]:
        if not self.paired:
            return self.random.standard_normal((members, *shape))
        half = self.random.standard_normal((-(-members // 2), *shape))
        return np.stack([half, -half], axis=1).reshape(-1, *shape)[:members]


class Origin(NamedTuple):
    """Where some members start, and the inputs that drive them.

    `noise_left` is the share of a sample's noise that is in the history. With None, the starts are
    not moved at all. `extent` is how far from the centre the forecast is known to go.
    """

    history: History
    noise_left: float | None
    inputs: Samples | None = None
    extent: float = 0.0


class Run(NamedTuple):
    """A member that is lost starts again, without its drift. `restarts` counts how often."""

    paths: Paths
    restarts: Int[np.ndarray, " members"]


class _Member(NamedTuple):
    window: AnyArray
    state: State
    recent: Recent
    drift: Float[AnyArray, "r+1 r"]
    limit: Float[AnyArray, ""]
    restarts: Int[AnyArray, ""]


@dataclass(frozen=True, eq=False)
class Ensemble:
    dynamics: Dynamics
    perturbations: Perturbations

    @property
    def substeps(self) -> int:
        return self.dynamics.substeps(self.perturbations.tick)

    def steps(self, times: Float[np.ndarray, " times"]) -> Steps:
        """Even ones, through whole ticks, from which the times are interpolated."""
        tick = self.perturbations.tick
        count, task = tick_count(times, tick) * self.substeps, f"Going on to t = {times[-1]:g}"
        check_size((count + 6 * len(times), 16), task, "Use a shorter time span")
        return ticks_through(times, tick / self.substeps, count)

    def run(
        self,
        origins: Sequence[Origin],
        sizes: Float[np.ndarray, " each"],
        steps: Steps,
        draws: Draws,
    ) -> Run:
        """From each origin in turn, a member for each of the `sizes`.

        A size multiplies the member's noise and drift.
        """
        owners = np.repeat(np.arange(len(origins)), len(sizes))
        windows = np.vstack([self._windows(x, len(sizes), draws) for x in origins])
        centre, radius = self.perturbations.centre, float(self.perturbations.radius)
        starts = [np.linalg.norm(x.history.coefficients[-1] - centre) for x in origins]
        limits = REACH * np.maximum([max(x.extent, radius) for x in origins], starts)
        inputs = None
        if self.dynamics.takes_inputs:
            inputs = np.array([x.inputs for x in origins])
        run = Run(np.empty((len(steps.reached), len(owners), len(centre))), np.empty_like(owners))
        for first in range(0, len(owners), BATCH):
            count = min(BATCH, len(owners) - first)
            some = first + np.arange(1 << (count - 1).bit_length()) % count
            batch = _Batch(self, sizes[some % len(sizes)], inputs, owners[some], draws)
            own = slice(first, first + count)
            for rows, path in _at_times(steps, batch.chunks(windows[some], limits, steps)):
                run.paths[rows, own] = path[:, :count]
            run.restarts[own] = batch.restarts[:count]
        return run

    def _windows(self, origin: Origin, count: int, draws: Draws) -> np.ndarray:
        window = np.asarray(self.dynamics.window(origin.history))
        white = (origin.noise_left is not None) * draws.normal(count, *window.shape)
        sensors = (origin.noise_left or 0) * self.perturbations.sensors
        return window + self.dynamics.deviations(origin.history, sensors, white)


@dataclass(eq=False)
class _Batch:
    ensemble: Ensemble
    sizes: Float[np.ndarray, " batch"]
    inputs: Float[np.ndarray, "origins steps 3 inputs"] | None
    owners: Int[np.ndarray, " batch"]
    draws: Draws
    restarts: Any = None

    def chunks(self, windows: np.ndarray, limits: np.ndarray, steps: Steps) -> Iterator[Paths]:
        """The start, and then what is observed after each step."""
        dynamics, own = self.ensemble.dynamics, self.ensemble.perturbations
        own, substeps = replace(own, **_COMPILED_AS), self.ensemble.substeps
        states, first = _started(dynamics, windows)
        recent = self._normal(len(own.noise.settled)) @ own.noise.settled
        drifts = np.tensordot(self._normal(len(own.drifts)), own.drifts, 1)
        members = _Member(windows, states, recent, drifts, limits[self.owners], 0 * self.owners)
        yield np.asarray(first)[None]
        for done in range(0, len(steps.lengths), _TICKS * substeps):
            count = min(_TICKS, (len(steps.lengths) - done) // substeps)
            white, inputs = self._normal(_TICKS, len(own.centre)), None
            if self.inputs is not None:
                rows = np.minimum(done + np.arange(_TICKS * substeps), len(steps.lengths) - 1)
                inputs = self.inputs[self.owners[:, None], rows.reshape(_TICKS, substeps)[:, None]]
            given = (white.swapaxes(0, 1), inputs)
            members, path = _advanced(dynamics, own, substeps, members, given, np.array(count))
            self.restarts = np.asarray(members.restarts)
            yield np.asarray(path)[:count].swapaxes(1, 2).reshape(-1, *first.shape)

    def _normal(self, *shape: int) -> np.ndarray:
        return (self.draws.normal(len(self.sizes), *shape).T * self.sizes).T


def _at_times(steps: Steps, chunks: Iterator[Paths]) -> Iterator[tuple[slice, Paths]]:
    """Interpolated as the chunks come, so that the steps between the times are not kept."""
    assert steps.blend is not None
    (nodes, weights), held, offset, done = steps.blend, next(chunks), 0, 0
    for chunk in chunks:
        dropped = max(len(held) - nodes.shape[1], 0)
        held, offset = np.concatenate([held[dropped:], chunk]), offset + dropped
        rows = slice(done, done := int(np.searchsorted(nodes[:, -1], offset + len(held))))
        pairs = zip(weights[rows].T, nodes[rows].T, strict=True)
        first, *rest = (share[:, None, None] * held[node - offset] for share, node in pairs)
        yield rows, sum(rest, first)


@eqx.filter_jit
def _started(dynamics: Dynamics, windows: Any) -> Any:
    states = jax.vmap(dynamics.encoded)(windows)
    return states, jax.vmap(dynamics.observe)(states)


@eqx.filter_jit
def _advanced(
    dynamics: Dynamics, own: Perturbations, substeps: int, members: Any, rows: Any, count: Any
) -> Any:
    """By the first `count` of the ticks that the `rows` are for."""
    dynamics, dt = dynamics.prepared(), jnp.asarray(own.tick / substeps)
    firsts = jax.vmap(dynamics.encoded)(members.window)

    def step(state: State, inputs: Any) -> tuple[State, AnyArray]:
        state = dynamics.step(state, inputs, dt)
        return state, dynamics.observe(state)

    def tick(member: _Member, first: State, white: Any, inputs: Any) -> tuple[_Member, AnyArray]:
        before, recent = dynamics.observe(member.state), own.noise.after(member.recent, white)
        kick = recent[: len(white)] + own.features(before) @ member.drift
        state, path = jax.lax.scan(step, member.state, inputs, substeps)
        state = dynamics.kicked(state, kick, None if inputs is None else inputs[-1, -1])
        path = jnp.asarray(path).at[-1].set(dynamics.observe(state))
        kept = jnp.all(jnp.sum((path - own.centre) ** 2, axis=1) <= member.limit**2)
        state = jax.tree.map(lambda x, y: jnp.where(kept, x, y), state, first)
        later = {"drift": kept * member.drift, "restarts": member.restarts + ~kept}
        member = member._replace(state=state, recent=recent, **later)
        return member, jnp.where(kept, path, dynamics.observe(first))

    def turn(index: Any, carry: Any) -> Any:
        members, path = jax.vmap(tick)(carry[0], firsts, *jax.tree.map(lambda x: x[index], rows))
        return members, carry[1].at[index].set(path)

    paths = jnp.zeros((_TICKS, len(members.limit), substeps, len(own.centre)))
    return jax.lax.fori_loop(0, count, turn, (members, paths))
