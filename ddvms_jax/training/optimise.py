"""The training loop, with whitening and early stopping."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.steppers import Stepper
from ddvms_jax.progress import progress_bar
from ddvms_jax.training.parametrise import Parametrisation
from ddvms_jax.training.shooting import Segments, mean_square_error, residuals

Flat = Float[Array, " parameters"]

DEFAULT_OPTIMIZER = optax.lbfgs(memory_size=60)

_DAMPINGS = np.logspace(-14, -2, 13)
# Limits on the Jacobian of the trajectory: its columns, its entries, and the work to make it.
_MAX_COLUMNS, _MAX_ENTRIES, _MAX_WORK = 1000, 3e7, 3e9


class Objective(eqx.Module):
    """The errors as functions of a flat vector of parameters."""

    @abstractmethod
    def initial(self) -> Flat: ...

    @abstractmethod
    def residuals(self, parameters: Flat) -> Array: ...

    @abstractmethod
    def held_back_error(self, parameters: Flat) -> Array: ...

    @abstractmethod
    def work(self) -> tuple[int, int]:
        """How many residuals there are, and r."""


@final
class Shooting(Objective):
    """Of a model without memory."""

    stepper: Stepper = eqx.field(static=True)
    build: Parametrisation
    training: Segments
    validation: Segments

    def initial(self) -> Flat:
        return ravel_pytree(self.build.initial)[0]

    def model(self, parameters: Flat) -> Model:
        return self.build(ravel_pytree(self.build.initial)[1](parameters))

    def residuals(self, parameters: Flat) -> Array:
        return residuals(self.stepper, self.model(parameters), self.training)

    def held_back_error(self, parameters: Flat) -> Array:
        return _error(self.stepper, self.model(parameters), self.validation)

    def work(self) -> tuple[int, int]:
        return self.training.reference.size, self.training.reference.shape[-1]


@eqx.filter_jit
def _error(stepper: Stepper, model: Model, segments: Segments) -> Array:
    return jnp.sqrt(mean_square_error(stepper, model, segments))


def validation_error(stepper: Stepper, model: Model, segments: Segments) -> float:
    return float(np.nan_to_num(_error(stepper, model, segments), nan=np.inf, posinf=np.inf))


@eqx.filter_jit
def _linearised(objective: Objective, parameters: Flat) -> tuple[Array, Array, Array]:
    """J'J, J'e and e'e, for the residuals e and their Jacobian J."""
    jacobian, values = jax.jacfwd(lambda x: (objective.residuals(x),) * 2, has_aux=True)(parameters)
    return jacobian.T @ jacobian, values @ jacobian, values @ values


@eqx.filter_jit
def _loss(objective: Objective, parameters: Flat) -> Array:
    # The logarithm makes step sizes independent of how small the error already is.
    value = jnp.log(jnp.sum(objective.residuals(parameters) ** 2))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _whitener(objective: Objective, parameters: Flat) -> Array | None:
    """Coordinates in which the damped Gauss-Newton Hessian is the identity, if affordable.

    The damping is the one whose Gauss-Newton step does best.
    """
    count, r = objective.work()
    entries = count * len(parameters)
    if len(parameters) > _MAX_COLUMNS or entries > _MAX_ENTRIES or entries * r**2 > _MAX_WORK:
        return None
    hessian, slope, squares = map(np.asarray, _linearised(objective, parameters))
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    values, vectors = np.linalg.eigh(hessian)
    curvatures = np.abs(values) + _DAMPINGS[:, None] * values[-1]
    trials = np.asarray(parameters) - (slope @ vectors / curvatures) @ vectors.T
    best = np.argmin([_loss(objective, trial) for trial in trials])
    return jnp.asarray(vectors * np.sqrt(squares / 2 / curvatures[best]))


@eqx.filter_jit
def _step(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    origin: Flat,
    whitener: Array | None,
    position: Flat,
    state: Any,
) -> tuple[Flat, Any, Flat]:
    def parameters(position: Flat) -> Flat:
        return origin + (position if whitener is None else whitener @ position)

    def loss(position: Flat) -> Array:
        return _loss(objective, parameters(position))

    if optax.tree.get(state, "grad") is None:
        value, gradient = jax.value_and_grad(loss)(position)
    else:
        value, gradient = optax.value_and_grad_from_state(loss)(position, state=state)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, position, value=value, grad=gradient, value_fn=loss
    )
    return position + updates, state, parameters(position + updates)


def _iterates(objective: Objective, optimizer: optax.GradientTransformation) -> Iterator[Flat]:
    """The default optimiser starts afresh every few steps, with a new whitening.

    Any other keeps the first one, since a restart would reset its schedule.
    """
    parameters = objective.initial()
    while True:
        origin, whitener = parameters, _whitener(objective, parameters)
        position = jnp.zeros_like(origin)
        # Without weak types, the first state has the types of the later ones: one compilation.
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(position))
        # A whitening costs about as much as one step for every 50 parameters.
        taken, round_steps = 0, max(4, len(origin) // 50)
        while taken < round_steps or whitener is None or optimizer is not DEFAULT_OPTIMIZER:
            position, state, parameters = _step(
                optimizer, objective, origin, whitener, position, state
            )
            taken += 1
            yield parameters


def train(
    objective: Objective, optimizer: optax.GradientTransformation, steps: int, patience: int
) -> list[tuple[int, Flat]]:
    """(step, parameters) of the iterates that beat all before them in validation, best first.

    Training stops after `patience` steps with no new best.
    """
    objective = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, objective)
    records: list[tuple[int, Flat]] = []

    def error_at(parameters: Flat) -> float:
        error = eqx.filter_jit(objective.held_back_error)(parameters)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    best, best_step = error_at(objective.initial()), 0
    with progress_bar("Training", steps) as advance:
        for step, parameters in enumerate(islice(_iterates(objective, optimizer), steps), 1):
            error = error_at(parameters)
            advance(1)
            if error < best:
                # Earlier records are fallbacks for the boundedness check: one for each 2 % gained.
                if records and np.log(best) // 0.02 == np.log(error) // 0.02:
                    records.pop()
                best, best_step = error, step
                records.append((step, parameters))
            if step - best_step >= patience:
                break
    return records[::-1]
