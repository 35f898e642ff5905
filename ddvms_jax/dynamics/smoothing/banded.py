"""A symmetric positive definite, block-tridiagonal matrix, factored by LAPACK as a band.

On a CPU that is several times quicker than the cyclic reduction of `Tridiagonal`, whose batches of
small products suit an accelerator.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from ddvms_jax.dynamics.arrays import Matrices

Columns = Float[np.ndarray, "blocks r columns"]

#: `gram` works in dense tiles of about so many rows. With fewer, Python's overhead dominates.
_TILE = 48


class Banded:
    """`below[k]` is the block in row k + 1 and column k."""

    def __init__(self, diagonal: Matrices, below: Matrices) -> None:
        count, r, _ = diagonal.shape
        columns = np.zeros((count, r, 3 * r))
        columns[..., :r], columns[:-1, :, r : 2 * r] = diagonal, below.mT
        band = _from_the_diagonal(columns, 2 * r).reshape(-1, 2 * r)
        self._factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite")

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor[0]).sum())

    def solve(self, columns: Columns) -> Columns:
        flat = columns.reshape(-1, columns.shape[2])
        return lapack.dpbtrs(self._factor, flat, lower=True)[0].reshape(columns.shape)

    def gram(self, columns: Columns) -> Float[np.ndarray, "columns columns"]:
        """columns' M^-1 columns, which overwrites them. LAPACK would solve for one at a time."""
        count, r, width = columns.shape
        size, whitened = r * max(_TILE // r, 1), columns.reshape(-1, width)
        tiles = -(-count * r // size)
        band = np.zeros((tiles * size, 2 * r))
        band[: count * r] = self._factor.T
        # Row j of a tile is column j of the factor, down into the first block of the next tile.
        dense = np.zeros((tiles, size, size + 2 * r))
        _from_the_diagonal(dense, 2 * r)[:] = band.reshape(tiles, size, 2 * r)
        for first, tile in zip(range(0, len(whitened), size), dense, strict=True):
            own, following = whitened[first : first + size], whitened[first + size :][:r]
            triangle = tile[: len(own), : len(own)]
            own[:] = blas.dtrsm(1.0, triangle, own.T, side=1, overwrite_b=True).T
            if len(following):
                following -= tile[-r:, size : size + r].T @ own[-r:]
        return whitened.T @ whitened


def _from_the_diagonal(matrices: np.ndarray, length: int) -> np.ndarray:
    """A view of so many entries of each row."""
    matrix, row, entry = matrices.strides
    shape = (*matrices.shape[:2], length)
    return np.lib.stride_tricks.as_strided(matrices, shape, (matrix, row + entry, entry))
