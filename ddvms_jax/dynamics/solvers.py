"""Four diffrax solvers for fixed steps: RK4, backward Euler, linearised BDF2, Crank-Nicolson.

They call neither LAPACK nor the host, so a loop of their steps can be compiled as one kernel, or
written in C. A step that fails gives NaN.
"""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import Coefficients, Matrix, namespace
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.linear_solve import solve

#: What diffrax wants of a step: the new state, an estimate of its error, what to interpolate
#: between, what the solver keeps for its next step, and whether it succeeded.
Step = tuple[Float[Array, " r"], None, dict[str, Array], Any, Any]

#: For each stage of RK4: whether it is at the start, the middle or the end of the step, what
#: fraction of the step it looks ahead along the rate before it, and its weight.
RK4_STAGES = ((0, 0.0, 1 / 6), (1, 0.5, 1 / 3), (1, 0.5, 1 / 3), (2, 1.0, 1 / 6))

_NEWTON_LIMIT = 20


class AbstractPlainSolver(diffrax.AbstractSolver):
    """A solver for one ODE term, with no error estimate, in plain JAX operations."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def shift(self, solver_state: Any, change: Coefficients) -> Any:
        """What it keeps from step to step, once the solution has been moved by `change`."""
        return solver_state


@final
class RK4(AbstractPlainSolver):
    """The classical fourth-order Runge-Kutta method."""

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        times = (t0, (t0 + t1) / 2, t1)
        y1, _ = runge_kutta(lambda at, y: terms.vf(times[at], y, args), y0, terms.contr(t0, t1))
        return _step_result(y0, y1, None)


@final
class BackwardEuler(AbstractPlainSolver):
    """Fully implicit Euler, solved by Newton's method to round-off."""

    def order(self, terms: Any) -> int:
        return 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Coefficients:
        """It keeps the last rate of change."""
        return namespace(y0).zeros_like(y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt, identity = terms.contr(t0, t1), jnp.eye(len(y0), dtype=y0.dtype)
        # Convergence is quadratic, so an update of this size leaves an error near round-off.
        tolerance = 10 * jnp.finfo(y0.dtype).eps

        def defect(y: Array) -> Array:
            return y - y0 - dt * terms.vf(t1, y, args)

        def newton(function: Callable[[Array], Array], guess: Array) -> Array:
            def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                y, _, count = carry
                update = solve(identity - dt * _jacobian(terms, t1, y, args), function(y))
                return y - update, update @ update <= tolerance * (y @ y), count + 1

            y, converged, _ = jax.lax.while_loop(
                lambda carry: ~carry[1] & (carry[2] < _NEWTON_LIMIT),
                iterate,
                (guess, jnp.array(False), 0),
            )
            return jnp.where(converged, y, jnp.nan)

        def tangent(linear: Callable[[Array], Array], right: Array) -> Array:
            return solve(jax.vmap(linear, out_axes=1)(identity), right)

        # The last change predicts the next one, which saves an iteration.
        guess = y0 + jnp.where(made_jump, 0, dt * solver_state)
        y1 = jax.lax.custom_root(defect, guess, newton, tangent)
        return _step_result(y0, y1, (y1 - y0) / dt)


@final
class LinearisedBDF2(AbstractPlainSolver):
    """BDF2 with the advecting state extrapolated, so each step is one linear solve.

    Steps may vary. The first one, and any after a jump, is linearised backward Euler.
    """

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Any]:
        """It keeps the state before, and one over the last step."""
        return y0, np.zeros((), y0.dtype)

    def shift(self, solver_state: Any, change: Coefficients) -> Any:
        earlier, inverse_last_dt = solver_state
        return earlier + change, inverse_last_dt

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt, (earlier, inverse_last_dt) = terms.contr(t0, t1), solver_state
        ratio = jnp.where(made_jump, 0, dt * inverse_last_dt)
        matrix, rest = _freeze(terms, t1, y0 + ratio * (y0 - earlier), args)
        lead = (1 + 2 * ratio) / (1 + ratio) * jnp.eye(len(y0), dtype=y0.dtype)
        history = (1 + ratio) * y0 - ratio**2 / (1 + ratio) * earlier
        y1 = solve(lead - dt * matrix, history + dt * rest)
        return _step_result(y0, y1, (y0, jnp.asarray(1 / dt, y0.dtype)))


@final
class CrankNicolson(AbstractPlainSolver):
    """The trapezoidal rule, by one Newton step from the extrapolated state: one solve each step."""

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Coefficients:
        """It keeps the last rate of change."""
        return namespace(y0).zeros_like(y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt = terms.contr(t0, t1)
        guess = y0 + jnp.where(made_jump, 0, dt * solver_state)
        slope = _jacobian(terms, t1, guess, args)
        defect = guess - y0 - dt / 2 * (terms.vf(t0, y0, args) + terms.vf(t1, guess, args))
        y1 = guess - solve(jnp.eye(len(y0), dtype=y0.dtype) - dt / 2 * slope, defect)
        return _step_result(y0, y1, (y1 - y0) / dt)


def runge_kutta(rate: Callable[[int, Any], Any], y: Any, dt: Any) -> tuple[Any, list[Any]]:
    """One step of RK4, in NumPy or JAX, and the states at which it took its rates."""
    stages: list[Any] = []
    k: list[Any] = []
    for at, ahead, _ in RK4_STAGES:
        stages.append(y + ahead * dt * k[-1] if k else y)
        k.append(rate(at, stages[-1]))
    return y + dt / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3]), stages


def _step_result(y0: Array, y1: Array, solver_state: Any) -> Step:
    return y1, None, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful


def _jacobian(terms: Any, t: Any, y: Array, args: Any) -> Matrix:
    field, time = _unwrap(terms, t)
    if isinstance(field, VectorField):
        return field.jacobian(time, y)
    return jax.jacfwd(lambda x: terms.vf(t, x, args))(y)


def _freeze(terms: Any, t: Any, wind: Array, args: Any) -> tuple[Matrix, Coefficients]:
    """See `VectorField.freeze`. Any other function is linearised about `wind`."""
    field, time = _unwrap(terms, t)
    if isinstance(field, VectorField):
        return field.freeze(time, wind)
    matrix = _jacobian(terms, t, wind, args)
    return matrix, terms.vf(t, wind, args) - matrix @ wind


def _unwrap(terms: Any, t: Any) -> tuple[Any, Any]:
    """The term's function and its time. `diffeqsolve` wraps it, and negates time to go back."""
    if hasattr(terms, "direction"):
        terms, t = terms.term, terms.direction * t
    return getattr(terms, "vector_field", None), t
