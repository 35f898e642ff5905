"""The energy-conserving quadratic closure: a . (a' B~ a) = 0 for every a.

The constraint is one equation for each cubic monomial. It is solved through its Lagrange
multipliers, a system half the size of the null space, which takes any ridge weight for each row.
"""

from collections.abc import Callable
from functools import cache
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float, Int

from ddvms_jax.closure.factorisation import Factorisation
from ddvms_jax.closure.forms import CoupledForm, RidgeWeights
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.dynamics.arrays import Weights
from ddvms_jax.dynamics.operators import monomial_count

Stack = Float[np.ndarray, "r features stack"]

# Below this the multipliers' system is too ill-conditioned for float64.
SMALLEST_RIDGE = 1e-12


@cache
def cubic_index(r: int) -> Int[np.ndarray, "r products"]:
    """Which cubic monomial the product (j, k) in row i adds to."""
    j, k = np.triu_indices(r)
    triples = np.sort(np.broadcast_arrays(np.arange(r)[:, None], j, k), axis=0)
    codes = np.ravel_multi_index(tuple(triples), (r, r, r))
    return np.unique(codes, return_inverse=True)[1].reshape(r, -1)


def _products(r: int) -> slice:
    return slice(r + 1, monomial_count(r))


class ConservingProblem:
    """The factored least-squares problem. `covariances[i]` is row i's inverse Hessian."""

    def __init__(self, factorisation: Factorisation, ridges: RidgeWeights) -> None:
        r, ridges = len(ridges), np.maximum(ridges, SMALLEST_RIDGE)
        self._index, self._products = cubic_index(r), _products(r)
        flat = self._index.ravel()
        self._sums = sp.csr_array((np.ones(len(flat)), (flat, np.arange(len(flat)))))
        distinct = {w: factorisation.covariance(w) * factorisation.scales for w in set(ridges)}
        self.covariances = [distinct[ridge] for ridge in ridges]
        schur = np.zeros((flat.max() + 1,) * 2)
        for index, covariance in zip(self._index, self.covariances, strict=True):
            schur[np.ix_(index, index)] += covariance[self._products, self._products]
        self.factor = scipy.linalg.cho_factor(schur.T, overwrite_a=True, check_finite=False)[0]
        values = factorisation.singular_values
        free = {w: factorisation.solve(Ridge().gains(values, w)) for w in distinct}
        unconstrained = np.array([free[ridge][row] for row, ridge in enumerate(ridges)])
        self.solution = self.project(self.project(unconstrained[..., None]))[..., 0]

    def project(self, stack: Stack) -> Stack:
        """The conserving weights that are nearest in the least-squares objective."""
        excess = self._sums @ stack[:, self._products].reshape(self._index.size, -1)
        multipliers = scipy.linalg.cho_solve((self.factor, False), excess, check_finite=False)
        pairs = zip(self.covariances, self._index, strict=True)
        return stack - [matrix[:, self._products] @ multipliers[index] for matrix, index in pairs]


def remove_round_off(weights: np.ndarray) -> np.ndarray:
    """Spread what is left of each cubic term evenly over its products."""
    r, index = len(weights), cubic_index(len(weights))
    excess = np.bincount(index.ravel(), weights[:, _products(r)].ravel()) / np.bincount(
        index.ravel()
    )
    weights = weights.copy()
    weights[:, _products(r)] -= excess[index]
    return weights


def conserving_map(problem: ConservingProblem) -> Callable[[Weights], Weights]:
    """`project`, then `remove_round_off`, in JAX."""
    r = len(problem.covariances)
    index = cubic_index(r)
    columns = np.array([matrix[:, _products(r)] for matrix in problem.covariances])
    return jax.tree_util.Partial(_conserve, problem.factor, columns, index)


def _conserve(factor: jax.Array, columns: jax.Array, index: jax.Array, weights: Weights) -> Weights:
    r = len(weights)

    def excess(products: Weights) -> jax.Array:
        return jnp.zeros(len(factor)).at[index].add(products)

    multipliers = jax.scipy.linalg.cho_solve((factor, False), excess(weights[:, _products(r)]))
    nearest = weights - jnp.einsum("imp,ip->im", columns, multipliers[index])
    left = excess(nearest[:, _products(r)]) / excess(jnp.ones(index.shape))
    return jnp.asarray(nearest).at[:, _products(r)].add(-left[index])


@final
class Conserving(CoupledForm):
    """A~ a + a' B~ a, where the quadratic term neither makes nor destroys energy."""

    label = "energy-conserving"

    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> np.ndarray:
        return remove_round_off(ConservingProblem(factorisation, ridges).solution)

    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        return conserving_map(ConservingProblem(factorisation, ridges))
