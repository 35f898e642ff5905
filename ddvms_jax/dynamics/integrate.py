"""Integrate one trajectory. Batch with `jax.vmap`."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.model import Model, Parameters, VectorField
from ddvms_jax.dynamics.operators import AnyArray, Coefficients
from ddvms_jax.dynamics.stepping import Samples, Steps

Path = Float[AnyArray, "times r"]
Signal = Callable[[Any], Any]

# Plain calls run in chunks of one length, so one compilation serves every time grid.
_CHUNK = 1024
_ADAPTIVE_MAX_STEPS = 2**17


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def march(
    stepper: diffrax.AbstractSolver,
    model: Model,
    parameters: Parameters,
    start: tuple[Coefficients, Any],
    lengths: Float[AnyArray, " steps"],
    forcing: Samples | None,
) -> tuple[tuple[Array, Any], Array]:
    """The last (state, solver state), and the state after each step. Zero lengths are skipped."""
    operators = stepping.for_loop(
        stepper, stepping.layout_for(stepper, model.operators(parameters))
    )
    a, state = jnp.asarray(start[0]), start[1]
    if state is None:
        state = stepping.first_state(stepper, VectorField(operators, model.network), a)

    # Under `grad`, only the states are stored. The stages are computed again.
    @jax.checkpoint
    def step(carry: tuple[Array, Any], row: tuple[Array, Any]) -> tuple[Any, Array]:
        dt, samples = row
        carry = jax.lax.cond(
            dt > 0,
            lambda: stepping.take_step(
                stepper, operators, model.network, *carry, dt, samples, False
            ),
            lambda: carry,
        )
        return carry, carry[0]

    return jax.lax.scan(step, (a, state), (lengths, forcing))


@eqx.filter_jit
def _march_jitted(fuse: bool, *arguments: Any) -> Any:
    return fusion.as_one_kernel(lambda: march(*arguments)) if fuse else march(*arguments)


def fixed_steps(
    stepper: diffrax.AbstractSolver,
    model: Model,
    parameters: Parameters,
    a0: Coefficients,
    steps: Steps,
    forcing: Samples | None,
) -> Path:
    """The states at the times that `steps` was made for."""
    if is_traced(model, parameters, a0, steps, forcing) or is_traced(jax.lax.full((), 0.0)):
        _, path = _march_jitted(
            False, stepper, model, parameters, (a0, None), steps.lengths, forcing
        )
        return jnp.vstack([a0, path])[steps.reached]
    fuse = fusion.can_fuse(stepper, model.r, jax.default_backend())
    pieces, carry = [np.asarray(a0)[None]], (a0, None)
    for first in range(0, len(steps.lengths), _CHUNK):
        rows = jax.tree.map(lambda x, first=first: _chunk(x, first), (steps.lengths, forcing))
        carry, path = _march_jitted(fuse, stepper, model, parameters, carry, *rows)
        pieces.append(path)
    return np.vstack(pieces)[steps.reached]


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
    model: Model,
    parameters: Parameters,
    a0: Coefficients,
    times: Float[AnyArray, " times"],
    forcing: Signal | None,
    controller: diffrax.AbstractStepSizeController,
    max_steps: int | None,
) -> Path:
    """Times that a failed solve never reached hold inf."""
    operators = stepping.layout_for(stepper, model.operators(parameters))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(VectorField(operators, model.network, forcing)),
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
