"""Fixed-step methods: classical RK4, backward Euler, linearised BDF2 and Crank-Nicolson.

They do without diffrax, which takes longer to import than a small fit takes. `diffrax_solvers`
turns each into a diffrax solver, and any diffrax solver into a `Stepper`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import Coefficients, Matrix, namespace
from ddvms_jax.dynamics.linear_solve import solve

if TYPE_CHECKING:
    import diffrax

#: The new coefficients, and what the stepper keeps for its next step.
Step = tuple[Float[Array, " r"], Any]

_NEWTON_LIMIT = 20


class Field(Protocol):
    """What a stepper asks of a `VectorField`."""

    def __call__(self, t: Any, a: Coefficients) -> Any: ...

    def jacobian(self, t: Any, a: Coefficients) -> Matrix: ...

    def frozen(self, t: Any, wind: Coefficients) -> tuple[Matrix, Coefficients]: ...


class Stepper(ABC):
    """A step that fails gives NaN. A `plain` stepper calls neither LAPACK nor the host."""

    name: str
    order: int
    implicit = True
    plain = True

    def start(self, field: Field, a: Coefficients) -> Any:
        """What it keeps, before its first step."""
        return None

    @abstractmethod
    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        """From `t`. If the field `jumped` there, the steps before say nothing of this one."""

    def moved(self, kept: Any, change: Coefficients, afresh: Callable[[], Any]) -> Any:
        """What it keeps once the solution has moved by `change`. `afresh()` is a new start."""
        return kept

    @property
    def solver(self) -> "diffrax.AbstractSolver":
        from ddvms_jax.dynamics.diffrax_solvers import solver_named

        return solver_named(self.name)

    @property
    def standard(self) -> bool:
        """Whether its name says all that there is to it."""
        return True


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
@dataclass(frozen=True)
class RK4(Stepper):
    name, order, implicit = "rk4", 4, False

    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        times = (t, t + dt / 2, t + dt)
        return runge_kutta(lambda at, y: field(times[at], y), a, dt)[0], None


@final
@dataclass(frozen=True)
class BackwardEuler(Stepper):
    """It keeps the last rate of change."""

    name, order = "backward-euler", 1

    def start(self, field: Field, a: Coefficients) -> Any:
        return namespace(a).zeros_like(a)

    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        identity = jnp.eye(len(a), dtype=a.dtype)
        # Convergence is quadratic, so an update of this size leaves an error near round-off.
        tolerance = 10 * jnp.finfo(a.dtype).eps

        def defect(y: Array) -> Array:
            return y - a - dt * field(t + dt, y)

        def newton(function: Callable[[Array], Array], guess: Array) -> Array:
            def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                y, _, count = carry
                update = solve(identity - dt * field.jacobian(t + dt, y), function(y))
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
        later = jax.lax.custom_root(defect, a + jnp.where(jumped, 0, dt * kept), newton, tangent)
        return later, (later - a) / dt


@final
@dataclass(frozen=True)
class LinearisedBDF2(Stepper):
    """It keeps the state before, and one over the last step."""

    name, order = "bdf2", 2

    def start(self, field: Field, a: Coefficients) -> Any:
        return a, np.zeros((), a.dtype)

    def moved(self, kept: Any, change: Coefficients, afresh: Callable[[], Any]) -> Any:
        return kept[0] + change, kept[1]

    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        earlier, inverse_last_dt = kept
        ratio = jnp.where(jumped, 0, dt * inverse_last_dt)
        matrix, rest = field.frozen(t + dt, a + ratio * (a - earlier))
        lead = (1 + 2 * ratio) / (1 + ratio) * jnp.eye(len(a), dtype=a.dtype)
        history = (1 + ratio) * a - ratio**2 / (1 + ratio) * earlier
        return solve(lead - dt * matrix, history + dt * rest), (a, jnp.asarray(1 / dt, a.dtype))


@final
@dataclass(frozen=True)
class CrankNicolson(Stepper):
    """It keeps the last rate of change."""

    name, order = "crank-nicolson", 2

    def start(self, field: Field, a: Coefficients) -> Any:
        return namespace(a).zeros_like(a)

    def step(self, field: Field, t: Any, dt: Any, a: Array, kept: Any, jumped: Any) -> Step:
        guess = a + jnp.where(jumped, 0, dt * kept)
        slope = field.jacobian(t + dt, guess)
        defect = guess - a - dt / 2 * (field(t, a) + field(t + dt, guess))
        later = guess - solve(jnp.eye(len(a), dtype=a.dtype) - dt / 2 * slope, defect)
        return later, (later - a) / dt


OWN: dict[str, Stepper] = {
    own.name: own for own in (RK4(), BackwardEuler(), LinearisedBDF2(), CrankNicolson())
}


def as_stepper(stepper: "str | Stepper | diffrax.AbstractSolver") -> Stepper:
    if isinstance(stepper, Stepper):
        return stepper
    if isinstance(stepper, str) and stepper in OWN:
        return OWN[stepper]
    from ddvms_jax.dynamics.diffrax_solvers import stepper_of

    return stepper_of(stepper)
