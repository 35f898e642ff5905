"""Products of the coefficients, as a block of features."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement, product
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from ddvms_jax.arrays import (
    AnyArray,
    Batch,
    Coefficients,
    Matrices,
    Weights,
    is_traced,
    namespace,
)
from ddvms_jax.dynamics.features import Block, Values, Weighted
from ddvms_jax.dynamics.operators import PackedOperators, monomial_count
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Parameters, Term

_NAMES = ("constant", "linear", "quadratic", "cubic", "quartic", "quintic")


@final
@dataclass(frozen=True)
class Monomials(Block, tag="Monomials"):
    """Each product of `lowest` to `highest` coefficients, among the `leading` ones or all."""

    lowest: int
    highest: int
    leading: int | None = None

    @property
    def label(self) -> str:
        return _NAMES[self.highest]

    def factors(self, r: int) -> Int[np.ndarray, "features highest"]:
        """Indices into (1, a), sorted in each row."""
        return _factors(min(r, self.leading or r), self.lowest, self.highest)

    def degrees(self, r: int) -> np.ndarray:
        return _degrees(min(r, self.leading or r), self.lowest, self.highest)

    def scales(self, r: int, size: float) -> Float[np.ndarray, " features"]:
        # With these roots, the singular values equal those of the matrix that holds a product in
        # each of its orders, as the paper's does. They then do not change when the modes rotate.
        orders = _orders(min(r, self.leading or r), self.lowest, self.highest)
        return np.sqrt(orders) / size ** self.degrees(r)

    def __call__(self, a: Float[AnyArray, "*batch r"], drive: Drive = UNDRIVEN) -> Values:
        first, *others = _by_place(self, a.shape[-1])
        if namespace(a) is np:
            # Whole rows are gathered several times faster than columns.
            *batch, r = a.shape
            rows = np.empty((r + 1, math.prod(batch)), a.dtype)
            rows[0], rows[1:] = 1, a.reshape(rows.shape[1], r).T
            products = rows.take(first, axis=0)
            for factor in others:
                products *= rows.take(factor, axis=0)
            return products.T.reshape(*batch, len(first))
        padded = jnp.concatenate([jnp.ones((*a.shape[:-1], 1), a.dtype), a], axis=-1)
        # The barrier keeps XLA from computing `a` again for every product.
        at = jax.lax.optimization_barrier(padded).at
        head, *rest = (at[..., i].get(mode="promise_in_bounds") for i in (first, *others))
        return math.prod(rest, start=head)

    def rate(self, weights: Weights, a: Coefficients, drive: Drive) -> Coefficients:
        return _polynomial(self, weights, a) if is_traced(weights, a) else weights @ self(a)

    def term(self, weights: Weights) -> Term:
        return PackedOperators(weights) if self == QUADRATIC else Weighted(self, weights)

    def jacobians(self, weights: Weights, a: Batch, drive: Drive) -> Matrices:
        lower, slopes = self.derivative(weights, a.shape[1])
        return (lower(a) @ slopes.T).reshape(len(a), len(weights), a.shape[1])

    def derivative(self, weights: Weights, r: int) -> tuple["Monomials", Weights]:
        """The block and the weights that give the Jacobian, flattened."""
        lower = Monomials(0, max(self.highest - 1, 0), self.leading)
        parents, powers = _derivatives(self, lower, r)
        slopes = weights[:, parents] * powers.astype(weights.dtype)
        return lower, slopes.reshape(len(weights) * r, -1)

    def pack(self, weights: Weights, parameters: Parameters) -> Weights | None:
        if self.lowest > 0 or self.highest > 2 or self.leading is not None:
            return None
        missing = monomial_count(len(weights)) - weights.shape[1]
        return namespace(weights).pad(weights, ((0, 0), (0, missing)))

    def rotate(self, weights: Weights, modes: Modes) -> Weighted:
        """Exact, unless the new modes mix the leading ones with others."""
        d, r = modes.shape
        block = replace(self, leading=self.leading if (self.leading or r) < r else None)
        old, new = min(d, self.leading or d), block.leading or r
        change = np.zeros((old + 1, new + 1))
        change[0, 0], change[1:, 1:] = 1, modes[:old, :new]
        return Weighted(block, self.substitute(modes.T @ weights, change, block))

    def substitute(self, weights: Weights, change: np.ndarray, into: "Monomials") -> np.ndarray:
        """The weights of `into` in b, where (1, a) = change @ (1, b)."""
        old, new = (length - 1 for length in change.shape)
        factors = self.factors(old)
        tensor = np.zeros((len(weights), *[old + 1] * factors.shape[1]))
        tensor[(slice(None), *factors.T)] = weights
        for _ in range(factors.shape[1]):
            tensor = np.tensordot(tensor, change, (1, 0))
        columns = _columns(into, new, factors.shape[1])
        result = np.zeros((len(into.factors(new)) + 1, len(weights)))
        np.add.at(result, columns, tensor.reshape(len(weights), -1).T)
        return result[:-1].T

    def is_fusible(self) -> bool:
        return True


#: The block that every closure starts with. Steppers have a fast path for it.
QUADRATIC = Monomials(0, 2)
AFFINE = Monomials(0, 1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(block: Monomials, weights: Weights, a: Coefficients) -> Coefficients:
    return weights @ block(a)


@partial(_polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(block: Monomials, point: Any, tangents: Any) -> tuple[Any, Any]:
    """Through the r x r Jacobian, so that many tangents do not each go through every product."""
    (weights, a), parts = point, []
    if not isinstance(tangents[0], SymbolicZero):
        parts.append(tangents[0] @ block(a))
    if not isinstance(tangents[1], SymbolicZero):
        lower, slopes = block.derivative(weights, len(a))
        parts.append((slopes @ lower(a)).reshape(len(weights), -1) @ tangents[1])
    return _polynomial(block, weights, a), sum(parts)


@cache
def _factors(r: int, lowest: int, highest: int) -> np.ndarray:
    if highest == 0:
        return np.zeros((1, 1), np.int32)
    rows = np.array(list(combinations_with_replacement(range(r + 1), highest)), np.int32)
    return np.asfortranarray(rows[np.count_nonzero(rows, axis=1) >= lowest])


@cache
def _by_place(block: Monomials, r: int) -> tuple[np.ndarray, ...]:
    """The first factor of each product, then the second, and so on."""
    return tuple(block.factors(r).T)


@cache
def _degrees(r: int, lowest: int, highest: int) -> np.ndarray:
    degrees = np.count_nonzero(_factors(r, lowest, highest), axis=1)
    degrees.flags.writeable = False
    return degrees


@cache
def _orders(r: int, lowest: int, highest: int) -> np.ndarray:
    """In how many orders each product can be written."""
    counts = [Counter(row[row > 0].tolist()).values() for row in _factors(r, lowest, highest)]
    return np.array([math.factorial(sum(n)) / math.prod(map(math.factorial, n)) for n in counts])


def _positions(block: Monomials, r: int) -> dict[tuple[int, ...], int]:
    return {tuple(filter(None, row)): i for i, row in enumerate(block.factors(r).tolist())}


@cache
def _columns(block: Monomials, r: int, order: int) -> np.ndarray:
    """Which feature each entry of a full tensor belongs to, or -1."""
    positions, entries = _positions(block, r), product(range(r + 1), repeat=order)
    return np.array([positions.get(tuple(sorted(filter(None, entry))), -1) for entry in entries])


@cache
def _derivatives(block: Monomials, lower: Monomials, r: int) -> tuple[np.ndarray, np.ndarray]:
    """d/da_j of feature `parents[j, m]` is `powers[j, m]` times feature m of `lower`."""
    positions, rests = _positions(block, r), list(_positions(lower, r))
    parents, powers = np.zeros((r, len(rests)), int), np.zeros((r, len(rests)))
    for j, (m, rest) in product(range(r), enumerate(rests)):
        if (whole := tuple(sorted((*rest, j + 1)))) in positions:
            parents[j, m], powers[j, m] = positions[whole], whole.count(j + 1)
    return parents, powers
