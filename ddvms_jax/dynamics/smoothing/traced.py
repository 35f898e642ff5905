"""The estimate of a last state, as a function that JAX can trace and differentiate."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ddvms_jax.arrays import Batch, Coefficients, cast, on_host
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.smoothing.last_state import smooth_recent, span_and_count
from ddvms_jax.dynamics.stepping import spline


def traced_last_state(equation: Any, history: History) -> Coefficients:
    """The host finds the states, as in a plain call, so that both give the same.

    They minimise the misfit of `objective`, whose gradient stays zero as anything else changes.
    That gives their derivatives.
    """
    span, count = span_and_count(history, equation.smoothing)
    times, seen, inputs, _ = history.last(count)
    gaps, substeps = np.diff(times), equation.count_steps(np.diff(times).max())
    lengths, samples = np.repeat(gaps[:, None] / substeps, substeps, axis=1), None
    if inputs is not None:
        within = (np.arange(substeps)[:, None] + np.array([0, 0.5, 1])) / substeps
        moments = (times[:-1] - times[0])[:, None, None] + gaps[:, None, None] * within
        samples = cast(spline(times - times[0], inputs)(moments), seen.dtype)

    def cross(a: Coefficients, lengths: Any, samples: Any) -> Coefficients:
        window = a[None] if samples is None else jnp.append(a, samples[0, 0])[None]
        return march(equation, equation.encode(window), lengths, samples)[1][-1]

    def misfit(states: Batch) -> Any:
        defects = jax.vmap(cross)(states[:-1], lengths, samples) - states[1:]
        return jnp.sum((states - seen) ** 2) + span**2 * jnp.sum(defects**2)

    def find_on_host(*given: Any) -> np.ndarray:
        with jax.enable_x64(True):
            field, a, v = cast(on_host(given), np.float64)
            recent = [History(times, a, v)]
            stepper, max_step = equation.scheme
            (states,) = smooth_recent(field, stepper, max_step, recent, span)
        return states.astype(given[1].dtype)

    def find(_: Any, guess: Batch) -> Batch:
        shape = jax.ShapeDtypeStruct(guess.shape, guess.dtype)
        given = equation.field, guess, inputs
        return eqx.filter_pure_callback(
            find_on_host, *given, result_shape_dtypes=shape, vmap_method="sequential"
        )

    return jax.lax.custom_root(jax.grad(misfit), jnp.asarray(seen), find, _solve_symmetric)[-1]


def _solve_symmetric(product: Any, right: Batch) -> Batch:
    def solve(product: Any, right: Batch) -> Batch:
        return jax.scipy.sparse.linalg.cg(product, right, tol=jnp.finfo(right.dtype).eps ** 0.6)[0]

    # JAX cannot transpose `cg` by itself.
    return jax.lax.custom_linear_solve(product, right, solve, symmetric=True)
