"""The conserving closure with a linear part that never adds energy: A~ + A~' <= 0."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.closure.conserving import ConservingProblem, conserving_map, remove_round_off
from ddvms_jax.closure.factorisation import Factorisation
from ddvms_jax.closure.forms import CoupledForm, RidgeWeights
from ddvms_jax.dynamics.arrays import Weights

Square = Float[np.ndarray, "n n"]

_ITERATIONS, _GAP = 60, 1e-12


@final
class Dissipative(CoupledForm):
    """Energy-conserving quadratic term and dissipative linear term. A constant term is free."""

    label = "dissipative"

    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> np.ndarray:
        problem, r = ConservingProblem(factorisation, ridges), len(ridges)
        linear, units = slice(1, r + 1), _symmetric_basis(r)
        # How the conserving solution answers a multiplier on each symmetric direction of A~.
        pushes = [matrix[:, linear] @ units[:, i].T for i, matrix in enumerate(problem.covariances)]
        responses = problem.project(np.array(pushes))
        growth = np.tensordot(units, problem.solution[:, linear])
        multipliers = _complementary(np.tensordot(units, responses[:, linear]), growth, units)
        weights = remove_round_off(problem.solution - responses @ multipliers)
        values, vectors = np.linalg.eigh((weights[:, linear] + weights[:, linear].T) / 2)
        weights[:, linear] -= (vectors * np.maximum(values, 0)) @ vectors.T
        return weights

    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        conserve = conserving_map(ConservingProblem(factorisation, ridges))
        return jax.tree_util.Partial(_dissipate, conserve)


def _symmetric_basis(r: int) -> Float[np.ndarray, "directions r r"]:
    j, k = np.triu_indices(r)
    units = np.zeros((len(j), r, r))
    units[range(len(j)), j, k] = units[range(len(j)), k, j] = np.where(j == k, 1, np.sqrt(0.5))
    return units


def _complementary(response: Square, growth: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Find X >= 0 with Z = response X - growth >= 0 and X Z = 0, as symmetric matrices.

    A primal-dual interior-point method with Nesterov-Todd scaling. First-order methods stall on
    the ill-conditioning that small ridge weights bring.
    """
    r, flat = units.shape[1], units.reshape(len(units), -1)
    if np.linalg.eigvalsh(np.tensordot(growth, units, 1))[-1] <= 0:
        return np.zeros(len(growth))
    size, stiffness = np.linalg.norm(growth), np.trace(response) / len(response)
    response, growth = (response + response.T) / (2 * stiffness), growth / size
    x, z, centring = 1e3 * np.eye(r), 1e3 * np.eye(r), 0.3
    for _ in range(_ITERATIONS):
        residual = response @ (flat @ x.ravel()) - growth - flat @ z.ravel()
        try:
            x_factor, z_factor = np.linalg.cholesky(x), np.linalg.cholesky(z)
        except np.linalg.LinAlgError:  # on the boundary, to round-off
            break
        _, diagonal, right = np.linalg.svd(z_factor.T @ x_factor)
        gap = np.mean(diagonal**2)
        if gap < _GAP * np.trace(x) and np.linalg.norm(residual) < 1e-10:
            break
        scaling = x_factor @ right.T / np.sqrt(diagonal)
        congruence = flat @ (scaling @ units @ scaling.T).reshape(flat.shape).T
        goal = flat @ np.diag(centring * gap / diagonal - diagonal).ravel()
        system = np.eye(len(flat)) + congruence.T @ response @ congruence
        scaled = np.linalg.solve(system, goal - congruence.T @ residual)
        changes = (np.array([scaled, goal - scaled]) @ flat).reshape(2, r, r)
        shrink = np.linalg.eigvalsh(changes / np.sqrt(np.outer(diagonal, diagonal))).min()
        length = 0.95 / max(-shrink, 0.95)
        change = length * congruence @ scaled
        x = x + (change @ flat).reshape(r, r)
        z = z + ((response @ change + length * residual) @ flat).reshape(r, r)
        centring = max(0.05, 1 - length)
    return flat @ x.ravel() * size / stiffness


def _dissipate(conserve: Callable[[Weights], Weights], weights: Weights) -> Weights:
    conserving, linear = jnp.asarray(conserve(weights)), slice(1, len(weights) + 1)
    symmetric = (conserving[:, linear] + conserving[:, linear].T) / 2
    return conserving.at[:, linear].add(-_positive_part(symmetric))


@jax.custom_jvp
def _positive_part(symmetric: Float[Array, "r r"]) -> Float[Array, "r r"]:
    values, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


@_positive_part.defjvp
def _positive_part_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of eigh is NaN at repeated eigenvalues. These divided differences are not.
    values, vectors = jnp.linalg.eigh(primals[0])
    positive, size = jnp.maximum(values, 0), jnp.abs(values)
    slopes = (positive[:, None] + positive) / (size[:, None] + size + jnp.finfo(float).tiny)
    tangent = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors * positive) @ vectors.T, tangent
