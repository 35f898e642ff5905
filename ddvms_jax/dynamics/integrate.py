"""Integrate one trajectory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.arrays import AnyArray, Coefficients, is_traced
from ddvms_jax.dynamics.field import Signal, VectorField
from ddvms_jax.dynamics.stepping import Samples, Steps

Path = Float[AnyArray, "times r"]

# Plain calls run in chunks of one length, so one compilation serves every time grid.
_CHUNK = 1024
_ADAPTIVE_MAX_STEPS = 2**17


def march(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    start: tuple[Coefficients, Any],
    lengths: Float[AnyArray, " steps"],
    inputs: Samples | None,
) -> tuple[tuple[Array, Any], Array]:
    """The last (state, solver state), and the state after each step. Zero lengths are skipped."""
    field = stepping.for_loop(stepper, field)
    a, state = jnp.asarray(start[0]), start[1]
    if state is None:
        state = stepping.first_state(stepper, field, a, inputs)

    # Under `grad`, only the states are stored. The stages are computed again.
    @jax.checkpoint
    def step(carry: tuple[Array, Any], row: tuple[Array, Any]) -> tuple[Any, Array]:
        dt, samples = row
        carry = jax.lax.cond(
            dt > 0,
            lambda: stepping.take_step(stepper, field, *carry, dt, samples, False),
            lambda: carry,
        )
        return carry, carry[0]

    return jax.lax.scan(step, (a, state), (lengths, inputs))


@eqx.filter_jit
def _march_jitted(fuse: bool, *arguments: Any) -> Any:
    return fusion.as_one_kernel(lambda: march(*arguments)) if fuse else march(*arguments)


def fixed_steps(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a0: Coefficients,
    steps: Steps,
    inputs: Samples | None,
) -> Path:
    """The states at the times that `steps` was made for."""
    if is_traced(field, a0, steps, inputs) or is_traced(jax.lax.full((), 0.0)):
        _, path = _march_jitted(False, stepper, field, (a0, None), steps.lengths, inputs)
        return jnp.vstack([a0, path])[steps.reached]
    inputs = inputs if any(term.needs.inputs for term in field.others) else None
    fuse = fusion.can_fuse(stepper, len(a0), field.others, jax.default_backend())
    pieces, carry = [np.asarray(a0)[None]], (a0, None)
    for _, *rows in chunks(steps, inputs):
        carry, path = _march_jitted(fuse, stepper, field, carry, *rows)
        pieces.append(path)
    return np.vstack(pieces)[steps.reached]


def chunks(steps: Steps, inputs: Samples | None) -> Iterator[tuple[int, Any, Any]]:
    """Where each chunk starts, its lengths and its inputs. The last is padded with zeros."""
    for first in range(0, len(steps.lengths), _CHUNK):
        yield first, _chunk(steps.lengths, first), None if inputs is None else _chunk(inputs, first)


def _chunk(rows: AnyArray, first: int) -> np.ndarray:
    chunk = np.zeros((_CHUNK, *rows.shape[1:]))
    part = np.asarray(rows)[first : first + _CHUNK]
    chunk[: len(part)] = part
    return chunk


def traced_steps(times: Float[Array, " times"], max_step: float, max_steps: int) -> Steps:
    """`subdivide` for times that are not known at compile time: padded to `max_steps`."""
    intervals = jnp.diff(times)
    counts = jnp.maximum(jnp.ceil(intervals / max_step - stepping.ROUNDING), 1).astype(int)
    counts = eqx.error_if(
        counts,
        (counts.sum() > max_steps) | jnp.any(intervals <= 0),
        f"The times must increase and need at most {max_steps} steps. Raise max_steps.",
    )
    lengths = jnp.repeat(intervals / counts, counts, total_repeat_length=max_steps)
    lengths = jnp.where(jnp.arange(max_steps) < counts.sum(), lengths, 0)
    reached = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(counts)])
    return Steps(times[0] + jnp.cumsum(lengths) - lengths, lengths, reached)


@eqx.filter_jit
def adaptive_steps(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a0: Coefficients,
    times: Float[AnyArray, " times"],
    inputs: Signal | None,
    controller: diffrax.AbstractStepSizeController,
    max_steps: int | None,
) -> Path:
    """Times that a failed solve never reached hold inf."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(replace(field, inputs=inputs)),
        stepper,
        times[0],
        times[-1],
        None,
        a0,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
        stepsize_controller=controller,
        max_steps=max_steps or _ADAPTIVE_MAX_STEPS,
        throw=False,
    )
    return jnp.asarray(solution.ys)
