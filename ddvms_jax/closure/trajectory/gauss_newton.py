"""Gauss-Newton on hidden states x and weights together. With F the flow over one interval:

    sum |x_k - y_k|^2  +  memory^2 (sum |F(x_k) - x_(k+1)|^2  +  penalty |theta|^2)

The states are eliminated through a block-tridiagonal matrix, which leaves a small system for theta.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.trajectory.flow import Flow, derivatives, flow, stage_drive
from ddvms_jax.closure.trajectory.knots import Knots
from ddvms_jax.closure.trajectory.tridiagonal import Tridiagonal
from ddvms_jax.dynamics.arrays import AnyArray, Batch, Matrices, Weights, namespace
from ddvms_jax.dynamics.features import Features, Weighted
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import Term

Theta = Float[AnyArray, "r directions"]

_HALVINGS = 6


class Point(NamedTuple):
    states: Batch
    theta: Theta


class _Evaluated(NamedTuple):
    point: Point
    terms: list[Term]
    path: Flow
    defects: Batch
    value: float


@dataclass(frozen=True, eq=False)
class Objective:
    """The model is `known` plus theta @ directions @ `features`."""

    knots: Knots
    known: Model
    features: Features
    directions: Float[AnyArray, "directions features"]
    penalty: float
    memory: float

    def weights(self, theta: Theta) -> Weights:
        return theta @ self.directions

    def value(self, point: Point) -> float:
        return self._evaluate(point).value

    def minimise(self, point: Point, iterations: int, enough: float = 0.02) -> Point:
        """Stops early once an iteration gains less than the fraction `enough`."""
        now = self._evaluate(point)
        for _ in range(iterations):
            if not 0 < now.value < np.inf or (change := self._newton(now)) is None:
                break
            for halvings in range(_HALVINGS):
                moved = (x + 0.5**halvings * dx for x, dx in zip(now.point, change, strict=True))
                if (trial := self._evaluate(Point(*moved))).value < now.value:
                    break
            else:
                break
            now, settled = trial, halvings == 0 and trial.value > (1 - enough) * now.value
            if settled:
                break
        return now.point

    def surprise(self, point: Point) -> float:
        """Minus twice the log likelihood of the data under this `memory`, up to a constant."""
        now = self._evaluate(point)
        matrix = self._matrix(derivatives(now.terms, now.path, self.knots)[0])
        count = float(self.knots.live.sum()) * point.states.shape[1]
        return count * np.log(now.value + np.finfo(float).tiny) + matrix.log_determinant()

    def _evaluate(self, point: Point) -> _Evaluated:
        terms = self._terms(point.theta)
        with np.errstate(all="ignore"):
            path = flow(terms, point.states[:-1], self.knots)
            defects = (path.end - point.states[1:]) * self.knots.live[:, None]
            model = (defects**2).sum() + self.penalty * (point.theta**2).sum()
            value = float(
                ((point.states - self.knots.observed) ** 2).sum() + self.memory**2 * model
            )
        return _Evaluated(point, terms, path, defects, value if np.isfinite(value) else np.inf)

    def _terms(self, theta: Theta) -> list[Term]:
        """The quadratic terms are summed, and a linear model's products are left out."""
        (packed, others), (first, *rest) = self._fixed, self.features.split(self.weights(theta))
        quadratic = Weighted(
            self._block, (packed + first)[:, : len(self._block.degrees(len(theta)))]
        )
        return [quadratic, *map(Weighted, self.features.blocks[1:], rest), *others]

    @cached_property
    def _fixed(self) -> tuple[Weights, list[Term]]:
        first, *rest = (term for term in self.known.terms if isinstance(term, Operators))
        others = [term for term in self.known.terms if not isinstance(term, Operators)]
        return sum(rest, first).weights(), others

    @cached_property
    def _block(self) -> Monomials:
        packed = self._fixed[0]
        products = slice(len(packed) + 1, packed.shape[1])
        return (
            QUADRATIC
            if packed[:, products].any() or self.directions[:, products].any()
            else Monomials(0, 1)
        )

    def _matrix(self, slopes: Matrices) -> Tridiagonal:
        """B B' + I / memory^2, where row k of B is the derivative of the k-th defect by x."""
        live, identity = self.knots.live[:, None, None], np.eye(slopes.shape[1])
        slopes = live * slopes
        diagonal = slopes @ slopes.mT + (live / self.memory**2 + 1) * identity
        return Tridiagonal(diagonal, -slopes[1:] * live[:-1])

    def _newton(self, now: _Evaluated) -> Point | None:
        (states, theta), xp = now.point, namespace(now.point.states)
        (intervals, r), live = now.defects.shape, self.knots.live[:, None]
        with np.errstate(all="ignore"):
            slopes, by_rates = derivatives(now.terms, now.path, self.knots)
            misses = states - self.knots.observed
            # The defects, to first order, if the states were put back on the data.
            rest = now.defects - live * ((slopes @ misses[:-1, :, None])[..., 0] - misses[1:])
            values = self.features(now.path.stages.reshape(-1, r), stage_drive(self.knots))
            values = (values @ self.directions.T).reshape(by_rates.shape[-1], intervals, -1)
            by_theta = by_rates.reshape(intervals, r * r, -1) @ values.swapaxes(0, 1)
            by_theta = by_theta.reshape(intervals, r, -1)
            try:
                matrix = self._matrix(slopes)
                step = self._theta_step(matrix, by_theta, rest, theta)
            except np.linalg.LinAlgError:
                return None
            pulls = matrix.solve((rest + by_theta @ step)[..., None])[..., 0] * live
            zero = 0 * pulls[:1]
            forward = xp.concatenate([(slopes.mT @ pulls[..., None])[..., 0], zero])
        return Point(xp.concatenate([zero, pulls]) - forward - misses, step.reshape(theta.shape))

    def _theta_step(
        self, matrix: Tridiagonal, by_theta: AnyArray, rest: Batch, theta: Theta
    ) -> Float[AnyArray, " parameters"]:
        xp, flat = namespace(rest), theta.ravel()
        if len(flat) == 0:
            return flat
        penalty, pulls = self.penalty * self.memory**2, matrix.solve(rest[..., None])
        hessian = matrix.gram(by_theta)
        slope = pulls.ravel() @ by_theta.reshape(-1, len(flat)) + penalty * flat
        # The last term keeps round-off from choosing what the data leaves open.
        hessian += xp.diag(penalty + 1e-13 * xp.diag(hessian))
        return -xp.linalg.solve(hessian, slope)
