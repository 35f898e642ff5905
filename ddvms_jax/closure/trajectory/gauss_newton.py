"""Gauss-Newton on hidden states x and weights together. With F the flow over one interval:

    sum |x_k - y_k|^2  +  memory^2 (sum |F(x_k) - x_(k+1)|^2  +  penalty |theta|^2)

The states are eliminated through a block-tridiagonal matrix, which leaves a small system for theta.
"""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.trajectory.flow import Flow, derivatives, flow, stage_drive
from ddvms_jax.closure.trajectory.knots import Knots
from ddvms_jax.closure.trajectory.tridiagonal import Tridiagonal
from ddvms_jax.dynamics.arrays import (
    AnyArray,
    Batch,
    Matrices,
    Weights,
    compiled,
    namespace,
    on_host,
    placed,
)
from ddvms_jax.dynamics.features import Features, Weighted
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import Term

Theta = Float[AnyArray, "r directions"]
Scalar = Float[AnyArray, ""]

_HALVINGS = 6


class Point(NamedTuple):
    states: Batch
    theta: Theta


class _Evaluated(NamedTuple):
    point: Point
    terms: list[Term]
    path: Flow
    defects: Batch
    value: Any


@final
class Objective(eqx.Module):
    """The model is the known terms plus theta @ directions @ `features`.

    The known quadratic terms are summed in `packed`, whose first features are those of `block`.
    """

    knots: Knots
    packed: Weights
    others: list[Term]
    directions: Float[AnyArray, "directions features"]
    penalty: Scalar
    memory: Scalar
    features: Features = eqx.field(static=True)
    block: Monomials = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        knots: Knots,
        known: Model,
        features: Features,
        directions: np.ndarray,
        penalty: float = 0.0,
    ) -> Self:
        """With a memory of 1."""
        terms = on_host(known).terms
        first, *rest = (term for term in terms if isinstance(term, Operators))
        packed, others = (
            sum(rest, first).weights(),
            [x for x in terms if not isinstance(x, Operators)],
        )
        products = slice(len(packed) + 1, packed.shape[1])
        curved = packed[:, products].any() or directions[:, products].any()
        arrays = placed(
            (knots, packed, others, directions, np.array(float(penalty)), np.array(1.0))
        )
        return cls(*arrays, features, QUADRATIC if curved else Monomials(0, 1))  # type: ignore[call-arg]

    def remembering(self, memory: float) -> Self:
        return eqx.tree_at(lambda own: own.memory, self, placed(np.array(float(memory))))

    def weights(self, theta: Theta) -> Weights:
        return theta @ self.directions

    def value(self, point: Point) -> float:
        return self._evaluated(point).value

    def minimise(self, point: Point, iterations: int, enough: float = 0.02) -> Point:
        """Stops early once an iteration gains less than the fraction `enough`."""
        now = self._evaluated(point)
        for _ in range(iterations):
            if not 0 < now.value < np.inf or (change := self._change(now)) is None:
                break
            for halvings in range(_HALVINGS):
                moved = (x + 0.5**halvings * dx for x, dx in zip(now.point, change, strict=True))
                if (trial := self._evaluated(Point(*moved))).value < now.value:
                    break
            else:
                break
            now, settled = trial, halvings == 0 and trial.value > (1 - enough) * now.value
            if settled:
                break
        return now.point

    def surprise(self, point: Point) -> float:
        """Minus twice the log likelihood of the data under this `memory`, up to a constant."""
        now = self._evaluated(point)
        count = float(self.knots.live.sum()) * point.states.shape[1]
        spread = float(_log_determinant(self, now._replace(value=None)))
        return count * np.log(now.value + np.finfo(float).tiny) + spread

    def _evaluated(self, point: Point) -> _Evaluated:
        with np.errstate(all="ignore"):
            now = _evaluate(self, placed(point))
        return now._replace(value=value if np.isfinite(value := float(now.value)) else np.inf)

    def _change(self, now: _Evaluated) -> Point | None:
        try:
            with np.errstate(all="ignore"):
                return _newton(self, now._replace(value=None))
        except np.linalg.LinAlgError:  # JAX gives NaN, which no step of any length improves on
            return None


@compiled
def _evaluate(objective: Objective, point: Point) -> _Evaluated:
    knots, block, features = objective.knots, objective.block, objective.features
    first, *rest = features.split(objective.weights(point.theta))
    quadratic = (objective.packed + first)[:, : len(block.degrees(len(first)))]
    terms = [
        Weighted(block, quadratic),
        *map(Weighted, features.blocks[1:], rest),
        *objective.others,
    ]
    path = flow(terms, point.states[:-1], knots)
    defects = (path.end - point.states[1:]) * knots.live[:, None]
    model = (defects**2).sum() + objective.penalty * (point.theta**2).sum()
    value = ((point.states - knots.observed) ** 2).sum() + objective.memory**2 * model
    return _Evaluated(point, terms, path, defects, value)


def _matrix(objective: Objective, slopes: Matrices) -> Tridiagonal:
    """B B' + I / memory^2, where row k of B is the derivative of the k-th defect by x."""
    live, identity = objective.knots.live[:, None, None], np.eye(slopes.shape[1])
    slopes = live * slopes
    diagonal = slopes @ slopes.mT + (live / objective.memory**2 + 1) * identity
    return Tridiagonal(diagonal, -slopes[1:] * live[:-1])


@compiled
def _log_determinant(objective: Objective, now: _Evaluated) -> Scalar:
    return _matrix(
        objective, derivatives(now.terms, now.path, objective.knots)[0]
    ).log_determinant()


@compiled
def _newton(objective: Objective, now: _Evaluated) -> Point:
    (states, theta), xp, knots = now.point, namespace(now.point.states), objective.knots
    (intervals, r), live = now.defects.shape, knots.live[:, None]
    slopes, by_rates = derivatives(now.terms, now.path, knots)
    misses, matrix = states - knots.observed, _matrix(objective, slopes)
    # The defects, to first order, if the states were put back on the data.
    rest = now.defects - live * ((slopes @ misses[:-1, :, None])[..., 0] - misses[1:])
    step = theta.ravel()
    if theta.size:
        values = objective.features(now.path.stages.reshape(-1, r), stage_drive(knots))
        values = (values @ objective.directions.T).reshape(by_rates.shape[-1], intervals, -1)
        by_theta = by_rates.reshape(intervals, r * r, -1) @ values.swapaxes(0, 1)
        by_theta = by_theta.reshape(intervals, r, -1)
        penalty, hessian = objective.penalty * objective.memory**2, matrix.gram(by_theta)
        slope = matrix.solve(rest[..., None]).ravel() @ by_theta.reshape(-1, theta.size)
        # The last term keeps round-off from choosing what the data leaves open.
        hessian += xp.diag(penalty + 1e-13 * xp.diag(hessian))
        step = -xp.linalg.solve(hessian, slope + penalty * theta.ravel())
        rest = rest + by_theta @ step
    pulls = matrix.solve(rest[..., None])[..., 0] * live
    zero = 0 * pulls[:1]
    forward = xp.concatenate([(slopes.mT @ pulls[..., None])[..., 0], zero])
    return Point(xp.concatenate([zero, pulls]) - forward - misses, step.reshape(theta.shape))
