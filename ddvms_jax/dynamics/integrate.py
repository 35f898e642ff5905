"""Integrate one trajectory."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Coefficients, is_traced
from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.state_space import Dynamics, History, State
from ddvms_jax.dynamics.stepping import Samples, Steps

Path = Float[AnyArray, "times r"]

# Plain calls run in chunks of one length, so one compilation serves every time grid.
_CHUNK = 1024


def march(
    dynamics: Dynamics, state: State, lengths: Float[AnyArray, " steps"], inputs: Samples | None
) -> tuple[State, Float[Array, "steps r"]]:
    """The last state, and what is observed after each step. Zero lengths are skipped."""
    dynamics = dynamics.prepared()

    # Under `grad`, only the states are stored. The stages are computed again.
    @jax.checkpoint
    def step(state: State, row: tuple[Array, Any]) -> tuple[State, AnyArray]:
        dt, samples = row
        state = jax.lax.cond(dt > 0, lambda: dynamics.step(state, samples, dt), lambda: state)
        return state, dynamics.observe(state)

    return jax.lax.scan(step, jax.tree.map(jnp.asarray, state), (lengths, inputs))


@eqx.filter_jit
def _march_jitted(arguments: tuple[Any, ...], fuse: bool) -> Any:
    return fusion.as_one_kernel(lambda: march(*arguments)) if fuse else march(*arguments)


def start_at(dynamics: Dynamics, a: Coefficients, inputs: Samples | None) -> State:
    """From one sample, before steps with these inputs."""
    first = inputs[0, 0] if inputs is not None and len(inputs) else None
    return dynamics.start(History.of_one(a, first))


def fixed_steps(dynamics: Dynamics, state: State, steps: Steps, inputs: Samples | None) -> Path:
    """What is observed at the times that `steps` was made for."""
    first = dynamics.observe(state)
    if is_traced(dynamics, state, steps, inputs) or is_traced(jax.device_put(0.0)):
        _, path = _march_jitted((dynamics, state, steps.lengths, inputs), False)
        return steps.at_times(jnp.vstack([first, path]))
    fuse, parts = dynamics.fusible(jax.default_backend()), [np.asarray(first)[None]]
    for _, *rows in chunks(steps, inputs if dynamics.takes_inputs else None):
        state, path = fusion.try_fused(partial(_march_jitted, (dynamics, state, *rows)), fuse)
        parts.append(path)
    return steps.at_times(np.vstack(parts))


def continued(dynamics: Dynamics, past: History, future: History) -> Float[np.ndarray, "times r"]:
    """At the times of `future`, and with its inputs. Its first sample is the last of `past`."""
    steps = dynamics.steps(np.asarray(future.times))
    curve = None if future.inputs is None else stepping.spline(future.times, future.inputs)
    samples = curve and curve(steps.sample_times())
    return np.asarray(fixed_steps(dynamics, dynamics.start(past), steps, samples))


def chunks(steps: Steps, inputs: Samples | None) -> Iterator[tuple[int, Any, Any]]:
    """Where each chunk starts, its lengths and its inputs. The last is padded with zeros."""
    for first in range(0, len(steps.lengths), _CHUNK):
        yield first, _chunk(steps.lengths, first), None if inputs is None else _chunk(inputs, first)


def _chunk(rows: AnyArray, first: int) -> np.ndarray:
    chunk = np.zeros((_CHUNK, *rows.shape[1:]))
    part = np.asarray(rows)[first : first + _CHUNK]
    chunk[: len(part)] = part
    return chunk
