"""Inner products: Euclidean, weighted, or by a mass matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from ddvms_jax.data.checks import finite_array
from ddvms_jax.errors import InputError

Vectors = Float[np.ndarray, "unknowns _"]

_GRADIENT_STEPS = 60
_FACTORISATION_LIMIT = 50_000


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """`matrix` is None for the Euclidean product. Weights are held as a diagonal matrix."""

    matrix: "scipy.sparse.csr_array | None"

    def __call__(self, vectors: Vectors) -> Vectors:
        return vectors if self.matrix is None else self.matrix @ vectors

    def solve(self, vectors: Vectors) -> Vectors:
        if self.matrix is None:
            return vectors
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(self.matrix), "MMD_AT_PLUS_A").solve(
            vectors
        )


def as_inner_product(
    value: Any, field_shape: tuple[int, ...], missing: np.ndarray | None = None
) -> InnerProduct:
    """Check that None, weights, or a dense or sparse matrix is an inner product on the field."""
    if isinstance(value, InnerProduct):
        return value
    if value is None:
        return InnerProduct(None)
    unknowns = int(np.prod(field_shape))
    if not scipy.sparse.issparse(value):
        if missing is not None and np.size(value) == unknowns:
            value = np.where(missing, 1, np.ravel(value))
        value = finite_array(value, "the inner product")
        if value.shape in ((), field_shape, (unknowns,), (unknowns, 1), (1, unknowns)):
            value = scipy.sparse.diags_array(np.broadcast_to(value.ravel(), unknowns))
    if value.shape != (unknowns, unknowns):
        raise InputError(
            f"The inner product has shape {value.shape}, but the states have {unknowns} unknowns. "
            f"Give {unknowns} weights, or a {unknowns} x {unknowns} matrix."
        )
    matrix = scipy.sparse.csr_array(value)
    data = finite_array(matrix.data, "the inner product")
    matrix = scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if abs(matrix - matrix.T).max() > 1e-7 * abs(matrix).max():
        raise InputError(
            "The inner product is not symmetric. Give the mass matrix as assembled, before "
            "boundary conditions replace its rows."
        )
    if not _positive_definite(matrix):
        raise InputError(
            "The inner product is not positive definite. Give positive weights or a mass matrix, "
            "and leave out unknowns that have no mass, such as pressure."
        )
    return InnerProduct(matrix)


def _positive_definite(matrix: "scipy.sparse.csr_array") -> bool:
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    if np.all(abs(matrix).sum(axis=1) < (2 - 1e-10) * diagonal):
        return True
    scale = scipy.sparse.diags_array(diagonal**-0.5)
    scaled = scale @ matrix @ scale
    if len(diagonal) > _FACTORISATION_LIMIT and _converges_as_definite(scaled):
        return True
    try:
        options = {"SymmetricMode": True}
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(scaled), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        )
    except RuntimeError:
        return False
    # Without row exchanges, the pivots have the signs of the eigenvalues.
    unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return bool(unpivoted and factors.U.diagonal().min() > 1e-12)


def _converges_as_definite(matrix: "scipy.sparse.csr_array") -> bool:
    """Conjugate gradients cannot solve for a random vector unless it meets every eigenvalue.

    So convergence with only positive curvatures shows definiteness, with no factorisation.
    """
    residual = np.random.default_rng(0).standard_normal(matrix.shape[0])
    direction, squared = residual.copy(), residual @ residual
    for _ in range(_GRADIENT_STEPS):
        image = matrix @ direction
        if not (curvature := direction @ image) > 0:
            return False
        residual -= squared / curvature * image
        previous, squared = squared, residual @ residual
        if squared < 1e-12:
            return True
        direction = residual + squared / previous * direction
    return False
