"""The time loop, and the ways to run it: along one path, or along many windows at once.

Only the pruned search has another, in `search/kernel.py`, since that has to stop early.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Coefficients, cast, in_blocks
from ddvms_jax.dynamics import fusion
from ddvms_jax.dynamics.compiling import jit_quickly
from ddvms_jax.dynamics.interface import History, State
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.windows import Batch, Windows
from ddvms_jax.placement import (
    Loop,
    count_lanes,
    find_devices,
    is_on_accelerator,
    note_launch,
    placing,
    when,
)
from ddvms_jax.precision import is_tracing

Path = Float[AnyArray, "times r"]
# Plain calls run in chunks of one length, so one compilation serves every time grid.
# An accelerator cannot skip the padding, so its chunks are short.
_CHUNK, _SHORT_CHUNK = 1024, 64
# Likewise, windows go through in blocks, with their steps padded to one of a few counts.
_BLOCK, _FEWEST_STEPS = 32, (512, 4096)


class Marching(Protocol):
    """What the time loop asks of dynamics. See `Simulator`."""

    def prepare(self) -> "Marching": ...

    def advance(self, state: State, inputs: Any, dt: Any) -> State: ...

    def observe(self, state: State) -> AnyArray: ...


def march(
    dynamics: Marching, state: State, lengths: Float[AnyArray, " steps"], inputs: Any
) -> tuple[State, Float[Array, "steps r"]]:
    """The last state, and what is observed after each step. Zero lengths are skipped.

    `inputs` has a row for each step. All is done in the precision of what is observed.
    """
    dynamics, state = dynamics.prepare(), jax.tree.map(jnp.asarray, state)
    dtype = dynamics.observe(state).dtype
    longest = cast(jnp.max(lengths, initial=0), dtype) if is_on_accelerator() else 0

    # Under `grad`, only the states are stored. The stages are computed again.
    @jax.checkpoint
    def step(state: State, row: tuple[Array, Any]) -> tuple[State, AnyArray]:
        dt, samples = row
        # An accelerator takes the step anyway, and one of no length could give NaN.
        length = jnp.where(dt > 0, dt, longest) if is_on_accelerator() else dt
        state = when(dt > 0, lambda x: cast(dynamics.advance(x, samples, length), dtype), state)
        return state, dynamics.observe(state)

    return jax.lax.scan(step, *cast((state, (lengths, inputs)), dtype))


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
    found: list[list[Path]] = []
    for group in _group_alike(candidates):
        batch, plans = Batch.of(group[0], windows)
        if group[0].tick is None:
            each: Any = (_march_in_turn(dynamics, batch, plans) for dynamics in group)
        else:
            each = _march_in_blocks(group, batch)
        with np.errstate(all="ignore"):
            found += [list(map(Steps.at_times, plans, paths)) for paths in each]
    return [np.stack(paths, axis=1) for paths in zip(*found, strict=True)]


def _group_alike(candidates: Sequence[Simulator]) -> list[list[Simulator]]:
    """Neighbours that can share a batch."""
    groups: list[list[Simulator]] = []
    for dynamics in candidates:
        if groups and dynamics.samples_like(groups[-1][0]):
            groups[-1].append(dynamics)
        else:
            groups.append([dynamics])
    return groups


def _march_in_turn(dynamics: Simulator, batch: Batch, plans: Sequence[Steps]) -> Iterator[Path]:
    """Uneven steps differ from window to window, and on a CPU each loop is one kernel."""
    every: Any = [None] * len(plans) if batch.parameters is None else batch.parameters
    for index, (steps, parameters) in enumerate(zip(plans, every, strict=True)):
        if index == 0 or not np.array_equal(parameters, every[index - 1]):
            driven = dynamics.at(parameters)
        inputs = None if batch.inputs is None else batch.inputs[index]
        yield _march_in_chunks(driven, driven.encode(batch.starts[index]), steps, inputs)


def _march_in_blocks(candidates: Sequence[Simulator], batch: Batch) -> list[Path]:
    """Candidates and windows go under one vmap. A CPU gains nothing from several candidates."""
    windows, count = batch.lengths.shape
    with placing(Loop.of(candidates[0], len(candidates) * windows, count)) as away:
        if away:
            lanes = count_lanes(find_devices().local, count * batch.starts.shape[-1])
            width = min(len(candidates), max(lanes // windows, 1))
            return _march_stacks(candidates, batch, width, min(windows, lanes), count)
        steps = next((x for x in _FEWEST_STEPS if x >= count), 1 << (count - 1).bit_length())
        return _march_stacks(candidates, batch, 1, _BLOCK, steps)


def _march_stacks(
    candidates: Sequence[Simulator], batch: Batch, width: int, block: int, steps: int
) -> list[Path]:
    """`width` candidates and a `block` of windows at a time, padded to so many `steps`."""
    count, found = batch.lengths.shape[1], list[Path]()
    more = steps - count
    padded, starts = zip(
        *(x.pad(batch.starts, batch.lengths.size) for x in candidates), strict=True
    )
    lengths, inputs = (
        None if x is None else np.pad(x, [(0, 0), (0, more), *[(0, 0)] * (x.ndim - 2)])
        for x in (batch.lengths, batch.inputs)
    )
    batch = Batch(starts[0], batch.parameters, lengths, inputs)  # type: ignore[arg-type]
    arrays, (_, rest) = (
        [eqx.filter(x, eqx.is_array) for x in padded],
        eqx.partition(padded[0], eqx.is_array),
    )
    for first in range(0, len(arrays), width):
        some = arrays[first : first + width]
        stack = jax.tree.map(lambda *x: np.stack(x), *some, *some[-1:] * (width - len(some)))

        def march_block(block: Batch, stack: Any = stack) -> np.ndarray:
            return np.asarray(_march_stack(stack, rest, block))[:, :, : count + 1]

        paths = in_blocks(march_block, block, batch)
        found += list(paths.swapaxes(0, 1)[: len(some)])
        note_launch(width * block, len(some) * min(block, len(paths)), steps, (stack, batch, paths))
    return found


@jit_quickly
def _march_stack(stack: Any, rest: Any, batch: Batch) -> Float[Array, "windows stack steps+1 r"]:
    return jax.vmap(lambda x: march_batch(eqx.combine(x, rest), batch), out_axes=1)(stack)


@eqx.filter_jit
def _march_jitted(arguments: tuple[Any, ...], fuse: bool) -> Any:
    return fusion.as_one_kernel(lambda: march(*arguments)) if fuse else march(*arguments)


def start_at(dynamics: Simulator, a: Coefficients, inputs: Samples | None) -> State:
    """The state from one sample, before steps with these inputs."""
    first = inputs[0, 0] if inputs is not None and len(inputs) else None
    return dynamics.start(History.of_one(a, first))


def follow(dynamics: Simulator, state: State, steps: Steps, inputs: Samples | None) -> Path:
    """What is observed along one path, at the times that `steps` was made for."""
    if is_tracing(dynamics, state, steps, inputs):
        _, path = _march_jitted((dynamics.strip(), state, steps.lengths, inputs), False)
        return steps.at_times(jnp.vstack([dynamics.observe(state), path]))
    return steps.at_times(_march_in_chunks(dynamics, state, steps, inputs))


def _march_in_chunks(
    dynamics: Simulator, state: State, steps: Steps, inputs: Samples | None
) -> Float[np.ndarray, "steps+1 r"]:
    parts, inputs = [np.asarray(dynamics.observe(state))], inputs if dynamics.needs.inputs else None
    with placing(Loop.of(dynamics := dynamics.strip(), 1, len(steps.lengths))) as away:
        fuse, size = dynamics.is_fusible(), _SHORT_CHUNK if away else _CHUNK
        if away:  # once, and not for each chunk
            dynamics = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, dynamics)
        for first in range(0, len(steps.lengths), size):
            rows = (x if x is None else _chunk(x, first, size) for x in (steps.lengths, inputs))
            state, path = fusion.try_fused(partial(_march_jitted, (dynamics, state, *rows)), fuse)
            parts.append(path)
            note_launch(1, 1, size, path)
    return np.vstack(parts)


def _chunk(rows: AnyArray, first: int, size: int) -> np.ndarray:
    """The last is padded with zeros."""
    chunk = np.zeros((size, *rows.shape[1:]))
    part = np.asarray(rows)[first : first + size]
    chunk[: len(part)] = part
    return chunk
