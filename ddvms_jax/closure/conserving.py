"""The energy-conserving quadratic closure: a . (a' B~ a) = 0 for every a.

The constraint is one equation for each cubic monomial. It is solved through its Lagrange
multipliers, a system half the size of the null space, which takes any ridge weight for each row.
"""

from collections.abc import Callable
from functools import cache
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import (
    AnyArray,
    Weights,
    accumulated,
    compiled,
    namespace,
    scipy_linalg,
    updated,
)
from ddvms_jax.closure.forms import CoupledForm, RidgeWeights
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.solve.ridge import Factorisation

Stack = Float[AnyArray, "r features stack"]

# Below this the multipliers' system is too ill-conditioned for float64.
SMALLEST_RIDGE = 1e-12


@cache
def cubic_index(r: int) -> Int[np.ndarray, "r products"]:
    """Which cubic monomial the product (j, k) in row i adds to."""
    j, k = np.triu_indices(r)
    triples = np.sort(np.broadcast_arrays(np.arange(r)[:, None], j, k), axis=0)
    codes = np.ravel_multi_index(tuple(triples), (r, r, r))
    return np.unique(codes, return_inverse=True)[1].reshape(r, -1)


@cache
def _cubic_parts(r: int) -> Int[np.ndarray, "3 cubic"]:
    """Where in the flattened `cubic_index` each monomial is. Spare places point past its end."""
    index = cubic_index(r).ravel()
    parts, order = np.full((3, index.max() + 1), len(index)), np.argsort(index, kind="stable")
    sorted_index = index[order]
    parts[np.arange(len(index)) - np.searchsorted(sorted_index, sorted_index), sorted_index] = order
    return parts


def _products(r: int) -> slice:
    return slice(r + 1, monomial_count(r))


@final
class ConservingProblem(eqx.Module):
    """The factored least-squares problem. `covariances[i]` is row i's inverse Hessian."""

    covariances: list[Float[AnyArray, "features features"]]
    factor: Float[AnyArray, "cubic cubic"]
    solution: Weights

    def __init__(self, factorisation: Factorisation, ridges: RidgeWeights) -> None:
        ridges, values = np.maximum(ridges, SMALLEST_RIDGE), factorisation.values
        free = {w: factorisation.solve(Ridge().gains(values, w)) for w in set(ridges)}
        inverses = {w: factorisation.covariance(w) * factorisation.scales for w in set(ridges)}
        self.covariances = [inverses[ridge] for ridge in ridges]
        self.factor, self.solution = _solve(self.covariances, [free[ridge] for ridge in ridges])

    def project(self, stack: Stack) -> Stack:
        """The conserving weights that are nearest in the least-squares objective."""
        return _project(self.covariances, self.factor, stack)

    def __call__(self, weights: Weights) -> Weights:
        """`project`, then `remove_round_off`. JAX can differentiate it."""
        return remove_round_off(self.project(weights[..., None])[..., 0])


@compiled
def _solve(covariances: list[AnyArray], free: list[Weights]) -> tuple[AnyArray, Weights]:
    xp, r = namespace(free[0]), len(free)
    count, products = _cubic_parts(r).shape[1], _products(r)
    flat = xp.zeros(count**2)  # NumPy is several times quicker with one index than with two
    for index, covariance in zip(cubic_index(r), covariances, strict=True):
        flat = accumulated(flat, count * index[:, None] + index, covariance[products, products])
    # Transposed, the symmetric matrix is in the order that LAPACK can overwrite.
    symmetric = flat.reshape(count, count).T
    factor = scipy_linalg(flat).cholesky(
        symmetric, lower=True, overwrite_a=True, check_finite=False
    )
    weights = xp.stack([solution[row] for row, solution in enumerate(free)])[..., None]
    return factor, _project(covariances, factor, _project(covariances, factor, weights))[..., 0]


def _cubic_sums(stack: Stack) -> Float[AnyArray, "cubic stack"]:
    """The coefficient of each cubic monomial in a . f(a)."""
    xp, (r, _, count) = namespace(stack), stack.shape
    products = xp.concatenate([stack[:, _products(r)].reshape(-1, count), xp.zeros((1, count))])
    first, second, third = (products[part] for part in _cubic_parts(r))
    return first + second + third


@compiled
def _project(covariances: list[AnyArray], factor: AnyArray, stack: Stack) -> Stack:
    r, sums = len(stack), _cubic_sums(stack)
    multipliers = scipy_linalg(factor, sums).cho_solve((factor, True), sums, check_finite=False)
    pairs = zip(covariances, cubic_index(r), strict=True)
    return stack - namespace(stack).stack([x[:, _products(r)] @ multipliers[i] for x, i in pairs])


@compiled
def remove_round_off(weights: Weights) -> Weights:
    """Spread what is left of each cubic term evenly over its products."""
    r, index = len(weights), cubic_index(len(weights))
    excess = _cubic_sums(weights[..., None])[:, 0] / np.bincount(index.ravel())
    return updated(weights, np.s_[:, _products(r)], weights[:, _products(r)] - excess[index])


@final
class Conserving(CoupledForm, tag="Conserving"):
    """A quadratic closure whose quadratic terms neither make nor destroy energy."""

    label = "energy-conserving"

    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> Weights:
        return remove_round_off(ConservingProblem(factorisation, ridges).solution)

    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        return ConservingProblem(factorisation, ridges)
