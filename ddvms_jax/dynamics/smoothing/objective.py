"""The misfit of states x and weights theta together. With F the flow over one interval:

    sum |x_k - y_k|^2  +  span^2 (sum |F(x_k) - x_(k+1)|^2  +  penalty |theta|^2)

F is the model's own stepper. Its derivatives are always RK4's, which are quick, and near enough to
any other stepper's to show the way. The states are eliminated through a block-tridiagonal matrix,
which leaves a small system for theta.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Batch,
    Coefficients,
    Matrices,
    Matrix,
    Weights,
    compiled,
    namespace,
    placed,
)
from ddvms_jax.dynamics.features import Block, Features
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.smoothing.banded import Banded
from ddvms_jax.dynamics.smoothing.flow import Flow, derivatives, flow, stage_drive
from ddvms_jax.dynamics.smoothing.knots import Knots
from ddvms_jax.dynamics.smoothing.other_steppers import stepped
from ddvms_jax.dynamics.smoothing.stopping import Stopping
from ddvms_jax.dynamics.smoothing.tridiagonal import Tridiagonal
from ddvms_jax.dynamics.steppers import Stepper
from ddvms_jax.dynamics.term import UNDRIVEN, Batched, Drive
from ddvms_jax.solve.gauss_newton import gauss_newton
from ddvms_jax.threads import unlocked_property

Theta = Float[AnyArray, "r directions"]
Scalar = Float[AnyArray, ""]

#: `span` is raised by this factor at a time, so that each fit starts near its minimum.
RAISE = 5.0


class Point(NamedTuple):
    states: Batch
    theta: Theta


class _Trial(NamedTuple):
    """Like the term `Weighted`, which takes longer to make than a small model's flow takes."""

    block: Block
    weights: Weights

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return self.block(a, drive) @ self.weights.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return self.block.jacobians(self.weights, a, drive)


class _Affine(NamedTuple):
    constant: Coefficients
    linear: Matrix

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return a @ self.linear.T + self.constant

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return namespace(a).broadcast_to(self.linear, (len(a), *self.linear.shape))


class _Residuals(NamedTuple):
    point: Point
    terms: list[Batched]
    path: Flow
    defects: Batch


class Objective(NamedTuple):
    """The model is the known terms plus theta @ directions @ `features`.

    The quadratic terms of `known` are also in `packed`. Unless the model is `curved`, the
    products among them are all zero, and stay so.
    """

    knots: Knots
    known: VectorField
    packed: Weights
    directions: Float[AnyArray, "directions features"]
    penalty: Scalar
    span: Scalar
    stepper: Stepper
    features: Features
    curved: bool

    @classmethod
    def of(
        cls,
        knots: Knots,
        known: VectorField,
        stepper: Stepper,
        features: Features = Features((QUADRATIC,)),  # noqa: B008
        directions: np.ndarray | None = None,
        penalty: float = 0.0,
    ) -> Self:
        """With a span of 1. With no `directions`, only the states are free."""
        packed = np.asarray(known.operators.packed(None))  # type: ignore[union-attr]
        directions = np.empty((0, packed.shape[1])) if directions is None else directions
        products = slice(len(packed) + 1, packed.shape[1])
        curved = packed[:, products].any() or directions[:, products].any()
        arrays = placed((knots, known, packed, directions, np.array(float(penalty)), np.array(1.0)))
        return cls(*arrays, stepper, features, bool(curved))  # type: ignore[call-arg]

    def spanning(self, span: float) -> Self:
        return self._replace(span=placed(np.array(float(span))))

    @property
    def is_least_squares(self) -> bool:
        """Whether the defects are linear in all that is free, and their derivatives exact."""
        fixed = not len(self.directions) and self.knots.stepper_grid is None
        return fixed and not (self.curved or self.known.others)

    def weights(self, theta: Theta) -> Weights:
        return theta @ self.directions

    def at(self, point: Point) -> "Evaluated":
        return self._at(placed(point))

    def _at(self, point: Point) -> "Evaluated":
        knots, crossing = self.knots, None
        if knots.stepper_grid is not None:
            fitted = self.features.terms(self.weights(point.theta)).values()
            field, starts = (
                replace(self.known, others=(*self.known.others, *fitted)),
                point.states[:-1],
            )
            crossing = placed(stepped(self.stepper, field, starts, knots.live, knots.stepper_grid))
        with np.errstate(all="ignore"):
            residuals, value = _evaluate(self, point, crossing)
        return Evaluated(self, residuals, float(value) if np.isfinite(value) else np.inf)

    def minimise(self, point: Point) -> "Evaluated":
        best, halvings = self.at(point), 0
        if self.is_least_squares:
            return min(best, next(gauss_newton(self._at, best), best), key=lambda x: x.value)
        stopping = Stopping(point.theta.size, point.states.size)
        for trial in gauss_newton(self._at, best):
            if not trial.value < best.value:
                halvings += 1
                continue
            before, best = best, trial
            if stopping.is_last(before.value, best.value, halvings):
                break
            halvings = 0
        return best


@dataclass(frozen=True, eq=False)
class Evaluated:
    objective: Objective
    residuals: _Residuals
    value: float

    @property
    def point(self) -> Point:
        return self.residuals.point

    def step(self, share: float) -> Point | None:
        whole = self._whole_step
        return whole and Point(share * whole.states, share * whole.theta)

    @unlocked_property
    def _whole_step(self) -> Point | None:
        try:
            with np.errstate(all="ignore"):
                return _newton(self.objective, self.residuals) if 0 < self.value < np.inf else None
        except np.linalg.LinAlgError:  # JAX gives NaN, which no step of any length improves on
            return None

    def deviance(self) -> float:
        """Minus twice the log likelihood of the data under this span, up to a constant."""
        count = float(self.objective.knots.live.sum()) * self.point.states.shape[1]
        try:
            with np.errstate(all="ignore"):
                spread = float(_log_determinant(self.objective, self.residuals))
        except np.linalg.LinAlgError:
            return np.inf
        return count * np.log(self.value + np.finfo(float).tiny) + spread


@compiled
def _evaluate(
    objective: Objective, point: Point, crossing: tuple[Batch, Batch] | None
) -> tuple[_Residuals, Scalar]:
    knots, features = objective.knots, objective.features
    first, *rest = features.split(objective.weights(point.theta))
    packed = objective.packed + first
    terms: list[Batched] = [
        _Trial(QUADRATIC, packed)
        if objective.curved
        else _Affine(packed[:, 0], packed[:, 1 : len(packed) + 1]),
        *map(_Trial, features.blocks[1:], rest),
        *objective.known.others,
    ]
    path = flow(terms, point.states[:-1], knots.grid)
    ends = path.end
    if crossing is not None:
        # The stepper started a little way off, and RK4 says what difference that made.
        ends = crossing[1] + (ends - flow(terms, crossing[0], knots.grid).end)
    defects = (ends - point.states[1:]) * knots.live[:, None]
    model = (defects**2).sum() + objective.penalty * (point.theta**2).sum()
    value = ((point.states - knots.observed) ** 2).sum() + objective.span**2 * model
    return _Residuals(point, terms, path, defects), value


def _matrix(objective: Objective, slopes: Matrices) -> Any:
    """B B' + I / span^2, where row k of B is the derivative of the k-th defect by x."""
    live, identity = objective.knots.live[:, None, None], np.eye(slopes.shape[1])
    slopes = live * slopes
    # NumPy takes longer over a small matrix's product with itself than with a copy.
    diagonal = slopes @ slopes.mT.copy() + (live / objective.span**2 + 1) * identity
    return (Banded if namespace(diagonal) is np else Tridiagonal)(diagonal, -slopes[1:] * live[:-1])


@compiled
def _log_determinant(objective: Objective, now: _Residuals) -> Scalar:
    return _matrix(
        objective, derivatives(now.terms, now.path, objective.knots.grid)[0]
    ).log_determinant()


@compiled
def _newton(objective: Objective, now: _Residuals) -> Point:
    (states, theta), xp, knots = now.point, namespace(now.point.states), objective.knots
    (intervals, r), live = now.defects.shape, knots.live[:, None]
    slopes, by_rates = derivatives(now.terms, now.path, knots.grid)
    misses, matrix = states - knots.observed, _matrix(objective, slopes)
    # The defects, to first order, if the states were put back on the data.
    rest = now.defects - live * ((slopes @ misses[:-1, :, None])[..., 0] - misses[1:])
    step, rest = theta.ravel(), matrix.forward(rest)
    if theta.size:
        values = objective.features(now.path.stages.reshape(-1, r), stage_drive(knots.grid))
        values = (values @ objective.directions.T).reshape(len(by_rates), intervals, -1)
        by_theta = by_rates.reshape(-1, intervals, r * r).transpose(1, 2, 0) @ values.swapaxes(0, 1)
        by_theta = matrix.forward_each(by_theta.reshape(intervals, r, -1))
        hessian, penalty = by_theta.T @ by_theta, objective.penalty * objective.span**2
        # The last term keeps round-off from choosing what the data leaves open.
        hessian += xp.diag(penalty + 1e-13 * xp.diag(hessian))
        step = -xp.linalg.solve(hessian, rest @ by_theta + penalty * theta.ravel())
        rest = rest + by_theta @ step
    pulls = matrix.backward(rest) * live
    zero = 0 * pulls[:1]
    forward = xp.concatenate([(slopes.mT @ pulls[..., None])[..., 0], zero])
    return Point(xp.concatenate([zero, pulls]) - forward - misses, step.reshape(theta.shape))
