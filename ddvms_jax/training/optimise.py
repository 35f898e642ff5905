"""The training loop, with early stopping."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ddvms_jax.progress import progress_bar
from ddvms_jax.training.parametrise import Parametrisation
from ddvms_jax.training.shooting import Segments, mean_square_error

DEFAULT_OPTIMIZER = optax.lbfgs(memory_size=60)


@eqx.filter_jit
def _error(stepper: diffrax.AbstractSolver, model: Any, segments: Segments) -> jax.Array:
    return jnp.sqrt(mean_square_error(stepper, model, segments))


def validation_error(stepper: diffrax.AbstractSolver, model: Any, segments: Segments) -> float:
    return float(np.nan_to_num(_error(stepper, model, segments), nan=np.inf, posinf=np.inf))


@eqx.filter_jit
def _step(
    optimizer: optax.GradientTransformation,
    stepper: diffrax.AbstractSolver,
    build: Parametrisation,
    segments: tuple[Segments, Segments],
    parameters: Any,
    state: Any,
) -> tuple[Any, Any, jax.Array]:
    def loss(parameters: Any) -> jax.Array:
        # The logarithm makes step sizes independent of how small the error already is.
        value = jnp.log(mean_square_error(stepper, build(parameters), segments[0]))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    if optax.tree.get(state, "grad") is None:
        value, gradient = jax.value_and_grad(loss)(parameters)
    else:
        value, gradient = optax.value_and_grad_from_state(loss)(parameters, state=state)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, parameters, value=value, grad=gradient, value_fn=loss
    )
    parameters = optax.apply_updates(parameters, updates)
    return parameters, state, jnp.sqrt(mean_square_error(stepper, build(parameters), segments[1]))


def train(
    build: Parametrisation,
    stepper: diffrax.AbstractSolver,
    segments: tuple[Segments, Segments],
    optimizer: optax.GradientTransformation,
    steps: int,
    patience: int,
    to_beat: float,
) -> list[tuple[float, int, Any]]:
    """(validation error, step, parameters) of the iterates that beat all before them, best first.

    `segments` is (training, validation). Training stops after `patience` steps with no new best.
    """
    build, segments = jax.tree.map(
        lambda x: jnp.asarray(x) if eqx.is_array(x) else x, (build, segments)
    )
    parameters = build.initial
    # Without weak types, the first state has the types of the later ones and one compilation does.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(parameters))
    records: list[tuple[float, int, Any]] = []
    best, best_step = np.inf, 0
    with progress_bar("Training", steps) as advance:
        for step in range(1, steps + 1):
            parameters, state, error = _step(optimizer, stepper, build, segments, parameters, state)
            advance(1)
            if error < best:
                best, best_step = float(error), step
                records.append((best, step, parameters))
                # Early records are fallbacks for the boundedness check. A thinned set will do.
                records = records[::-2][::-1] if len(records) > 64 else records
            if step - best_step >= patience:
                break
    return [record for record in reversed(records) if record[0] < to_beat]
