"""The conserving closure with a linear part that never adds energy: A~ + A~' <= 0."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Weights, accumulated, namespace
from ddvms_jax.closure.conserving import ConservingProblem, remove_round_off
from ddvms_jax.closure.forms import CoupledForm, RidgeWeights
from ddvms_jax.solve.ridge import Factorisation

Square = Float[AnyArray, "n n"]

_ITERATIONS, _GAP = 60, 1e-12


@final
class Dissipative(CoupledForm, tag="Dissipative"):
    """Energy-conserving quadratic term and dissipative linear term. A constant term is free."""

    label = "dissipative"

    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> Weights:
        problem, r = ConservingProblem(factorisation, ridges), len(ridges)
        xp, linear, units = namespace(problem.solution), slice(1, r + 1), _symmetric_basis(r)
        # How the conserving solution answers a multiplier on each symmetric direction of A~.
        pushes = [matrix[:, linear] @ units[:, i].T for i, matrix in enumerate(problem.covariances)]
        responses = problem.project(xp.stack(pushes))
        growth = xp.tensordot(units, problem.solution[:, linear])
        multipliers = _complementary(xp.tensordot(units, responses[:, linear]), growth, units)
        weights = remove_round_off(problem.solution - responses @ multipliers)
        values, vectors = xp.linalg.eigh((weights[:, linear] + weights[:, linear].T) / 2)
        return accumulated(
            weights, np.s_[:, linear], -(vectors * xp.maximum(values, 0)) @ vectors.T
        )

    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        return jax.tree_util.Partial(_dissipate, ConservingProblem(factorisation, ridges))


def _symmetric_basis(r: int) -> Float[np.ndarray, "directions r r"]:
    j, k = np.triu_indices(r)
    units = np.zeros((len(j), r, r))
    units[range(len(j)), j, k] = units[range(len(j)), k, j] = np.where(j == k, 1, np.sqrt(0.5))
    return units


def _complementary(response: Square, growth: AnyArray, units: np.ndarray) -> AnyArray:
    """Find X >= 0 with Z = response X - growth >= 0 and X Z = 0, as symmetric matrices.

    A primal-dual interior-point method with Nesterov-Todd scaling. First-order methods stall on
    the ill-conditioning that small ridge weights bring.
    """
    xp = namespace(response)
    r, flat = units.shape[1], units.reshape(len(units), -1)
    if xp.linalg.eigvalsh(xp.tensordot(growth, units, 1))[-1] <= 0:
        return xp.zeros(len(growth))
    size, stiffness = xp.linalg.norm(growth), xp.trace(response) / len(response)
    response, growth = (response + response.T) / (2 * stiffness), growth / size
    x, z, centring = 1e3 * xp.eye(r), 1e3 * xp.eye(r), 0.3
    for _ in range(_ITERATIONS):
        residual = response @ (flat @ x.ravel()) - growth - flat @ z.ravel()
        try:
            x_factor, z_factor = xp.linalg.cholesky(x), xp.linalg.cholesky(z)
        except np.linalg.LinAlgError:  # on the boundary, to round-off
            break
        if not xp.isfinite(x_factor + z_factor).all():  # which is how JAX says so
            break
        _, diagonal, right = xp.linalg.svd(z_factor.T @ x_factor)
        gap = xp.mean(diagonal**2)
        if gap < _GAP * xp.trace(x) and xp.linalg.norm(residual) < 1e-10:
            break
        scaling = x_factor @ right.T / xp.sqrt(diagonal)
        congruence = flat @ (scaling @ units @ scaling.T).reshape(flat.shape).T
        goal = flat @ xp.diag(centring * gap / diagonal - diagonal).ravel()
        system = np.eye(len(flat)) + congruence.T @ response @ congruence
        scaled = xp.linalg.solve(system, goal - congruence.T @ residual)
        changes = (xp.stack([scaled, goal - scaled]) @ flat).reshape(2, r, r)
        shrink = xp.linalg.eigvalsh(changes / xp.sqrt(xp.outer(diagonal, diagonal))).min()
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
