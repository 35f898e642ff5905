"""How intervals are cut into steps, and the one step that search and prediction both take."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, namespace, on_host
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.dual import DualOperators
from ddvms_jax.dynamics.field import Layout, VectorField
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.operators import Operators, PackedOperators, SymmetricOperators
from ddvms_jax.dynamics.solvers import AbstractPlainSolver, BackwardEuler, CrankNicolson
from ddvms_jax.dynamics.steppers import is_implicit, is_plain, name_of, order_of
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.errors import InputError

#: The inputs at the start, the middle and the end of each step.
Samples = Float[AnyArray, "steps 3 inputs"]

# An interval that is longer than the step only by round-off is not split.
ROUNDING = 1e-4
_ADAPTIVE_MAX_STEPS = 2**17


class Scheme(NamedTuple):
    """How a model is stepped, in its fit and ever after."""

    stepper: diffrax.AbstractSolver
    max_step: float

    @property
    def name(self) -> str:
        return name_of(self.stepper)

    @property
    def order(self) -> int:
        return order_of(self.stepper)

    @property
    def implicit(self) -> bool:
        return is_implicit(self.stepper)


class Blend(NamedTuple):
    """For each time, the steps around it and their weights."""

    rows: Int[AnyArray, "times nodes"]
    weights: Float[AnyArray, "times nodes"]

    def of(self, path: Float[AnyArray, "steps ..."]) -> Float[AnyArray, "times ..."]:
        if self.rows.shape[1] == 1:
            return path[self.rows[:, 0]]
        around = path.reshape(len(path), -1)[self.rows]
        return (self.weights[:, None] @ around).reshape(len(self.rows), *path.shape[1:])


class Steps(NamedTuple):
    """`reached[i]` steps lead to the i-th time, or with a `blend` to the nearest step to it.

    Traced times cannot be refused without a call to the host. If they are not `valid`, the whole
    path is NaN.
    """

    starts: Float[AnyArray, " steps"]
    lengths: Float[AnyArray, " steps"]
    reached: Int[AnyArray, " times"]
    blend: Blend | None = None
    valid: Bool[Array, ""] | None = None

    def at_times(self, path: Float[AnyArray, "steps+1 ..."]) -> Float[AnyArray, "times ..."]:
        """`path` holds the start, and then the result of each step."""
        if self.valid is not None:
            path = jnp.where(self.valid, path, jnp.nan)
        return path[self.reached] if self.blend is None else self.blend.of(path)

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


def traced_subdivide(times: Float[AnyArray, " times"], max_step: float, max_steps: int) -> Steps:
    """`subdivide` for times that are not known at compile time: padded to `max_steps`."""
    intervals = jnp.diff(times)
    counts = jnp.maximum(jnp.ceil(intervals / max_step - ROUNDING), 1).astype(int)
    lengths = jnp.repeat(intervals / counts, counts, total_repeat_length=max_steps)
    lengths = jnp.where(jnp.arange(max_steps) < counts.sum(), lengths, 0)
    reached = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(counts)])
    steps = Steps(times[0] + jnp.cumsum(lengths) - lengths, lengths, reached)
    return steps._replace(valid=(counts.sum() <= max_steps) & jnp.all(intervals > 0))


def spline(
    times: AnyArray, values: Float[AnyArray, "times inputs"], order: int = 6
) -> Callable[[Any], AnyArray]:
    """Sampled inputs between their samples: a cubic Hermite curve that JAX can differentiate.

    `order` is that of its slopes, 6 or 2. After the last sample it stays there.
    """
    gradient = namespace(times, values).gradient
    slopes = time_derivative(times, values) if order == 6 else gradient(values, times, axis=0)
    samples = (times, values, slopes)

    def at(t: Any) -> AnyArray:
        xp = namespace(t, *samples)
        times, values, slopes = map(xp.asarray, samples)
        t = xp.where(t > times[-1], times[-1], t)
        i = xp.clip(xp.searchsorted(times, t) - 1, 0, len(times) - 2)
        length = (times[i + 1] - times[i])[..., None]
        s, rise = (t - times[i])[..., None] / length, values[i + 1] - values[i]
        bend = (1 - s) * (length * slopes[i] - rise) + s * (rise - length * slopes[i + 1])
        return values[i] + s * rise + s * (1 - s) * bend

    return at


def field_of(stepper: diffrax.AbstractSolver, model: Model, parameters: Parameters) -> VectorField:
    """The model's terms, with the quadratic ones summed in the layout that suits the stepper."""
    layout: Layout = model.galerkin
    if is_plain(stepper) and is_implicit(stepper):
        layout = model.galerkin.operators()
    elif isinstance(layout, Operators):
        layout = PackedOperators(layout.weights())
    others = [term for name, term in model.known.items() if name != "galerkin"]
    return VectorField(layout, parameters=parameters).plus([*model.fitted.values(), *others])


def field_without_parameters(model: Model) -> VectorField:
    """At no particular parameters, for runs that each have their own."""
    terms = [x.operators() if isinstance(x, DualOperators) else x for x in on_host(model).terms]
    first, *rest = (term for term in terms if isinstance(term, Operators))
    return VectorField(sum(rest, first), tuple(x for x in terms if not isinstance(x, Operators)))


def prepare_field(stepper: diffrax.AbstractSolver, field: VectorField) -> VectorField:
    """Do once what Newton's method would otherwise do at every step."""
    newton = isinstance(stepper, BackwardEuler | CrankNicolson)
    if newton and isinstance(field.operators, Operators):
        return replace(field, operators=SymmetricOperators(field.operators))
    return field


def first_state(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a: AnyArray,
    inputs: Float[AnyArray, " inputs"] | None,
) -> Any:
    """What the stepper keeps, before its first step."""
    driven = field if inputs is None else replace(field, inputs=lambda t: inputs)
    zero = np.zeros((), a.dtype)
    return stepper.init(diffrax.ODETerm(driven), zero, zero + 1, a, None)


def kick(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a: AnyArray,
    state: Any,
    change: Coefficients,
    inputs: Float[AnyArray, " inputs"] | None,
) -> tuple[AnyArray, Any]:
    """The coefficients and what the stepper keeps, had the last step ended `change` further on."""
    if isinstance(stepper, AbstractPlainSolver):
        return a + change, stepper.shift(state, change)
    return a + change, first_state(stepper, field, a + change, inputs)


def take_step(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a: Array,
    state: Any,
    dt: Any,
    inputs: Float[AnyArray, "3 inputs"] | None,
) -> tuple[Array, Any]:
    """One step, or NaN if it fails. `inputs` are sampled at its start, middle and end."""

    def parabola(t: Array) -> Array:
        assert inputs is not None
        s = t / dt
        return (2 * s - 1) * ((s - 1) * inputs[0] + s * inputs[2]) + 4 * s * (1 - s) * inputs[1]

    term = diffrax.ODETerm(field if inputs is None else replace(field, inputs=parabola))
    with jax.default_matmul_precision("highest"):
        a, _, _, state, result = stepper.step(term, jnp.zeros_like(dt), dt, a, None, state, False)
    if not is_plain(stepper):
        a = jnp.where(diffrax.is_successful(result), a, jnp.nan)
    return a, state


@eqx.filter_jit
def adaptive_steps(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    a0: Coefficients,
    times: Float[AnyArray, " times"],
    controller: diffrax.AbstractStepSizeController,
    max_steps: int | None,
) -> Float[Array, "times r"]:
    """The path in steps that `controller` chooses. Times that a failed solve missed hold inf."""
    if not isinstance(stepper, diffrax.AbstractAdaptiveSolver):
        raise InputError("Adaptive steps need an error estimate. Fit with stepper='Tsit5'.")
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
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
