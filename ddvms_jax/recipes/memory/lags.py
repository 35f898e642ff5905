"""Memory as features: the next change, regressed on the last samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddvms_jax.arrays import AnyArray, on_host, placed, solve_where_quickest, with_one
from ddvms_jax.dynamics.memory.regressed import Lagged
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.recipes.memory.curves import Curve, Line
from ddvms_jax.recipes.memory.directions import predictive_directions
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.ridge import Rows, ridge_path

_BATCH = 4096
#: Slopes come from up to so many draws of noise on each window. It is small enough to act linearly,
#: even on a coefficient that is as faint as the last.
_DRAWS, _NUDGE, _FAINTEST = 4, 1e-9, 1e-4


@dataclass(frozen=True)
class Lags:
    """Linear in `length` samples. The `curve` takes the `latest` of them, or so many of the
    `directions` that predict best, and the next inputs."""

    length: int
    curve: Curve = field(default_factory=Line)
    latest: int = 0
    directions: int = 0

    def arguments(self, records: Records) -> int:
        """How many numbers the curve takes."""
        past = self.latest * (records.r + records.inputs) + self.directions
        return past + records.inputs if past else 0

    def features(self, records: Records) -> int:
        linear = (self.length + 1) * records.columns - records.r + 1
        return (linear + self.curve.features(self.arguments(records))) * (
            1 + records.factors.shape[1]
        )

    def fit(self, records: Records, ridges: Sequence[float]) -> Lagged:
        """With a batch of weights, one for each ridge weight."""
        known = _known(records.windows(self.length + 1, _BATCH).samples, records.r)
        projection = standardise(self._projection(records), known)
        shape = Lagged(self.length, projection, self.curve.over(known @ projection), np.empty(0))
        slopes = _slopes(shape, records)

        def solve() -> AnyArray:
            return ridge_path(_batches(shape, records), ridges, placed(slopes))

        weights = on_host(solve_where_quickest(records.count(1) * slopes.shape[1] ** 2, solve))
        return replace(shape, weights=weights + _prior(records, self.length, weights.shape[1]))

    def _projection(self, records: Records) -> np.ndarray:
        r, window = records.r, self.length * records.columns
        picks = np.eye(window + records.columns - r + 1)
        samples = np.arange(window).reshape(self.length, -1)[::-1][: self.latest]
        parts = [picks[:, samples[:, : r + records.inputs].ravel()]]
        if self.directions:
            directions = predictive_directions(records, self.length)[:-1, : self.directions]
            parts.append(picks[:, :window] @ directions)
        if self.arguments(records):
            parts.append(picks[:, window : window + records.inputs])
        return np.hstack(parts)

    def __str__(self) -> str:
        lags = f"{self.length} lags" if self.length > 1 else "1 lag"
        where = f"the last {self.latest}" if self.latest else f"{self.directions} directions"
        return f"{lags}, {self.curve}" + (f" in {where}" if self.latest or self.directions else "")


def standardise(projection: np.ndarray, rows: AnyArray) -> np.ndarray:
    """Shift and scale it so that rows @ projection has mean 0 and variance 1. Rows end in 1."""
    z = rows @ projection
    centred = np.vstack([projection[:-1], projection[-1] - z.mean(axis=0)])
    return centred / np.where(z.std(axis=0) > 1e-10, z.std(axis=0), np.inf)


def _known(samples: AnyArray, r: int) -> AnyArray:
    return with_one(flattened(samples[:, :-1]), samples[:, -1, r:])


def _batches(shape: Lagged, records: Records) -> Iterator[Rows]:
    r, lagged = records.r, placed(shape)
    for samples, factors in map(
        placed, records.batches(shape.length + 1, records.count(1), _BATCH)
    ):
        features = lagged.features(flattened(samples[:, :-1]), samples[:, -1, r:], factors)
        change = samples[:, -1, :r] - samples[:, -2, :r]
        yield features, change - features @ _prior(records, shape.length, features.shape[1])


def _slopes(shape: Lagged, records: Records) -> AnyArray:
    """How the features answer to noise in their window, of one size in all the coefficients.

    So a ridge weight is the variance of a noise that the map is made to withstand. A ridge on the
    weights themselves would let it hang on combinations of samples that only clean data can show.
    """
    samples, factors = records.windows(shape.length + 1, _BATCH)
    rows = np.arange(min(_DRAWS * len(samples), _BATCH)) % len(samples)
    (samples, factors), r = (samples[rows], factors[rows]), records.r
    noise = _NUDGE * np.random.default_rng(0).standard_normal(samples.shape)
    noise[..., :r] /= np.maximum(records.sizes, _FAINTEST)
    here, near = (
        placed(shape).features(flattened(x[:, :-1]), x[:, -1, r:], placed(factors))
        for x in placed((samples, samples + noise))
    )
    return (near - here) / _NUDGE


def _prior(records: Records, length: int, features: int) -> np.ndarray:
    """The weights that the ridge pulls towards: those that take the equation's own step.

    With no equation they go straight to the mean. So what the data never excites dies out at once,
    where it would linger, or grow, if they stood still (Kumaresan and Tufts, 1982).
    """
    r, window = records.r, length * records.columns
    if records.columns > r + records.inputs:
        return np.eye(features, r, -window - records.inputs)
    return -np.eye(features, r, records.columns - window)
