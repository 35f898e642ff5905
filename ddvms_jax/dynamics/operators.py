"""Quadratic right-hand sides, in the layouts that the steppers need."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Operators are built with NumPy, where no compilation is needed, and then traced by JAX.
AnyArray = Array | np.ndarray
Coefficients = Float[AnyArray, " r"]
Weights = Float[AnyArray, "r monomials"]


def monomial_pairs(r: int) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs into (1, a): their products are 1, each a_j, and each a_j a_k with j <= k."""
    first, second = np.triu_indices(r + 1)
    return first.astype(np.int32), second.astype(np.int32)


def monomials(a: Float[np.ndarray, "times r"]) -> Float[np.ndarray, "times monomials"]:
    first, second = monomial_pairs(a.shape[1])
    padded = np.column_stack([np.ones(len(a)), a])
    return padded[:, first] * padded[:, second]


@final
class Operators(eqx.Module):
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
        j, k = np.triu_indices(len(self.constant))
        share = np.where(j == k, 0.5, 1).astype(self.quadratic.dtype)
        products = (self.quadratic[:, j, k] + self.quadratic[:, k, j]) * share
        parts: list[Any] = [self.constant[:, None], self.linear, products]
        in_numpy = all(isinstance(part, np.ndarray) for part in parts)
        return np.hstack(parts) if in_numpy else jnp.hstack(parts)

    def __call__(self, a: Coefficients) -> Coefficients:
        return self.constant + (self.linear + _contract(self.quadratic, a)) @ a

    def __add__(self, other: "Operators") -> "Operators":
        return jax.tree.map(lambda mine, theirs: mine + theirs, self, other)

    def jacobian(self, a: Coefficients) -> Float[AnyArray, "r r"]:
        return SymmetricOperators(self).jacobian(a)

    def advected_by(self, wind: Coefficients) -> Float[AnyArray, "r r"]:
        """The matrix that f is, apart from its constant, when the advecting state is frozen."""
        return self.linear + _contract(self.quadratic.swapaxes(1, 2), wind)

    def leading(self, r: int) -> "Operators":
        return Operators(
            self.constant[..., :r], self.linear[..., :r, :r], self.quadratic[..., :r, :r, :r]
        )

    def rotated(self, modes: Float[np.ndarray, "d r"]) -> "Operators":
        """The Galerkin projection on orthonormal combinations of the present modes."""
        quadratic = np.moveaxis(modes.T @ np.asarray(self.quadratic) @ modes, -3, -1) @ modes
        linear = modes.T @ self.linear @ modes
        return Operators(self.constant @ modes, linear, np.moveaxis(quadratic, -1, -3))


def _contract(tensor: AnyArray, a: Coefficients) -> Float[AnyArray, "r r"]:
    # As one matrix-vector product, which is the operation that XLA compiles best.
    return (tensor.reshape(-1, len(a)) @ a).reshape(len(a), len(a))


@final
class SymmetricOperators(eqx.Module):
    """The same function with a symmetric tensor: it shares one contraction with its Jacobian."""

    terms: Operators

    def __init__(self, operators: Operators) -> None:
        both = operators.quadratic + operators.quadratic.swapaxes(1, 2)
        self.terms = Operators(operators.constant, operators.linear, both / 2)

    def __call__(self, a: Coefficients) -> Coefficients:
        return self.terms(a)

    def jacobian(self, a: Coefficients) -> Float[AnyArray, "r r"]:
        return self.terms.linear + 2 * _contract(self.terms.quadratic, a)


@final
class PackedOperators(eqx.Module):
    """The same function with each product stored once: half the work for explicit steppers."""

    weights: Weights

    def __call__(self, a: Coefficients) -> Coefficients:
        first, second = monomial_pairs(len(a))
        # The barrier keeps XLA from computing `a` again for every product.
        padded = jax.lax.optimization_barrier(jnp.concatenate([jnp.ones(1, a.dtype), a]))
        left = padded.at[first].get(mode="promise_in_bounds")
        return self.weights @ (left * padded.at[second].get(mode="promise_in_bounds"))


Layout = Operators | SymmetricOperators | PackedOperators
