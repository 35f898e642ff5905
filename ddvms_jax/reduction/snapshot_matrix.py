"""Products with the matrix X (snapshots, unknowns) of one or more runs, a block at a time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import scipy
from jaxtyping import Float, Int

from ddvms_jax.data.rows import spans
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
        gram = np.zeros((self.count, self.count))
        for columns, block in self._blocks("POD: correlations"):
            gram += _gram_part(*self._halves(product.matrix, columns, block))
        return sharding.total(gram)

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
        covariance = np.zeros((self.unknowns, self.unknowns))
        with progress_bar("POD: covariance", self.count) as advance:
            for run in self._runs:
                for rows in spans(*sharding.my_share(len(run)), self.unknowns):
                    block = self._prepared(run.states[rows], slice(None)).T
                    covariance += sharding.inner_products(block, block)
                    advance(block.shape[1])
        return sharding.total(covariance)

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
        result, picked = np.zeros((self.count, duals.shape[1])), np.zeros((self.count, len(picks)))
        for columns, block in self._blocks("Projecting"):
            result += sharding.inner_products(block, duals[columns].T)
            here = (picks >= columns.start) & (picks < columns.stop)
            picked[:, here] = block[:, picks[here] - columns.start]
        return sharding.total(result), sharding.total(picked) if len(picks) else picked

    def project_with_norms(
        self, duals: Float[np.ndarray, "unknowns _"]
    ) -> tuple[Block, Float[np.ndarray, " snapshots"]]:
        """X duals, and the squared Euclidean norm of each snapshot, in one pass."""
        result = np.zeros((self.count, duals.shape[1] + 1))
        for columns, block in self._blocks("Projecting"):
            result[:, :-1] += sharding.inner_products(block, duals[columns].T)
            result[:, -1] += np.einsum("ij,ij->i", block, block)
        result = sharding.total(result)
        return result[:, :-1], result[:, -1]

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


def _gram_part(left: Block, right: Block) -> Float[np.ndarray, "snapshots snapshots"]:
    """left right', for a sum that is known to be symmetric: only its lower blocks are computed."""
    count = len(left)
    if left is right or count < 256:
        return sharding.inner_products(left, right)
    part = np.empty((count, count))
    edges = np.linspace(0, count, 5).astype(int)
    for start, stop in pairwise(edges):
        part[start:stop, :stop] = sharding.inner_products(left[start:stop], right[:stop])
        part[:start, start:stop] = part[start:stop, :start].T
    return part
