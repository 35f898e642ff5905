"""Train maps with hidden states by Adam, on their own forecasts, from several seeds at once."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray, cast, on_host
from ddvms_jax.dynamics.compiling import jit_quickly
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.nonlinear import Sigmoids
from ddvms_jax.dynamics.memory.regressed import Hidden
from ddvms_jax.placement import Loop, placing
from ddvms_jax.progress import counted
from ddvms_jax.recipes.memory.records import Excerpts, Records

#: Each step of Adam sees a batch of the windows, and one compiled call takes so many steps.
_WINDOWS, _BATCH, _LAUNCH = 4096, 32, 50
#: Adam's rate rises to this in the first twentieth of the steps, and then falls by a hundred times.
_RATE = 1e-2
#: On the squares of the units' weights. A unit must take a few per cent off the miss, or it fades.
_PENALTY = 0.02
_OPTIMISER = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam())


class _Weights(NamedTuple):
    """Those of a `Hidden` map. The `outer` ones are in units of a usual output, as Adam needs."""

    outer: Float[AnyArray, "*seeds features outputs"]
    inner: Float[AnyArray, "*seeds arguments+1 units"]
    encoder: Float[AnyArray, "*seeds summary state"]


class _Task(NamedTuple):
    """`usual` is the size of each output of the map, and `sizes` weigh the misses."""

    linear: Hidden
    usual: Float[AnyArray, " outputs"]
    windows: Excerpts
    sizes: Float[AnyArray, " r"]

    def make_map(self, weights: _Weights) -> Hidden:
        outer, inner, encoder = weights
        curve = Sigmoids(inner)
        return replace(self.linear, weights=outer * self.usual, nonlinearity=curve, encoder=encoder)

    def measure_loss(self, weights: _Weights, picks: Int[Array, " batch"]) -> Float[Array, ""]:
        """Of the logarithm of the mean squared miss, so that one rate suits any accuracy."""
        dynamics, r = self.make_map(weights), len(self.sizes)
        samples, factors = (x[picks] for x in self.windows)
        past, future = samples[:, : dynamics.length], samples[:, dynamics.length :].swapaxes(0, 1)

        def step(state: Any, sample: Array) -> tuple[Any, AnyArray]:
            state = dynamics.step(state, 1.0, sample[:, r:], factors)
            return state, dynamics.observe(state) - sample[:, :r]

        start = dynamics.start(History(np.empty(0), past[..., :r], past[..., r:], factors))
        misses = jax.lax.scan(step, start, future)[1] * self.sizes
        outer = weights.outer.reshape(1 + factors.shape[1], -1, len(self.usual))
        squares = jnp.sum(outer[:, len(dynamics.projection) :] ** 2) + jnp.sum(
            weights.inner[:-1] ** 2
        )
        return jnp.log(jnp.mean(misses**2) + jnp.finfo(misses.dtype).tiny) + _PENALTY * squares


def train_seeds(
    linear: Hidden, records: Records, horizon: int, units: int, seeds: int, steps: int
) -> list[Hidden]:
    """The best first. Each starts as the `linear` map, with sigmoid units that add nothing.

    Those that blow up are left out. If all do, there is only that start.
    """
    task = _make_task(linear, records, horizon)
    starts = [_draw_weights(task, units, seed) for seed in range(seeds)]
    trained, losses = _train(task, jax.tree.map(lambda *x: np.stack(x), *starts), steps)
    each = [_Weights(*x) for x in zip(*trained, strict=True)]
    sound = [each[i] for i in np.argsort(losses) if np.isfinite(losses[i])]
    return list(map(task.make_map, sound or starts[:1]))


def _draw_weights(task: _Task, units: int, seed: int) -> _Weights:
    random, (linear, arguments) = np.random.default_rng(seed), task.linear.projection.shape
    slopes = random.standard_normal((arguments, units)) / np.sqrt(arguments)
    inner = np.vstack([slopes, random.uniform(-1, 1, units)])
    blocks = np.asarray(task.linear.weights / task.usual).reshape(-1, linear, len(task.usual))
    outer = np.pad(blocks, ((0, 0), (0, units), (0, 0))).reshape(-1, len(task.usual))
    return _Weights(outer, inner, task.linear.encoder)


def _make_task(linear: Hidden, records: Records, horizon: int) -> _Task:
    """It has as many windows whatever the record, so that the folds share one compilation."""
    length = linear.length
    samples, factors = records.windows(length + horizon, _WINDOWS)
    now, then = (linear.encode(samples[:, k : k + length], factors) for k in (0, 1))
    slowest = max(np.std(then - now, axis=0).min(), 1e-6)
    usual = np.append(np.full(now.shape[1], slowest), np.ones(records.r))
    rows = np.arange(_WINDOWS) * len(samples) // _WINDOWS
    return _Task(linear, usual, Excerpts(samples[rows], factors[rows]), records.sizes)


def _train(task: _Task, weights: _Weights, steps: int) -> tuple[_Weights, np.ndarray]:
    """With each seed's loss over the last launch. Adam's own noise is far above round-off, so this
    is done in single precision."""
    launches, seeds = -(-steps // _LAUNCH), len(weights.outer)
    total = launches * _LAUNCH
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, total // 20, total, _RATE / 100)
    rates = np.asarray(schedule(np.arange(total)), np.float32).reshape(launches, _LAUNCH)
    random = np.random.default_rng(0)
    horizon = task.windows.samples.shape[1] - task.linear.length
    # A gradient takes about three passes.
    job = Loop.of(jax.tree.map(lambda x: x[0], weights), seeds * _BATCH, 3 * total * horizon)
    with placing(job):
        task, weights = jax.device_put(cast((task, weights), np.float32))
        state = jax.vmap(_OPTIMISER.init)(weights)
        for some in counted("Training networks", list(rates)):
            picks = random.integers(_WINDOWS, size=(_LAUNCH, _BATCH))
            weights, state, losses = _launch(task, weights, state, some, picks)
        return cast(on_host((weights, losses)), np.float64)


@jit_quickly
def _launch(
    task: _Task, weights: _Weights, state: Any, rates: Array, picks: Int[Array, "steps batch"]
) -> tuple[_Weights, Any, Float[Array, " seeds"]]:
    """Some steps of each seed. All see the same batches, so that their losses can be compared."""

    def step(carried: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
        (weights, state), (rate, batch) = carried, row
        loss, slopes = jax.value_and_grad(task.measure_loss)(weights, batch)
        changes, state = _OPTIMISER.update(slopes, state)
        return (jax.tree.map(lambda x, change: x - rate * change, weights, changes), state), loss

    def train_one(*carried: Any) -> tuple[_Weights, Any, Array]:
        (trained, moments), losses = jax.lax.scan(step, carried, (rates, picks))
        return trained, moments, losses.mean()

    return jax.vmap(train_one)(weights, state)
