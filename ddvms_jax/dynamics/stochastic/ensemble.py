"""Many perturbed runs of a model, under one vmap and a stretch of ticks at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import in_blocks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.resampling import tick_count, ticks_through
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Blend, Samples, Steps
from ddvms_jax.dynamics.stochastic.member import Member, Tick, started, ticked
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.progress import counted

Paths = Float[np.ndarray, "times members r"]

#: A member is lost at this many times the greatest distance from the centre that is known to be
#: possible. A longer record holds larger peaks, but not twice as large.
REACH = 2.0
#: Members are run in batches of a power of two, up to this, so that few sizes are compiled.
_BATCH = 128
_TICKS = 128
#: On a CPU, a run of fewer steps than the first takes less time than a compilation. Its batches go
#: through in blocks of one size.
_SHORT, _BLOCK = 1024, 64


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

    def scaled(self, sizes: np.ndarray, *shape: int) -> Float[np.ndarray, "members ..."]:
        return (self.normal(len(sizes), *shape).T * sizes).T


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
    """`restarts` counts how often each member was lost, and started again."""

    paths: Paths
    restarts: Int[np.ndarray, " members"]


@dataclass(frozen=True, eq=False)
class Ensemble:
    dynamics: Simulator
    perturbations: Perturbations

    @property
    def substeps(self) -> int:
        return self.dynamics.count_steps(self.perturbations.tick)

    @cached_property
    def arguments(self) -> tuple[Simulator, Perturbations, Tick]:
        """For a compiled loop. They have the same shapes for every noise."""
        own = replace(self.perturbations.plain(), noise=self.perturbations.noise.padded())
        return self.dynamics.strip(), own, Tick.of(self.dynamics, self.perturbations.tick)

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
        windows, limits = self.starts(origins, len(sizes), draws)
        total, r = len(windows), len(self.perturbations.centre)
        inputs = np.array([x.inputs for x in origins]) if self.dynamics.needs.inputs else None
        run = Run(np.empty((len(steps.reached), total, r)), np.empty(total, int))
        for first in range(0, total, _BATCH):
            own = slice(first, first + (count := min(_BATCH, total - first)))
            some = first + np.arange(1 << (count - 1).bit_length()) % count
            owners, places = np.divmod(some, len(sizes))
            members = self.started(windows[some], limits[some], sizes[places], draws)
            batch = _Batch(self, members, sizes[places], inputs, owners, draws)
            for rows, path in _at_times(steps, batch.chunks(len(steps.lengths))):
                run.paths[rows, own] = path[:, :count]
            run.restarts[own] = np.asarray(batch.members.restarts)[:count]
        return run

    def starts(
        self, origins: Sequence[Origin], count: int, draws: Draws
    ) -> tuple[np.ndarray, np.ndarray]:
        """The windows of so many members from each origin, and their limits."""
        own, windows, limits = self.perturbations, [], []
        for history, noise_left, _, extent in origins:
            window = np.asarray(self.dynamics.window(history))
            white = (noise_left is not None) * draws.normal(count, *window.shape)
            sensors = (noise_left or 0) * own.sensors
            windows.append(window + self.dynamics.deviations(history, sensors, white))
            start = float(np.linalg.norm(history.coefficients[-1] - own.centre))
            limits.append(REACH * max(extent, float(own.radius), start))
        return np.vstack(windows), np.repeat(limits, count)

    def started(
        self, windows: np.ndarray, limits: np.ndarray, sizes: np.ndarray, draws: Draws
    ) -> Member:
        (dynamics, own, _), count = self.arguments, len(self.perturbations.noise.settled)
        recent = draws.scaled(sizes, count) @ own.noise.settled[:count]
        drifts = np.tensordot(draws.scaled(sizes, len(own.drifts)), own.drifts, 1)
        return in_blocks(partial(_started, dynamics, own), _BATCH, windows, recent, drifts, limits)


@dataclass(eq=False)
class _Batch:
    ensemble: Ensemble
    members: Member
    sizes: Float[np.ndarray, " batch"]
    inputs: Float[np.ndarray, "origins steps 3 inputs"] | None
    owners: Int[np.ndarray, " batch"]
    draws: Draws

    def chunks(self, steps: int) -> Iterator[Paths]:
        """The start, and then what is observed after each step."""
        advanced, substeps = partial(_advanced, *self.ensemble.arguments), self.ensemble.substeps
        shape = (len(self.sizes), len(self.ensemble.perturbations.centre))
        block = _BATCH if jax.default_backend() != "cpu" else _BLOCK if steps < _SHORT else shape[0]
        yield np.asarray(self.ensemble.dynamics.observe(self.members.state))[None]
        for done in counted("Ensemble", range(0, steps, _TICKS * substeps)):
            count = np.array(min(_TICKS, (steps - done) // substeps))
            white, inputs = self.draws.scaled(self.sizes, _TICKS, shape[1]), None
            if self.inputs is not None:
                rows = np.minimum(done + np.arange(_TICKS * substeps), steps - 1)
                inputs = self.inputs[self.owners[:, None, None], rows.reshape(_TICKS, substeps)]
            given = self.members, (white, inputs)
            self.members, path = in_blocks(partial(advanced, count), block, *given)
            yield path[:, :count].reshape(shape[0], -1, shape[1]).swapaxes(0, 1)


def _at_times(steps: Steps, chunks: Iterator[Paths]) -> Iterator[tuple[slice, Paths]]:
    """Interpolated as the chunks come, so that the steps between the times are not kept."""
    assert steps.blend is not None
    (nodes, weights), held, offset, done = steps.blend, next(chunks), 0, 0
    for chunk in chunks:
        dropped = max(len(held) - nodes.shape[1], 0)
        held, offset = np.concatenate([held[dropped:], chunk]), offset + dropped
        rows = slice(done, done := int(np.searchsorted(nodes[:, -1], offset + len(held))))
        yield rows, np.asarray(Blend(nodes[rows] - offset, weights[rows]).of(held))


@eqx.filter_jit
def _started(dynamics: Simulator, own: Perturbations, *each: Any) -> Member:
    return jax.vmap(partial(started, dynamics, own))(*each)


@eqx.filter_jit
def _advanced(
    dynamics: Simulator, own: Perturbations, tick: Tick, count: Any, members: Any, rows: Any
) -> Any:
    """By the first `count` of the ticks that each member has `rows` for."""
    each = jax.vmap(partial(ticked, dynamics.prepare(), own, tick))

    def turn(index: Any, carry: Any) -> Any:
        members, path = each(carry[0], *jax.tree.map(lambda x: x[:, index], rows))
        return members, carry[1].at[:, index].set(path)

    paths = jnp.zeros((len(members.limit), _TICKS, tick.substeps, len(own.centre)))
    return jax.lax.fori_loop(0, count, turn, (members, paths))
