"""Products with the matrix X (snapshots, unknowns) of one or more runs, a block at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from jaxtyping import Float, Int

from ddvms_jax.data.rows import spans
from ddvms_jax.placement import Algebra
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction import sharding
from ddvms_jax.reduction.inner_product import InnerProduct
from ddvms_jax.snapshots import Snapshots

Block = Float[np.ndarray, "snapshots _"]


class SnapshotMatrix:
    """`mean` is subtracted as blocks are read, and missing unknowns count as zero.

    Each process reads only its own unknowns.
    """

    def __init__(self, runs: Sequence[Snapshots], mean: np.ndarray | None = None) -> None:
        self._runs = runs
        self._mean = mean if mean is not None and mean.any() else None
        self.count, self.unknowns = sum(map(len, runs)), runs[0].states.shape[1]

    def gram(self, product: InnerProduct) -> Float[np.ndarray, "snapshots snapshots"]:
        """X M X'."""
        gram = self._start_sum(self.count, self.count, self.unknowns)
        for columns, block in self._blocks("POD: correlations"):
            left, right = self._halves(product.matrix, columns, block)
            gram.add(left, right, symmetric=True)
        return gram.total()

    def squared_norm(self, product: InnerProduct) -> float:
        """The trace of X M X'."""
        part = 0.0
        for columns, block in self._blocks("POD: energy"):
            part += np.einsum("ij,ij->", *self._halves(product.matrix, columns, block))
        return float(sharding.total(np.array(part)))

    def moments(self) -> Float[np.ndarray, "2 unknowns"]:
        """The mean square of each unknown, and its variance."""
        found = np.zeros((2, self.unknowns))
        for columns, block in self._blocks("POD: scales"):
            found[:, columns] = np.einsum("ij,ij->j", block, block) / self.count, block.var(axis=0)
        return sharding.total(found)

    def covariance(self) -> Float[np.ndarray, "unknowns unknowns"]:
        """X' X. Here the processes share out the snapshots."""
        covariance = self._start_sum(self.unknowns, self.unknowns, self.count)
        with progress_bar("POD: covariance", self.count) as advance:
            for run in self._runs:
                for rows in spans(*sharding.my_share(len(run)), self.unknowns):
                    block = self._prepared(run.states[rows], slice(None)).T
                    covariance.add(block, block)
                    advance(block.shape[1])
        return covariance.total()

    def combine(self, weights: Block) -> Float[np.ndarray, "unknowns _"]:
        """X' weights."""
        result = np.zeros((self.unknowns, weights.shape[1]))
        for columns, block in self._blocks("POD: modes"):
            result[columns] = (weights.T @ block).T
        return sharding.total(result)

    def project(self, duals: Float[np.ndarray, "unknowns _"]) -> Block:
        """X duals."""
        return self.project_and_pick(duals, np.empty(0, int))[0]

    def project_and_pick(
        self, duals: Float[np.ndarray, "unknowns _"], picks: Int[np.ndarray, " picks"]
    ) -> tuple[Block, Block]:
        """X duals, and some columns of X, in one pass."""
        result = self._start_sum(self.count, duals.shape[1], self.unknowns)
        picked = np.zeros((self.count, len(picks)))
        for columns, block in self._blocks("Projecting"):
            result.add(block, duals[columns].T)
            here = (picks >= columns.start) & (picks < columns.stop)
            picked[:, here] = block[:, picks[here] - columns.start]
        return result.total(), sharding.total(picked) if len(picks) else picked

    def project_with_norms(
        self, duals: Float[np.ndarray, "unknowns _"]
    ) -> tuple[Block, Float[np.ndarray, " snapshots"]]:
        """X duals, and the squared Euclidean norm of each snapshot, in one pass."""
        result = self._start_sum(self.count, duals.shape[1], self.unknowns)
        squares = np.zeros(self.count)
        for columns, block in self._blocks("Projecting"):
            result.add(block, duals[columns].T)
            squares += np.einsum("ij,ij->i", block, block)
        return result.total(), sharding.total(squares)

    def _start_sum(self, rows: int, columns: int, inner: int) -> sharding.ProductSum:
        job = Algebra(rows * columns * inner, moved=8 * self.count * self.unknowns)
        return sharding.ProductSum((rows, columns), job)

    def _blocks(self, label: str) -> Iterator[tuple[slice, Block]]:
        start, stop = sharding.my_share(self.unknowns)
        with progress_bar(label, stop - start) as advance:
            for columns in spans(start, stop, self.count):
                yield columns, self._read(columns)
                advance(columns.stop - columns.start)

    def _read(self, columns: slice) -> Block:
        parts = [run.states[:, columns] for run in self._runs]
        return self._prepared(parts[0] if len(parts) == 1 else np.vstack(parts), columns)

    def _prepared(self, block: Block, columns: slice) -> Block:
        if (missing := self._runs[0].missing) is not None:
            block = np.where(missing[columns], 0, block)
        return block if self._mean is None else block - self._mean[columns]

    def _halves(
        self, matrix: "scipy.sparse.csr_array | None", columns: slice, block: Block
    ) -> tuple[Block, Block]:
        """Two arrays whose product is these columns' part of X M X'."""
        if matrix is None:
            return block, block
        rows = matrix[columns]
        square = rows[:, columns]
        if rows.nnz == len(diagonal := square.diagonal()):
            scaled = block * np.sqrt(diagonal)
            return scaled, scaled
        weighted = square @ block.T
        # The matrix also couples these unknowns to others: read just the stretches that it uses.
        others = np.unique(rows.indices)
        for side in (others[others < columns.start], others[others >= columns.stop]):
            for span in spans(side[0], side[-1] + 1, self.count) if len(side) else ():
                used = side[(side >= span.start) & (side < span.stop)]
                if len(used):
                    coupling = rows[:, used]
                    touched = np.flatnonzero(np.diff(coupling.indptr))
                    halo = self._read(slice(used[0], used[-1] + 1))[:, used - used[0]]
                    weighted[touched] += coupling[touched] @ halo.T
        return block, weighted.T
