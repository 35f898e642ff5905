"""A symmetric positive definite, block-tridiagonal matrix, factored by LAPACK as a band.

On a CPU that is several times quicker than the cyclic reduction of `Tridiagonal`, whose batches of
small products suit an accelerator.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from ddvms_jax.dynamics.arrays import Matrices

Column = Float[np.ndarray, "blocks r"]
Columns = Float[np.ndarray, "blocks r columns"]

#: `forward_each` works in dense tiles of about so many rows. With fewer, Python's overhead dominates.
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

    def forward(self, column: Column) -> Float[np.ndarray, " rows"]:
        """L^-1 column, where the matrix is L L'."""
        return self._substituted(column.ravel(), transposed=False)

    def backward(self, rows: Float[np.ndarray, " rows"]) -> Column:
        """L'^-1 rows."""
        return self._substituted(rows, transposed=True).reshape(-1, len(self._factor) // 2)

    def forward_each(self, columns: Columns) -> Float[np.ndarray, "rows columns"]:
        """It overwrites them. LAPACK would take one column at a time."""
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
        return whitened

    def _substituted(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return blas.dtbsv(len(self._factor) - 1, self._factor, rows, lower=True, trans=transposed)


def _from_the_diagonal(matrices: np.ndarray, length: int) -> np.ndarray:
    """A view of so many entries of each row."""
    matrix, row, entry = matrices.strides
    shape = (*matrices.shape[:2], length)
    return np.lib.stride_tricks.as_strided(matrices, shape, (matrix, row + entry, entry))
