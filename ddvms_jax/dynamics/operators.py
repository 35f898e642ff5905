"""Quadratic terms, in the layouts that the steppers need."""

from functools import cache, partial
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Batch,
    Coefficients,
    Matrices,
    Matrix,
    Weights,
    namespace,
)
from ddvms_jax.dynamics.formulas import evaluate_each
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Needs, Parameters, Term


@cache
def monomial_pairs(r: int) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs into (1, a): their products are 1, each a_j, and each a_j a_k with j <= k."""
    first, second = np.triu_indices(r + 1)
    return first.astype(np.int32), second.astype(np.int32)


def monomial_count(r: int) -> int:
    return (r + 1) * (r + 2) // 2


@final
class Operators(Term, tag="Operators"):
    """f(a)_i = constant_i + linear_ij a_j + quadratic_ijk a_j a_k, where a_j advects a_k."""

    constant: Float[AnyArray, "*terms r"]
    linear: Float[AnyArray, "*terms r r"]
    quadratic: Float[AnyArray, "*terms r r r"]

    @classmethod
    def zeros(cls, r: int) -> Self:
        return cls(np.zeros(r), np.zeros((r, r)), np.zeros((r, r, r)))

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        r = len(weights)
        first, second = monomial_pairs(r)
        column = np.zeros((r + 1, r + 1), np.int32)
        column[first, second] = column[second, first] = np.arange(len(first))
        share = ((1 + np.eye(r)) / 2).astype(weights.dtype)
        return cls(weights[:, 0], weights[:, 1 : r + 1], weights[:, column[1:, 1:]] * share)

    def weights(self) -> Weights:
        """The coefficient of each monomial in each row."""
        j, k = monomial_pairs(len(self.constant) - 1)
        share = np.where(j == k, 0.5, 1).astype(self.quadratic.dtype)
        products = (self.quadratic[:, j, k] + self.quadratic[:, k, j]) * share
        parts = [self.constant[:, None], self.linear, products]
        return namespace(*parts).hstack(parts)

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.constant + (self.linear + _contract(self.quadratic, a)) @ a

    def __add__(self, other: "Operators") -> "Operators":
        return jax.tree.map(lambda mine, theirs: mine + theirs, self, other)

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        products = (a[:, :, None] * a[:, None, :]).reshape(len(a), -1)
        rows = self.quadratic.reshape(len(self.constant), -1)
        return self.constant + a @ self.linear.T + products @ rows.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        both, r = self.quadratic + self.quadratic.swapaxes(1, 2), a.shape[1]
        return self.linear + (a @ both.reshape(-1, r).T).reshape(len(a), r, r)

    def jacobian(self, a: Coefficients) -> Matrix:
        return SymmetricOperators(self).jacobian(a)

    def advected_by(self, wind: Coefficients) -> Matrix:
        """The matrix that f is, apart from its constant, when the advecting state is frozen."""
        return self.linear + _contract(self.quadratic.swapaxes(1, 2), wind)

    def operators(self, parameters: Parameters = None) -> "Operators":
        return self

    def leading(self, r: int) -> "Operators":
        return Operators(
            self.constant[..., :r], self.linear[..., :r, :r], self.quadratic[..., :r, :r, :r]
        )

    def rotate(self, modes: Modes) -> "Operators":
        quadratic = np.moveaxis(modes.T @ np.asarray(self.quadratic) @ modes, -3, -1) @ modes
        linear = modes.T @ self.linear @ modes
        quadratic = np.ascontiguousarray(np.moveaxis(quadratic, -1, -3))
        return Operators(self.constant @ modes, linear, quadratic)


def _contract(tensor: AnyArray, a: Coefficients) -> Matrix:
    # As one matrix-vector product, which is the operation that XLA compiles best.
    return (tensor.reshape(-1, len(a)) @ a).reshape(len(a), len(a))


@final
class ParametricOperators(Term, tag="ParametricOperators"):
    """The sum over p of mu_p slopes_p(a). The mu are the parameters, or `formulas` in `count`."""

    slopes: Operators
    formulas: tuple[str, ...] = eqx.field(static=True, default=())
    count: int = eqx.field(static=True, default=0)

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.operators(drive.parameters)(a)

    @property
    def needs(self) -> Needs:
        return Needs(parameters=self.count or len(self.slopes.constant))

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return sum(mu[:, None] * part.rates(a) for mu, part in self._each(drive))  # type: ignore[return-value]

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return sum(mu[:, None, None] * part.jacobians(a) for mu, part in self._each(drive))  # type: ignore[return-value]

    def _each(self, drive: Drive) -> list[tuple[AnyArray, Operators]]:
        assert drive.parameters is not None
        parts = map(Operators, self.slopes.constant, self.slopes.linear, self.slopes.quadratic)
        return list(zip(evaluate_each(self.formulas, drive.parameters).T, parts, strict=True))

    def operators(self, parameters: Parameters) -> Operators:
        zero = np.zeros(len(self.slopes.constant))
        values = zero if parameters is None else evaluate_each(self.formulas, parameters)

        def combine(terms: AnyArray) -> AnyArray:
            return (values @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])

        return jax.tree.map(combine, self.slopes)

    def rotate(self, modes: Modes) -> Term:
        return ParametricOperators(self.slopes.rotate(modes), self.formulas, self.count)


@final
class SymmetricOperators(eqx.Module):
    """The same function with a symmetric tensor: it shares one contraction with its Jacobian."""

    terms: Operators

    def __init__(self, operators: Operators) -> None:
        both = operators.quadratic + operators.quadratic.swapaxes(1, 2)
        self.terms = Operators(operators.constant, operators.linear, both / 2)

    def __call__(self, a: Coefficients) -> Coefficients:
        return self.terms(a)

    def jacobian(self, a: Coefficients) -> Matrix:
        return self.terms.linear + 2 * _contract(self.terms.quadratic, a)


@partial(jax.jit, inline=True)  # so that it is traced once, and not for each stage of each loop
def _packed_rate(weights: Weights, a: Coefficients) -> Coefficients:
    # The barrier keeps XLA from computing `a` again for every product.
    padded = jax.lax.optimization_barrier(jnp.concatenate([jnp.ones(1, a.dtype), a]))
    one_each = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    left, right = (
        jax.lax.gather(padded, factor[:, None], one_each, (1,), mode="promise_in_bounds")
        for factor in monomial_pairs(len(a))
    )
    return weights @ (left * right)


@final
class PackedOperators(Term, tag="PackedOperators"):
    """The same function with each product stored once: half the work for explicit steppers."""

    weights: Weights

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return _packed_rate(self.weights, a)

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        first, second = monomial_pairs(a.shape[1])
        padded = namespace(a).hstack([np.ones((len(a), 1), a.dtype), a])
        return (padded[:, first] * padded[:, second]) @ self.weights.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return self.operators(None).jacobians(a)

    def operators(self, parameters: Parameters) -> Operators:
        return Operators.from_weights(self.weights)

    def pack(self, parameters: Parameters) -> Weights:
        return self.weights
