"""Find the diffrax solver that `stepper=` asks for, and say what kind of solver it is."""

import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix

from ddvms_jax.dynamics.solvers import (
    RK4,
    AbstractPlainSolver,
    BackwardEuler,
    CrankNicolson,
    LinearisedBDF2,
)
from ddvms_jax.errors import InputError

#: Our solvers, by the names that options and files use. diffrax's go by the names of their classes.
SOLVERS: dict[str, type[AbstractPlainSolver]] = {
    "rk4": RK4,
    "backward-euler": BackwardEuler,
    "bdf2": LinearisedBDF2,
    "crank-nicolson": CrankNicolson,
}
#: From this order on, a step that follows the data leaves far less error than any closure.
HIGH_ORDER = 3

_DECAY = diffrax.ODETerm(lambda t, y, args: -y * y)
_VERDICTS: dict[Any, bool] = {}


def as_stepper(asked: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """A solver or its name, made ready for fixed steps and for both modes of differentiation."""
    solver = _make_solver(asked) if isinstance(asked, str) else asked
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"{asked!r} is not a stepper. Use {', '.join(SOLVERS)}, or a diffrax solver such as "
            "diffrax.Tsit5()."
        )
    if is_plain(solver):
        return solver
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    # By default diffrax takes the root finder's tolerances from an adaptive controller. Its
    # chord method also gives up early, counting on that controller to shorten the step.
    if isinstance(solver, diffrax.AbstractImplicitSolver) and not isinstance(
        solver.root_finder.rtol, float
    ):
        finder: Any = optimistix.Newton(rtol=1e-9, atol=1e-11)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    if not isinstance(solver, diffrax.AbstractERK) and not _steps_alike(solver):
        raise InputError(
            f"{type(solver).__name__} cannot step this model: it needs split or stochastic terms, "
            "or the absolute time. Use a one-step solver for one ODE term, such as diffrax.Tsit5()."
        )
    return solver


def name_of(stepper: diffrax.AbstractSolver) -> str:
    names = {kind: name for name, kind in SOLVERS.items()}
    return names.get(type(stepper), type(stepper).__name__)  # type: ignore[arg-type]


def order_of(stepper: diffrax.AbstractSolver) -> int:
    return stepper.order(_DECAY) or 1


def is_plain(stepper: diffrax.AbstractSolver) -> bool:
    """Whether it is one of ours, which call neither LAPACK nor the host."""
    return type(stepper) in SOLVERS.values()


def is_implicit(stepper: diffrax.AbstractSolver) -> bool:
    if is_plain(stepper):
        return not isinstance(stepper, RK4)
    return isinstance(stepper, diffrax.AbstractImplicitSolver)


def has_default_settings(stepper: diffrax.AbstractSolver) -> bool:
    """Whether its name says all that there is to it."""
    try:
        return bool(eqx.tree_equal(stepper, as_stepper(name_of(stepper))))
    except InputError:
        return False


def _make_solver(name: str) -> Any:
    """None if no solver has that name, or if it needs arguments."""
    kind = SOLVERS.get(name) or getattr(diffrax, name, None)
    if not (isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)):
        return None
    try:
        return kind()
    except TypeError:
        return None


def _steps_alike(solver: diffrax.AbstractSolver) -> bool:
    """Whether steps that each count time from zero, as ours do, give what `diffeqsolve` gives."""
    if (kind := (type(solver), type(getattr(solver, "solver", None)))) not in _VERDICTS:
        y = jnp.ones(1)
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = diffrax.diffeqsolve(_DECAY, solver, 0.0, 0.375, 0.125, y).ys[-1]
                step = eqx.filter_jit(solver.step)
                state = solver.init(_DECAY, jnp.zeros(()), jnp.ones(()), y, None)
                for _ in range(3):
                    y, _, _, state, _ = step(
                        _DECAY, jnp.zeros(()), jnp.array(0.125), y, None, state, False
                    )
            _VERDICTS[kind] = bool(jnp.allclose(y, expected, rtol=1e-8))
        except (ValueError, TypeError, AttributeError, RuntimeError, AssertionError):
            _VERDICTS[kind] = False
    return _VERDICTS[kind]
