"""Gappy POD (Everson and Sirovich): the values are a few modes, fitted to those that are known.

Coefficients are shrunk by the noise, as in probabilistic PCA, so a weak mode does no harm.
"""

from dataclasses import dataclass
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.gaps.record import Fill, FillMethod, GappyRecord, Values

_MOST_SWEEPS = 30
#: The fill has settled when it changes by this fraction of what the modes miss.
_SETTLED = 0.02
_CHUNK = 2**22
_ROUND_OFF = 1e-13


class _Modes(NamedTuple):
    """Orthonormal `vectors`. Each `ridge` is the noise's variance over a coefficient's."""

    vectors: Float[np.ndarray, "length rank"]
    ridge: Float[np.ndarray, " rank"]

    def fitted(self, rows: Float[np.ndarray, "rows length"]) -> Float[np.ndarray, "rows length"]:
        length, rank = self.vectors.shape
        result, step = np.empty(rows.shape), _CHUNK // rank**2 + 1
        for some in (slice(first, first + step) for first in range(0, len(rows), step)):
            known = ~np.isnan(rows[some])
            grams = np.diag(self.ridge).ravel()
            for part in (slice(first, first + step) for first in range(0, length, step)):
                vectors = self.vectors[part]
                grams = grams + known[:, part] @ (vectors[:, :, None] * vectors[:, None]).reshape(
                    len(vectors), -1
                )
            sums = np.where(known, rows[some], 0) @ self.vectors
            a = np.linalg.solve(grams.reshape(-1, rank, rank), sums[..., None])[..., 0]
            result[some] = a @ self.vectors.T
        return result


@final
@dataclass(frozen=True)
class GappyPOD(FillMethod):
    rank: int

    def learn(self, record: GappyRecord) -> Fill:
        """The modes of snapshots and those of time series are fitted in turn."""
        values, known = record.values, ~np.isnan(record.values)
        free = max(known.sum() - self.rank * (sum(values.shape) - self.rank), known.sum() / 4)
        filled = np.where(known, values, 0)
        vectors = np.random.default_rng(0).standard_normal((len(values), self.rank))
        for _ in range(2):
            vectors = np.linalg.qr(filled @ np.linalg.qr(filled.T @ vectors)[0])[0]
        fit = vectors @ (vectors.T @ filled)
        for _ in range(_MOST_SWEEPS):
            noise, before = np.sum((values - fit)[known] ** 2) / free + _ROUND_OFF**2, filled
            in_space = _fit_modes(filled, vectors, noise)
            filled = np.where(known, values, in_space.fitted(values))
            in_time = _fit_modes(filled.T, in_space.vectors, noise)
            fit, vectors = in_time.fitted(values.T).T, in_time.vectors
            filled = np.where(known, values, fit)
            if np.sum((filled - before) ** 2) <= _SETTLED**2 * noise * np.sum(~known):
                break
        return lambda gappy: np.where(np.isnan(gappy), in_time.fitted(gappy.T).T, gappy)

    def __str__(self) -> str:
        return f"gappy POD with {self.rank} mode(s)"


def _fit_modes(filled: Values, others: np.ndarray, noise: float) -> _Modes:
    """The modes of the rows, given those of the columns."""
    vectors, sizes, _ = np.linalg.svd(filled.T @ others, full_matrices=False)
    variances = np.maximum(sizes**2 / len(filled) - noise, noise / 100)
    return _Modes(vectors, noise / variances + _ROUND_OFF)
