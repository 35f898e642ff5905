"""The estimate of a last state, as a function that JAX can trace and differentiate."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ddvms_jax.arrays import Batch, Coefficients, cast, on_host
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.smoothing.intervals import Intervals, cross
from ddvms_jax.dynamics.smoothing.last_state import smooth_recent, span_and_count


def traced_last_state(equation: Any, history: History) -> Coefficients:
    """The host finds the states, as in a plain call, so that both give the same.

    They minimise the misfit of `objective`, whose gradient stays zero as anything else changes.
    That gives their derivatives.
    """
    span, count = span_and_count(history, equation.smoothing)
    times, seen, inputs, _ = recent = history.last(count)
    intervals = Intervals.of(recent, equation.count_steps(np.diff(times).max()))

    def misfit(states: Batch) -> Any:
        defects = jax.vmap(partial(cross, equation))(states[:-1], intervals) - states[1:]
        return jnp.sum((states - seen) ** 2) + span**2 * jnp.sum(defects**2)

    def find_on_host(*given: Any) -> np.ndarray:
        with jax.enable_x64(True):
            field, a, v = cast(on_host(given), np.float64)
            stepper, max_step = equation.scheme
            (states,) = smooth_recent(field, stepper, max_step, [History(times, a, v)], span)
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
