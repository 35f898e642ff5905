"""Memory as features: the next change, regressed on the last samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddvms_jax.closure.memory.curves import Curve, Line
from ddvms_jax.closure.memory.directions import predictive_directions
from ddvms_jax.closure.memory.records import Records
from ddvms_jax.closure.memory.ridge import Rows, ridge_path
from ddvms_jax.dynamics.arrays import on_host, placed
from ddvms_jax.dynamics.memory.map import flattened, joined, with_one
from ddvms_jax.dynamics.memory.regressed import Lagged

_BATCH = 4096


@dataclass(frozen=True)
class Lags:
    """Linear in `length` samples. The `curve` takes the `latest` of them, or so many of the
    `directions` that predict best, and the next inputs."""

    length: int
    curve: Curve = Line()
    latest: int = 0
    directions: int = 0

    def arguments(self, records: Records) -> int:
        own = self.latest * (records.r + records.inputs) + self.directions
        return own + records.inputs * bool(own)

    def features(self, records: Records) -> int:
        linear = (self.length + 1) * records.columns - records.r + 1
        return (linear + self.curve.features(self.arguments(records))) * (
            1 + records.factors.shape[1]
        )

    def fit(self, records: Records, ridges: Sequence[float]) -> Lagged:
        """With a batch of weights, one for each ridge weight."""
        known = _known(records.windows(self.length + 1, _BATCH).samples, records.r)
        projection = standardised(self._projection(records), known)
        shape = Lagged(self.length, projection, self.curve.over(known @ projection), np.empty(0))
        weights = on_host(ridge_path(_batches(shape, records), ridges))
        return replace(shape, weights=weights + _equation(records, self.length, weights.shape[1]))

    def _projection(self, records: Records) -> np.ndarray:
        r, window = records.r, self.length * records.columns
        picks = np.eye(window + records.columns - r + 1)
        samples = np.arange(window).reshape(self.length, -1)[::-1][: self.latest]
        parts = [picks[:, samples[:, : r + records.inputs].ravel()]]
        if self.directions:
            own = predictive_directions(records, self.length)[:-1, : self.directions]
            parts.append(picks[:, :window] @ own)
        if self.arguments(records):
            parts.append(picks[:, window : window + records.inputs])
        return np.hstack(parts)

    def __str__(self) -> str:
        lags = f"{self.length} lag{'s' * (self.length > 1)}"
        where = f"the last {self.latest}" if self.latest else f"{self.directions} directions"
        return f"{lags}, {self.curve}" + f" in {where}" * bool(self.latest or self.directions)


def standardised(projection: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """So that rows @ projection has mean 0 and variance 1. The last column of `rows` is 1."""
    z = rows @ projection
    centred = np.vstack([projection[:-1], projection[-1] - z.mean(axis=0)])
    return centred / np.where(z.std(axis=0) > 1e-10, z.std(axis=0), np.inf)


def _known(samples: np.ndarray, r: int) -> np.ndarray:
    return with_one(joined(flattened(samples[:, :-1]), samples[:, -1, r:]))


def _batches(shape: Lagged, records: Records) -> Iterator[Rows]:
    r, own = records.r, placed(shape)
    for samples, factors in map(
        placed, records.batches(shape.length + 1, records.count(1), _BATCH)
    ):
        features = own.features(flattened(samples[:, :-1]), samples[:, -1, r:], factors)
        yield (
            features,
            samples[:, -1, :r] - samples[:, -2, :r] - records.by_equation(samples[:, -1]),
        )


def _equation(records: Records, length: int, features: int) -> np.ndarray:
    """The weights that take the equation's own step. The ridge pulls towards them."""
    newest = np.eye(features, records.columns, records.r - length * records.columns)
    newest[:, : records.r] = 0
    return np.zeros((features, records.r)) + records.by_equation(newest)
