"""A differentiable trajectory error, over segments that each start from the data."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.rollout import march, start_at
from ddvms_jax.dynamics.steppers import Stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.reduction.problem import Run
from ddvms_jax.search.scores import Trial
from ddvms_jax.search.tape import trial_stage


class Segments(NamedTuple):
    """Padded to one length. `weight` is zero between snapshots and in the padding."""

    start: Float[AnyArray, "segments r"]
    parameters: Float[AnyArray, "segments parameters"] | None
    dt: Float[AnyArray, "segments steps"]
    inputs: Float[AnyArray, "segments steps 3 inputs"] | None
    reference: Float[AnyArray, "segments steps r"]
    weight: Float[AnyArray, "segments steps"]


def cut(runs: Sequence[Run], duration: float, model: Model, max_step: float) -> Segments:
    """Each run in equal segments of at most about `duration`."""
    rows = []
    for run in runs:
        count = int(np.clip(np.ceil(np.ptp(run.times) / duration - 1e-9), 1, len(run) - 1))
        edges = np.linspace(0, len(run) - 1, count + 1).round().astype(int)
        for first, last in zip(edges[:-1], edges[1:] + 1, strict=True):
            tape = trial_stage(Trial((run.rows(slice(first, last)),), 1.0), model, max_step).tape
            rows.append((tape, run.parameters if model.needs.parameters else None))
    steps = max(len(tape.dt) for tape, _ in rows)

    def padded(array: np.ndarray, value: float = 0.0) -> np.ndarray:
        filler = np.full((steps - len(array), *array.shape[1:]), value)
        return np.concatenate([array, filler])

    # Padding steps are tiny, not zero: a step of length zero has no derivative.
    segments = [
        Segments(
            tape.start[0],
            parameters,
            padded(np.asarray(tape.dt), 1e-9 * max_step),
            jax.tree.map(padded, tape.inputs),
            padded(np.asarray(tape.reference)),
            padded(np.asarray(tape.squared_weight)),
        )
        for tape, parameters in rows
    ]
    return jax.tree.map(lambda *parts: np.stack(parts), *segments)


def interleave(segments: Segments, fraction: float) -> tuple[Segments, Segments]:
    """Hold back evenly spread snapshots: (the rest, those)."""
    weight = np.asarray(segments.weight)
    order = np.cumsum(weight).reshape(weight.shape)
    held = np.floor(order * fraction) > np.floor((order - 1) * fraction)
    return segments._replace(weight=weight * ~held), segments._replace(weight=weight * held)


def residuals(stepper: Stepper, model: Model, segments: Segments) -> Float[Array, " residuals"]:
    """Weighted so that their squares add up to the mean square error."""

    def one(segment: Segments) -> Array:
        dynamics = Equation(model, Scheme(stepper, np.inf)).at(segment.parameters)
        state = start_at(dynamics, segment.start, segment.inputs)
        _, path = march(dynamics, state, segment.dt, segment.inputs)
        return jnp.sqrt(segment.weight / segments.weight.sum())[:, None] * (
            path - segment.reference
        )

    if len(segments.start) == 1:
        return one(jax.tree.map(lambda array: array[0], segments)).ravel()
    return jax.vmap(one)(segments).ravel()


def mean_square_error(stepper: Stepper, model: Model, segments: Segments) -> Float[Array, ""]:
    return jnp.sum(residuals(stepper, model, segments) ** 2)
