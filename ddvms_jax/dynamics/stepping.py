"""How intervals are cut into steps, and the one step that search and prediction both take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.data.files import check_size
from ddvms_jax.dynamics.model import VectorField
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.operators import (
    AnyArray,
    Layout,
    Operators,
    PackedOperators,
    SymmetricOperators,
)
from ddvms_jax.dynamics.steppers import AbstractStepper, BackwardEuler, CrankNicolson

Samples = Float[AnyArray, "steps 3 r"]

# An interval that is longer than the step only by round-off is not split.
ROUNDING = 1e-4


class Steps(NamedTuple):
    """`reached[i]` steps lead to the i-th time."""

    starts: Float[AnyArray, " steps"]
    lengths: Float[AnyArray, " steps"]
    reached: Int[AnyArray, " times"]

    def sample_times(self) -> Float[AnyArray, "steps 3"]:
        return self.starts[:, None] + self.lengths[:, None] * np.array([0.0, 0.5, 1.0])


def subdivide(times: Float[np.ndarray, " times"], max_step: float, r: int) -> Steps:
    """Cut each interval into equal steps of at most `max_step`."""
    intervals = np.diff(times)
    counts = np.maximum(np.ceil(intervals / max_step - ROUNDING), 1)
    check_size(
        (int(counts.sum()), 4 * (r + 2)),
        f"Integrating to t = {times[-1]:g} in steps of {max_step:g}",
        "Use a shorter time span or a longer max_step",
    )
    lengths = np.repeat(intervals / counts, counts.astype(int))
    reached = np.concatenate([[0], np.cumsum(counts, dtype=int)])
    return Steps(times[0] + np.cumsum(lengths) - lengths, lengths, reached)


def spline(times: AnyArray, values: Float[AnyArray, "times inputs"]) -> Callable[[Any], Array]:
    """Sampled inputs between their samples: a cubic Hermite curve that JAX can differentiate."""
    times, values = jnp.asarray(times), jnp.asarray(values)
    slopes = jnp.asarray(jnp.gradient(values, times, axis=0))

    def at(t: Any) -> Array:
        i = jnp.clip(jnp.searchsorted(times, t) - 1, 0, len(times) - 2)
        length = (times[i + 1] - times[i])[..., None]
        s, rise = (t - times[i])[..., None] / length, values[i + 1] - values[i]
        bend = (1 - s) * (length * slopes[i] - rise) + s * (rise - length * slopes[i + 1])
        return values[i] + s * rise + s * (1 - s) * bend

    return at


def layout_for(
    stepper: diffrax.AbstractSolver, operators: Operators
) -> Operators | PackedOperators:
    needs_tensor = isinstance(stepper, AbstractStepper) and stepper.implicit
    return operators if needs_tensor else PackedOperators(operators.weights())


def for_loop(stepper: diffrax.AbstractSolver, operators: Operators | PackedOperators) -> Layout:
    """Do once what Newton's method would otherwise do at every step."""
    if isinstance(stepper, BackwardEuler | CrankNicolson) and isinstance(operators, Operators):
        return SymmetricOperators(operators)
    return operators


def first_state(stepper: diffrax.AbstractSolver, field: VectorField, a: Array) -> Any:
    zero = jnp.zeros((), a.dtype)
    return stepper.init(diffrax.ODETerm(field), zero, zero + 1, a, None)


def take_step(
    stepper: diffrax.AbstractSolver,
    operators: Layout,
    network: NeuralClosure | None,
    a: Array,
    state: Any,
    dt: Array,
    forcing: Float[Array, "3 r"] | None,
    restart: Array | bool,
) -> tuple[Array, Any]:
    """One step. `forcing` is sampled at its start, middle and end."""

    def parabola(t: Array) -> Array:
        assert forcing is not None
        s = t / dt
        return (2 * s - 1) * ((s - 1) * forcing[0] + s * forcing[2]) + 4 * s * (1 - s) * forcing[1]

    term = diffrax.ODETerm(VectorField(operators, network, None if forcing is None else parabola))
    with jax.default_matmul_precision("highest"):
        a, _, _, state, result = stepper.step(term, jnp.zeros_like(dt), dt, a, None, state, restart)
    if not isinstance(stepper, AbstractStepper):
        a = jnp.where(diffrax.is_successful(result), a, jnp.nan)
    return a, state
