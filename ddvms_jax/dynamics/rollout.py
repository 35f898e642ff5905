"""The one time loop, and the ways to run it: along one path, or along many windows at once."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Coefficients, in_blocks, is_traced
from ddvms_jax.dynamics import fusion
from ddvms_jax.dynamics.interface import History, State
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.windows import Batch, Windows

Path = Float[AnyArray, "times r"]
# Plain calls run in chunks of one length, so one compilation serves every time grid.
_CHUNK = 1024
# Likewise, windows go through in blocks, with their steps padded to one of a few counts.
_BLOCK, _FEWEST_STEPS = 32, (512, 4096)


def march(
    dynamics: Simulator, state: State, lengths: Float[AnyArray, " steps"], inputs: Samples | None
) -> tuple[State, Float[Array, "steps r"]]:
    """The last state, and what is observed after each step. Zero lengths are skipped."""
    dynamics = dynamics.prepare()

    # Under `grad`, only the states are stored. The stages are computed again.
    @jax.checkpoint
    def step(state: State, row: tuple[Array, Any]) -> tuple[State, AnyArray]:
        dt, samples = row
        state = jax.lax.cond(dt > 0, lambda: dynamics.advance(state, samples, dt), lambda: state)
        return state, dynamics.observe(state)

    return jax.lax.scan(step, jax.tree.map(jnp.asarray, state), (lengths, inputs))


def march_batch(dynamics: Simulator, batch: Batch) -> Float[Array, "windows steps+1 r"]:
    """The start of each window, and what is observed after each step. JAX can trace this.

    With ticks, all windows go on for as long as the longest.
    """

    def march_one(start: Any, parameters: Any, lengths: Any, inputs: Any) -> Array:
        driven = dynamics.at(parameters)
        state = driven.encode(start)
        return jnp.vstack([driven.observe(state), march(driven, state, lengths, inputs)[1]])

    if dynamics.tick is None:
        return jax.vmap(march_one)(*batch)
    return jax.vmap(march_one, (0, 0, None, 0))(*batch._replace(lengths=batch.lengths.max(axis=0)))


def rollout(dynamics: Simulator, windows: Windows) -> list[Float[np.ndarray, "times r"]]:
    """The forecast of each window, at the times of its future."""
    return [paths[:, 0] for paths in rollout_each([dynamics], windows)]


def rollout_each(
    candidates: Sequence[Simulator], windows: Windows
) -> list[Float[np.ndarray, "times candidates r"]]:
    """The forecasts of each window by several dynamics."""
    found, previous = [], None
    for dynamics in candidates:
        if previous is None or not dynamics.samples_like(previous):
            batch, plans = Batch.of(dynamics, windows)
        previous = dynamics
        if dynamics.tick is None:
            paths = _march_in_turn(dynamics, batch, plans)
        else:
            paths = _march_in_blocks(*dynamics.pad(batch.starts), batch)
        with np.errstate(all="ignore"):
            found.append([steps.at_times(x) for steps, x in zip(plans, paths, strict=True)])
    return [np.stack(paths, axis=1) for paths in zip(*found, strict=True)]


def _march_in_turn(dynamics: Simulator, batch: Batch, plans: Sequence[Steps]) -> Iterator[Path]:
    """Uneven steps differ from window to window, and on a CPU each loop is one kernel."""
    driven, values = dynamics.at(None) if batch.parameters is None else None, None
    for index, steps in enumerate(plans):
        if batch.parameters is not None and not np.array_equal(values, batch.parameters[index]):
            driven = dynamics.at(values := batch.parameters[index])
        assert driven is not None
        inputs = None if batch.inputs is None else batch.inputs[index]
        yield _march_in_chunks(driven, driven.encode(batch.starts[index]), steps, inputs)


def _march_in_blocks(dynamics: Simulator, starts: Any, batch: Batch) -> Any:
    count = batch.lengths.shape[1]
    padded = next((x for x in _FEWEST_STEPS if x >= count), 1 << (count - 1).bit_length())
    lengths = np.pad(batch.lengths, ((0, 0), (0, padded - count)))
    inputs = batch.inputs
    if inputs is not None:
        inputs = np.pad(inputs, ((0, 0), (0, padded - count), (0, 0), (0, 0)))

    def march_block(block: Batch) -> np.ndarray:
        return np.asarray(_march_batch_jitted(dynamics, block))[:, : count + 1]

    return in_blocks(march_block, _BLOCK, Batch(starts, batch.parameters, lengths, inputs))


_march_batch_jitted = eqx.filter_jit(march_batch)


@eqx.filter_jit
def _march_jitted(arguments: tuple[Any, ...], fuse: bool) -> Any:
    return fusion.as_one_kernel(lambda: march(*arguments)) if fuse else march(*arguments)


def start_at(dynamics: Simulator, a: Coefficients, inputs: Samples | None) -> State:
    """The state from one sample, before steps with these inputs."""
    first = inputs[0, 0] if inputs is not None and len(inputs) else None
    return dynamics.start(History.of_one(a, first))


def follow(dynamics: Simulator, state: State, steps: Steps, inputs: Samples | None) -> Path:
    """What is observed along one path, at the times that `steps` was made for."""
    if is_traced(dynamics, state, steps, inputs) or is_traced(jax.device_put(0.0)):
        _, path = _march_jitted((dynamics.strip(), state, steps.lengths, inputs), False)
        return steps.at_times(jnp.vstack([dynamics.observe(state), path]))
    return steps.at_times(_march_in_chunks(dynamics, state, steps, inputs))


def _march_in_chunks(
    dynamics: Simulator, state: State, steps: Steps, inputs: Samples | None
) -> Float[np.ndarray, "steps+1 r"]:
    fuse, parts = dynamics.is_fusible(jax.default_backend()), [np.asarray(dynamics.observe(state))]
    dynamics = dynamics.strip()
    for _, *rows in chunks(steps, inputs if dynamics.needs.inputs else None):
        state, path = fusion.try_fused(partial(_march_jitted, (dynamics, state, *rows)), fuse)
        parts.append(path)
    return np.vstack(parts)


def chunks(steps: Steps, inputs: Samples | None) -> Iterator[tuple[int, Any, Any]]:
    """Where each chunk starts, its lengths and its inputs. The last is padded with zeros."""
    for first in range(0, len(steps.lengths), _CHUNK):
        yield first, _chunk(steps.lengths, first), None if inputs is None else _chunk(inputs, first)


def _chunk(rows: AnyArray, first: int) -> np.ndarray:
    chunk = np.zeros((_CHUNK, *rows.shape[1:]))
    part = np.asarray(rows)[first : first + _CHUNK]
    chunk[: len(part)] = part
    return chunk
