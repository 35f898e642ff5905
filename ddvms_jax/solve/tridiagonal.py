"""A symmetric positive definite, block-tridiagonal matrix, factored by cyclic reduction.

Each level eliminates every second block at once. The cost is linear in the number of blocks, as
for a banded Cholesky factorisation, but the work is a few batched matrix products.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Matrices, namespace

Column = Float[AnyArray, "blocks r"]
Columns = Float[AnyArray, "blocks r columns"]


class _Level(NamedTuple):
    """`inverse` whitens the even blocks. `left` and `right` tie each odd one to those beside it."""

    inverse: Matrices
    left: Matrices
    right: Matrices


class Tridiagonal:
    """`below[k]` is the block in row k + 1 and column k."""

    def __init__(self, diagonal: Matrices, below: Matrices) -> None:
        self._xp = xp = namespace(diagonal)
        self._levels: list[_Level] = []
        while len(diagonal):
            inverse = xp.linalg.inv(xp.linalg.cholesky(diagonal[::2]))
            odd = diagonal[1::2]
            left, right = below[::2] @ inverse[: len(odd)].mT, below[1::2].mT @ inverse[1:].mT
            self._levels.append(_Level(inverse, left, right))
            diagonal = odd - left @ left.mT - self._padded(right @ right.mT, len(odd))
            below = -left[1:] @ right[: max(len(odd) - 1, 0)].mT

    def log_determinant(self) -> Float[AnyArray, ""]:
        roots = (self._xp.linalg.diagonal(level.inverse) for level in self._levels)
        return -2 * self._xp.log(self._xp.concatenate(list(roots))).sum()

    def forward(self, column: Column) -> Float[AnyArray, " rows"]:
        """L^-1 column, where the matrix is L L'. The rows are in the order of elimination."""
        return self.forward_each(column[..., None])[:, 0]

    def forward_each(self, columns: Columns) -> Float[AnyArray, "rows columns"]:
        return self._xp.concatenate(list(self._whitened(columns))).reshape(-1, columns.shape[2])

    def backward(self, rows: Float[AnyArray, " rows"]) -> Column:
        """L'^-1 rows."""
        blocks = rows.reshape(-1, self._levels[0].inverse.shape[1], 1)
        odd = blocks[:0]
        for level in reversed(self._levels):
            blocks, part = blocks[: -len(level.inverse)], blocks[-len(level.inverse) :]
            from_right = self._xp.concatenate([0 * part[:1], level.right.mT @ odd[: len(part) - 1]])
            even = level.inverse.mT @ (
                part - self._padded(level.left.mT @ odd, len(part)) - from_right
            )
            pairs = self._xp.stack([even, self._padded(odd, len(even))], axis=1)
            odd = pairs.reshape(-1, *even.shape[1:])[: len(even) + len(odd)]
        return odd[..., 0]

    def _whitened(self, columns: Columns) -> Iterator[Columns]:
        """L^-1 columns, level by level."""
        for inverse, left, right in self._levels:
            even = inverse @ columns[::2]
            yield even
            columns = columns[1::2] - left @ even[: len(left)]
            columns -= self._padded(right @ even[1:], len(left))

    def _padded(self, blocks: AnyArray, count: int) -> AnyArray:
        if len(blocks) == count:
            return blocks
        return self._xp.concatenate([blocks, self._xp.zeros((1, *blocks.shape[1:]))])
