"""Fixed-step diffrax solvers: classical RK4, backward Euler, linearised BDF2 and Crank-Nicolson."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from ddvms_jax.dynamics.arrays import namespace
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.linear_solve import solve
from ddvms_jax.errors import InputError

Step = tuple[Array, None, dict[str, Array], Any, Any]

_NEWTON_LIMIT = 20
_VERDICTS: dict[Any, bool] = {}


class AbstractStepper(diffrax.AbstractSolver):
    """A solver that needs only plain JAX operations. A step that fails gives NaN."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    implicit: ClassVar[bool] = True

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def moved(self, solver_state: Any, change: Any) -> Any:
        """What it keeps, once the solution has been moved by `change`."""
        return solver_state


def _result(y0: Array, y1: Array, state: Any = None) -> Step:
    return y1, None, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful


def _structured_field(terms: Any) -> tuple[VectorField | None, Any]:
    """Our own vector field, if the term holds one, and the direction of time."""
    direction = getattr(terms, "direction", 1)
    field = getattr(getattr(terms, "term", terms), "vector_field", None)
    return (field if isinstance(field, VectorField) else None), direction


def _jacobian(terms: Any, t: Any, y: Array, args: Any) -> Any:
    field, direction = _structured_field(terms)
    if field is None:
        return jax.jacfwd(lambda x: terms.vf(t, x, args))(y)
    return field.jacobian(direction * t, y)


#: From this order on, a step that follows the data leaves far less error than any closure.
HIGH_ORDER = 3
#: For each stage of RK4: whether it is at the start, the middle or the end of the step, what
#: fraction of the step it looks ahead along the rate before it, and its weight.
RK4_STAGES = ((0, 0.0, 1 / 6), (1, 0.5, 1 / 3), (1, 0.5, 1 / 3), (2, 1.0, 1 / 6))


def runge_kutta(rate: Callable[[int, Any], Any], y: Any, dt: Any) -> tuple[Any, list[Any]]:
    """One step of RK4, in NumPy or JAX, and the states at which it took its rates."""
    stages: list[Any] = []
    k: list[Any] = []
    for at, ahead, _ in RK4_STAGES:
        stages.append(y + ahead * dt * k[-1] if k else y)
        k.append(rate(at, stages[-1]))
    return y + dt / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3]), stages


@final
class RK4(AbstractStepper):
    """The classical fourth-order Runge-Kutta method."""

    implicit: ClassVar[bool] = False

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        times = (t0, (t0 + t1) / 2, t1)
        y1, _ = runge_kutta(lambda at, y: terms.vf(times[at], y, args), y0, terms.contr(t0, t1))
        return _result(y0, y1)


@final
class BackwardEuler(AbstractStepper):
    """Fully implicit Euler, solved by Newton's method to round-off."""

    def order(self, terms: Any) -> int:
        return 1

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt = terms.contr(t0, t1)
        identity = jnp.eye(len(y0), dtype=y0.dtype)
        # Convergence is quadratic, so an update of this size leaves an error near round-off.
        tolerance = 10 * jnp.finfo(y0.dtype).eps

        def defect(y: Array) -> Array:
            return y - y0 - dt * terms.vf(t1, y, args)

        def newton(function: Callable[[Array], Array], guess: Array) -> Array:
            def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                y, _, count = carry
                slope = identity - dt * _jacobian(terms, t1, y, args)
                update = solve(slope, function(y))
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
        return _result(y0, y1, (y1 - y0) / dt)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return namespace(y0).zeros_like(y0)


@final
class LinearisedBDF2(AbstractStepper):
    """BDF2 with the advecting state extrapolated, so each step is one linear solve.

    Steps may vary. The first one, and any after a jump, is linearised backward Euler.
    """

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return y0, np.zeros((), y0.dtype)

    def moved(self, solver_state: Any, change: Any) -> Any:
        return solver_state[0] + change, solver_state[1]

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt = terms.contr(t0, t1)
        earlier, inverse_last_dt = solver_state
        ratio = jnp.where(made_jump, 0, dt * inverse_last_dt)
        wind = y0 + ratio * (y0 - earlier)
        field, direction = _structured_field(terms)
        if field is None:
            matrix = _jacobian(terms, t1, wind, args)
            rest = terms.vf(t1, wind, args) - matrix @ wind
        else:
            matrix, rest = field.frozen(direction * t1, wind)
        lead = (1 + 2 * ratio) / (1 + ratio) * jnp.eye(len(y0), dtype=y0.dtype)
        history = (1 + ratio) * y0 - ratio**2 / (1 + ratio) * earlier
        y1 = solve(lead - dt * matrix, history + dt * rest)
        return _result(y0, y1, (y0, jnp.asarray(1 / dt, y0.dtype)))


@final
class CrankNicolson(AbstractStepper):
    """The trapezoidal rule, by one Newton step from the extrapolated state: one solve each step."""

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return namespace(y0).zeros_like(y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Step:
        dt = terms.contr(t0, t1)
        guess = y0 + jnp.where(made_jump, 0, dt * solver_state)
        slope = _jacobian(terms, t1, guess, args)
        defect = guess - y0 - dt / 2 * (terms.vf(t0, y0, args) + terms.vf(t1, guess, args))
        y1 = guess - solve(jnp.eye(len(y0), dtype=y0.dtype) - dt / 2 * slope, defect)
        return _result(y0, y1, (y1 - y0) / dt)


_OWN: dict[str, Any] = {
    "rk4": RK4,
    "backward-euler": BackwardEuler,
    "bdf2": LinearisedBDF2,
    "crank-nicolson": CrankNicolson,
}


def as_stepper(stepper: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """A solver from its name, ready for fixed steps and for both modes of differentiation."""
    solver: Any = stepper
    if isinstance(stepper, str):
        kind = _OWN.get(stepper) or getattr(diffrax, stepper, None)
        is_solver = isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)
        try:
            solver = kind() if kind and is_solver else None
        except TypeError:
            solver = None
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"{stepper!r} is not a stepper. Use {', '.join(_OWN)}, or a diffrax solver such as "
            "diffrax.Tsit5()."
        )
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    # By default diffrax takes the root finder's tolerances from an adaptive controller. Its
    # chord method also gives up early, counting on that controller to shorten the step.
    if implicit and not isinstance(solver.root_finder.rtol, float):
        finder: Any = optimistix.Newton(rtol=1e-9, atol=1e-11)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    if not isinstance(solver, AbstractStepper | diffrax.AbstractERK) and not _steps_alike(solver):
        raise InputError(
            f"{type(solver).__name__} cannot step this model: it needs split or stochastic terms, "
            "or the absolute time. Use a one-step solver for one ODE term, such as diffrax.Tsit5()."
        )
    return solver


def _steps_alike(solver: diffrax.AbstractSolver) -> bool:
    """Whether steps that each count time from zero, as ours do, give what `diffeqsolve` gives."""
    if (kind := (type(solver), type(getattr(solver, "solver", None)))) not in _VERDICTS:
        term, y = diffrax.ODETerm(lambda t, y, _: -y * y), jnp.ones(1)
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = diffrax.diffeqsolve(term, solver, 0.0, 0.375, 0.125, y).ys[-1]
                step = eqx.filter_jit(solver.step)
                state = solver.init(term, jnp.zeros(()), jnp.ones(()), y, None)
                for _ in range(3):
                    y, _, _, state, _ = step(
                        term, jnp.zeros(()), jnp.array(0.125), y, None, state, False
                    )
            _VERDICTS[kind] = bool(jnp.allclose(y, expected, rtol=1e-8))
        except (ValueError, TypeError, AttributeError, RuntimeError, AssertionError):
            _VERDICTS[kind] = False
    return _VERDICTS[kind]


def stepper_name(stepper: diffrax.AbstractSolver) -> str:
    names = {kind: name for name, kind in _OWN.items()}
    return names.get(type(stepper), type(stepper).__name__)


def order_of(stepper: diffrax.AbstractSolver) -> int:
    return stepper.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def is_implicit(stepper: diffrax.AbstractSolver) -> bool:
    if isinstance(stepper, AbstractStepper):
        return stepper.implicit
    return isinstance(stepper, diffrax.AbstractImplicitSolver)
