"""The training loop, with whitening and early stopping."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ddvms_jax.placement import Loop, placing
from ddvms_jax.progress import progress_bar
from ddvms_jax.training.objective import WindowLoss
from ddvms_jax.training.parametrise import Flat, Trainable

DEFAULT_OPTIMIZER = optax.lbfgs(memory_size=60)

_DAMPINGS = np.logspace(-14, -2, 13)
# Limits on the Jacobian of the forecasts: its columns, its entries, and the work to make it.
_MAX_COLUMNS, _MAX_ENTRIES, _MAX_WORK = 1000, 3e7, 3e9
#: The gain in the objective for which an earlier iterate is kept: 2 % of an RMS error.
_RECORD_GAIN = 0.04


class Checkpoint(NamedTuple):
    """The weights after some steps, and their score on held-back data."""

    score: float
    step: int
    weights: Flat


def minimise(
    trainable: Trainable,
    objective: WindowLoss,
    held_back: WindowLoss,
    optimizer: optax.GradientTransformation,
    steps: int,
    patience: int,
) -> list[Checkpoint]:
    """The iterates that beat all before them. It stops after `patience` steps with no new one."""
    records = [Checkpoint(held_back.score(trainable(trainable.initial)), 0, trainable.initial)]
    windows, length = objective.groups[0].batch.lengths.shape
    # A gradient takes about three passes.
    job = Loop.of(trainable(trainable.initial), windows, 3 * length * min(steps, patience))
    with placing(job), progress_bar("Training", steps) as advance:
        for step, weights in enumerate(islice(_iterate(trainable, objective, optimizer), steps), 1):
            advance(1)
            if (score := held_back.score(trainable(weights))) < (best := records[-1].score):
                # Earlier records are only there in case the best is not bounded.
                if best - best % _RECORD_GAIN <= score:
                    records.pop()
                records.append(Checkpoint(score, step, weights))
            if step - records[-1].step >= patience or not np.isfinite(weights).all():
                break
    return records


def _iterate(
    trainable: Trainable, objective: WindowLoss, optimizer: optax.GradientTransformation
) -> Iterator[Flat]:
    """The default optimiser starts afresh every few steps, with a new whitening.

    Any other keeps the first one, since a restart would reset its schedule.
    """
    weights: Flat = jnp.asarray(trainable.initial)
    while True:
        whitener, guess = _find_whitener(trainable, objective, weights)
        origin = guess if optimizer is DEFAULT_OPTIMIZER else weights
        position: Flat = jnp.zeros_like(origin)
        # Without weak types, the first state has the types of the later ones: one compilation.
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(position))
        # A whitening costs about as much as one step for every 50 weights.
        taken, round_steps = 0, max(4, len(origin) // 50)
        while taken < round_steps or whitener is None or optimizer is not DEFAULT_OPTIMIZER:
            position, state, weights = _step(
                optimizer, trainable, objective, origin, whitener, position, state
            )
            taken += 1
            yield weights


def _find_whitener(
    trainable: Trainable, objective: WindowLoss, weights: Flat
) -> tuple[Array | None, Flat]:
    """Coordinates in which the squared error's damped Gauss-Newton matrix is 1, if affordable.

    The damping is the one whose step lowers the objective most. Also returns where that leads.
    """
    truths = [truth.coefficients for group in objective.groups for truth in group.truths]
    entries, r = len(weights) * sum(x.size for x in truths), truths[0].shape[-1]
    if len(weights) > _MAX_COLUMNS or entries > _MAX_ENTRIES or entries * r**2 > _MAX_WORK:
        return None, weights
    hessian, gradient = map(np.asarray, _linearise(trainable, objective, weights))
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all() and hessian.any()):
        return None, weights
    values, vectors = np.linalg.eigh(hessian)
    curvatures = np.abs(values) + _DAMPINGS[:, None] * values[-1]
    trials = np.asarray(weights) - (gradient @ vectors / curvatures) @ vectors.T
    scores = [objective.score(trainable(trial)) for trial in trials]
    best = int(np.argmin(scores))
    gains = scores[best] < objective.score(trainable(weights))
    whitener = jnp.asarray(vectors / np.sqrt(curvatures[best]))
    return whitener, jnp.asarray(trials[best]) if gains else weights


@eqx.filter_jit
def _linearise(trainable: Trainable, objective: WindowLoss, weights: Flat) -> tuple[Array, Array]:
    """The Gauss-Newton matrix and the gradient of the logarithm of the squared error."""
    differentiate = jax.jacfwd(lambda x: (objective(trainable.build(x))[1],) * 2, has_aux=True)
    jacobian, misses = differentiate(weights)
    factor = 2 / (misses @ misses)
    return factor * jacobian.T @ jacobian, factor * misses @ jacobian


@eqx.filter_jit
def _step(
    optimizer: optax.GradientTransformation,
    trainable: Trainable,
    objective: WindowLoss,
    origin: Flat,
    whitener: Array | None,
    position: Flat,
    state: Any,
) -> tuple[Flat, Any, Flat]:
    def weights_at(position: Flat) -> Flat:
        return origin + (position if whitener is None else whitener @ position)

    def value_at(position: Flat) -> Array:
        return objective(trainable.build(weights_at(position)))[0]

    if optax.tree.get(state, "grad") is None:
        value, gradient = jax.value_and_grad(value_at)(position)
    else:
        value, gradient = optax.value_and_grad_from_state(value_at)(position, state=state)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, position, value=value, grad=gradient, value_fn=value_at
    )
    return position + updates, state, weights_at(position + updates)
