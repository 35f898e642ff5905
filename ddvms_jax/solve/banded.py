"""A symmetric positive definite, block-tridiagonal matrix, factored by LAPACK as a band.

On a CPU that is several times quicker than the cyclic reduction of `Tridiagonal`, whose batches of
small products suit an accelerator.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, cholesky_banded

from ddvms_jax.arrays import Matrices

Column = Float[np.ndarray, "blocks r"]
Columns = Float[np.ndarray, "blocks r columns"]

#: `forward_each` works in tiles of about so many rows. With fewer, Python's overhead dominates.
_TILE = 48


class Banded:
    """`below[k]` is the block in row k + 1 and column k."""

    def __init__(self, diagonal: Matrices, below: Matrices) -> None:
        count, r, _ = diagonal.shape
        columns = np.zeros((count, r, 3 * r))
        columns[..., :r], columns[:-1, :, r : 2 * r] = diagonal, below.mT
        band = _from_the_diagonal(columns, 2 * r).reshape(-1, 2 * r)
        self._factor = cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor[0]).sum())

    def forward(self, column: Column) -> Float[np.ndarray, " rows"]:
        """L^-1 column, where the matrix is L L'."""
        return self._substituted(column.ravel(), transposed=False)

    def backward(self, rows: Float[np.ndarray, " rows"]) -> Column:
        """L'^-1 rows."""
        return self._substituted(rows, transposed=True).reshape(-1, len(self._factor) // 2)

    def forward_each(self, columns: Columns) -> Float[np.ndarray, "rows columns"]:
        """It may overwrite them. LAPACK would take one column at a time."""
        count, r, width = columns.shape
        size = r * max(_TILE // r, 1)
        whitened = np.ascontiguousarray(columns, float).reshape(-1, width)
        tiles = -(-count * r // size)
        band = np.zeros((tiles * size, 2 * r))
        band[: count * r] = self._factor.T
        # Row j of a tile is column j of the factor, down into the first block of the next tile.
        dense = np.zeros((tiles, size, size + 2 * r))
        _from_the_diagonal(dense, 2 * r)[:] = band.reshape(tiles, size, 2 * r)
        # All are in Fortran's order, in which BLAS works in place.
        triangles, ties = dense[..., :size].copy().mT, dense[:, -r:, size : size + r].copy().mT
        for first, triangle, tie in zip(range(0, count * r, size), triangles, ties, strict=True):
            tile, following = whitened[first : first + size], whitened[first + size :][:r]
            square = triangle[: len(tile), : len(tile)]
            blas.dtrsm(1.0, square, tile.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            if len(following):
                blas.dgemm(-1.0, tile[-r:].T, tie, 1.0, following.T, trans_b=1, overwrite_c=1)
        return whitened

    def _substituted(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return blas.dtbsv(len(self._factor) - 1, self._factor, rows, lower=True, trans=transposed)


def _from_the_diagonal(matrices: np.ndarray, length: int) -> np.ndarray:
    """A view of so many entries of each row."""
    matrix, row, entry = matrices.strides
    shape = (*matrices.shape[:2], length)
    return np.lib.stride_tricks.as_strided(matrices, shape, (matrix, row + entry, entry))
