"""Our steppers as diffrax solvers, diffrax's solvers as steppers, and its adaptive steps."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Coefficients, Matrix
from ddvms_jax.dynamics import steppers
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.steppers import Field, Step, Stepper
from ddvms_jax.errors import InputError

_ADAPTIVE_MAX_STEPS = 2**17
_VERDICTS: dict[Any, bool] = {}


@dataclass(frozen=True)
class _Differentiated:
    """Any function of time and state as a `Field`."""

    rate: Callable[[Any, Coefficients], Any]

    def __call__(self, t: Any, a: Coefficients) -> Any:
        return self.rate(t, a)

    def jacobian(self, t: Any, a: Coefficients) -> Matrix:
        return jax.jacfwd(self.rate, 1)(t, a)

    def frozen(self, t: Any, wind: Coefficients) -> tuple[Matrix, Coefficients]:
        matrix = self.jacobian(t, wind)
        return matrix, self.rate(t, wind) - matrix @ wind


def _direction(terms: Any) -> Any:
    """To go back in time, diffrax counts it negated."""
    return getattr(terms, "direction", 1)


def _field(terms: Any, args: Any) -> Field:
    field = getattr(getattr(terms, "term", terms), "vector_field", None)
    if isinstance(field, VectorField):
        return field
    return _Differentiated(lambda t, a: terms.vf(_direction(terms) * t, a, args))


class _OwnSolver(diffrax.AbstractSolver):
    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    stepper: ClassVar[Stepper]

    def order(self, terms: Any) -> int:
        return self.stepper.order

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.stepper.start(_field(terms, args), y0)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, None, dict[str, Array], Any, Any]:
        t, dt = _direction(terms) * t0, terms.contr(t0, t1)
        y1, kept = self.stepper.step(_field(terms, args), t, dt, y0, solver_state, made_jump)
        return y1, None, {"y0": y0, "y1": y1}, kept, diffrax.RESULTS.successful


@final
class RK4(_OwnSolver):
    """The classical fourth-order Runge-Kutta method."""

    stepper: ClassVar[Stepper] = steppers.RK4()


@final
class BackwardEuler(_OwnSolver):
    """Fully implicit Euler, solved by Newton's method to round-off."""

    stepper: ClassVar[Stepper] = steppers.BackwardEuler()


@final
class LinearisedBDF2(_OwnSolver):
    """BDF2 with the advecting state extrapolated, so each step is one linear solve.

    Steps may vary. The first one, and any after a jump, is linearised backward Euler.
    """

    stepper: ClassVar[Stepper] = steppers.LinearisedBDF2()


@final
class CrankNicolson(_OwnSolver):
    """The trapezoidal rule, by one Newton step from the extrapolated state: one solve each step."""

    stepper: ClassVar[Stepper] = steppers.CrankNicolson()


_OWN: dict[str, Any] = {
    kind.stepper.name: kind for kind in (RK4, BackwardEuler, LinearisedBDF2, CrankNicolson)
}


def _term(field: Field) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, a, _: field(t, a))


@final
@dataclass(frozen=True)
class DiffraxStepper(Stepper):
    given: diffrax.AbstractSolver
    name: str
    order: int
    implicit: bool
    plain = False

    def start(self, field: Field, a: Coefficients) -> Any:
        zero = np.zeros((), a.dtype)
        return self.given.init(_term(field), zero, zero + 1, a, None)

    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        a, _, _, kept, result = self.given.step(_term(field), t, t + dt, a, None, kept, jumped)
        return jnp.where(diffrax.is_successful(result), a, jnp.nan), kept

    def moved(self, kept: Any, change: Coefficients, afresh: Callable[[], Any]) -> Any:
        return afresh()

    @property
    def solver(self) -> diffrax.AbstractSolver:
        return self.given

    @property
    def standard(self) -> bool:
        try:
            return bool(eqx.tree_equal(self.given, stepper_of(self.name).solver))
        except InputError:
            return False


def solver_named(name: str) -> Any:
    """None if no solver has that name, or if it needs arguments."""
    kind = _OWN.get(name) or getattr(diffrax, name, None)
    try:
        return (
            kind() if isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver) else None
        )
    except TypeError:
        return None


def stepper_of(asked: Any) -> Stepper:
    """A solver or its name, made ready for fixed steps and for both modes of differentiation."""
    solver = solver_named(asked) if isinstance(asked, str) else asked
    if isinstance(solver, _OwnSolver):
        return solver.stepper
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"{asked!r} is not a stepper. Use {', '.join(_OWN)}, or a diffrax solver such as "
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
    if not isinstance(solver, diffrax.AbstractERK) and not _steps_alike(solver):
        raise InputError(
            f"{type(solver).__name__} cannot step this model: it needs split or stochastic terms, "
            "or the absolute time. Use a one-step solver for one ODE term, such as diffrax.Tsit5()."
        )
    order = solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
    return DiffraxStepper(solver, type(solver).__name__, order, implicit)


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


@eqx.filter_jit
def adaptive_steps(
    solver: diffrax.AbstractSolver,
    field: VectorField,
    a0: Coefficients,
    times: Float[AnyArray, " times"],
    controller: diffrax.AbstractStepSizeController,
    max_steps: int | None,
) -> Float[Array, "times r"]:
    """Times that a failed solve never reached hold inf."""
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError("Adaptive steps need an error estimate. Fit with stepper='Tsit5'.")
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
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
