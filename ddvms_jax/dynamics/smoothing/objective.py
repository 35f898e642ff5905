"""The misfit of states x and weights theta together. With F the flow over one interval:

    sum |x_k - y_k|^2  +  span^2 (sum |F(x_k) - x_(k+1)|^2  +  penalty |theta|^2)

F is the model's own stepper. Its derivatives are always RK4's, which are quick, and near enough to
any other stepper's to show the way. The states are eliminated through a block-tridiagonal matrix,
which leaves a small system for theta.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from diffrax import AbstractSolver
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
from ddvms_jax.dynamics.smoothing.flow import Flow, derivatives, flow, stage_drive
from ddvms_jax.dynamics.smoothing.knots import Knots
from ddvms_jax.dynamics.smoothing.other_steppers import cross_intervals
from ddvms_jax.dynamics.term import UNDRIVEN, Batched, Drive
from ddvms_jax.solve.banded import Banded
from ddvms_jax.solve.gauss_newton import gauss_newton
from ddvms_jax.solve.tridiagonal import Tridiagonal

Theta = Float[AnyArray, "r directions"]
Scalar = Float[AnyArray, ""]

#: `span` is raised by this factor at a time, so that each fit starts near its minimum.
RAISE = 5.0
#: Each fit starts near its minimum, so a few steps do.
_MOST_STEPS = 4
#: A whole step that lowers the logarithm of the misfit by less than this is the last.
_SLIGHT = 0.02


class Point(NamedTuple):
    states: Batch
    theta: Theta


class _Weighted(NamedTuple):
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
    stepper: AbstractSolver
    features: Features
    curved: bool

    @classmethod
    def of(
        cls,
        knots: Knots,
        known: VectorField,
        stepper: AbstractSolver,
        features: Features = Features((QUADRATIC,)),  # noqa: B008
        directions: np.ndarray | None = None,
        penalty: float = 0.0,
    ) -> Self:
        """With a span of 1. With no `directions`, only the states are free."""
        packed = np.asarray(known.operators.pack(None))  # type: ignore[union-attr]
        directions = np.empty((0, packed.shape[1])) if directions is None else directions
        products = slice(len(packed) + 1, packed.shape[1])
        curved = packed[:, products].any() or directions[:, products].any()
        arrays = placed((knots, known, packed, directions, np.array(float(penalty)), np.array(1.0)))
        return cls(*arrays, stepper, features, bool(curved))  # type: ignore[call-arg]

    def with_span(self, span: float) -> Self:
        return self._replace(span=placed(np.array(float(span))))

    @property
    def is_least_squares(self) -> bool:
        """Whether the defects are linear in all that is free, and their derivatives exact."""
        fixed = not len(self.directions) and self.knots.stepper_grid is None
        return fixed and not (self.curved or self.known.others)

    def weights(self, theta: Theta) -> Weights:
        return theta @ self.directions

    def at(self, point: Point) -> "Iterate":
        return self._at(placed(point))

    def _at(self, point: Point) -> "Iterate":
        knots, crossing = self.knots, None
        if knots.stepper_grid is not None:
            fitted = self.features.terms(self.weights(point.theta)).values()
            field, starts = (
                replace(self.known, others=(*self.known.others, *fitted)),
                point.states[:-1],
            )
            crossing = placed(
                cross_intervals(self.stepper, field, starts, knots.live, knots.stepper_grid)
            )
        with np.errstate(all="ignore"):
            residuals, misfit = _evaluate(self, point, crossing)
        value = float(misfit) if np.isfinite(misfit) else np.inf
        return Iterate(self, residuals, value, cache(partial(_whole_step, self, residuals, value)))

    def minimise(self, point: Point) -> "Iterate":
        """Take Gauss-Newton steps from `point` until they gain little."""
        best, steps, halvings = self.at(point), 0, 0
        most_steps = 1 if self.is_least_squares else _MOST_STEPS
        for trial in gauss_newton(self._at, best):
            if not trial.value < best.value:
                if self.is_least_squares:  # it was at the minimum, to round-off
                    break
                halvings += 1
                continue
            settled = _is_settled(point, best.value, trial.value, halvings)
            best, steps, halvings = trial, steps + 1, 0
            if settled or steps == most_steps:
                break
        return best


def _is_settled(point: Point, before: float, after: float, halvings: int) -> bool:
    """Whether to end at a step that lowered the misfit after it was halved so often."""
    gain = math.log(before / after) if after else math.inf
    if halvings == 0:
        return gain < _SLIGHT
    # Halved once, a step may gain little because it still went past the minimum. Halved more often,
    # it crawls along a curved valley, and must beat what the weights would gain by chance.
    return halvings > 1 and gain < max(math.log1p(point.theta.size / point.states.size), _SLIGHT)


class Iterate(NamedTuple):
    """The misfit at a point. `whole_step` finds the Gauss-Newton step from there, once."""

    objective: Objective
    residuals: _Residuals
    value: float
    whole_step: Callable[[], Point | None]

    @property
    def point(self) -> Point:
        return self.residuals.point

    def step(self, share: float) -> Point | None:
        whole = self.whole_step()
        return whole and Point(share * whole.states, share * whole.theta)

    def deviance(self) -> float:
        """Minus twice the log likelihood of the data under this span, up to a constant."""
        count = float(self.objective.knots.live.sum()) * self.point.states.shape[1]
        try:
            with np.errstate(all="ignore"):
                spread = float(_log_determinant(self.objective, self.residuals))
        except np.linalg.LinAlgError:
            return np.inf
        return count * np.log(self.value + np.finfo(float).tiny) + spread


def _whole_step(objective: Objective, residuals: _Residuals, value: float) -> Point | None:
    try:
        with np.errstate(all="ignore"):
            return _newton(objective, residuals) if 0 < value < np.inf else None
    except np.linalg.LinAlgError:  # JAX gives NaN, which no step of any length improves on
        return None


@compiled
def _evaluate(
    objective: Objective, point: Point, crossing: tuple[Batch, Batch] | None
) -> tuple[_Residuals, Scalar]:
    knots, features = objective.knots, objective.features
    first, *rest = features.split(objective.weights(point.theta))
    packed = objective.packed + first
    terms: list[Batched] = [
        _Weighted(QUADRATIC, packed)
        if objective.curved
        else _Affine(packed[:, 0], packed[:, 1 : len(packed) + 1]),
        *map(_Weighted, features.blocks[1:], rest),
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
