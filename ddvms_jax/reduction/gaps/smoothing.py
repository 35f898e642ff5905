"""Fill gaps with the values that a linear model of the record finds likeliest.

The model is an autoregression, forwards and backwards in time. It is fitted to the filled record,
and the gaps are solved for again, in turn (Janssen, Veldhuis and Vries).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, final

import numpy as np
import scipy
from jaxtyping import Float, Int

from ddvms_jax.reduction.gaps.record import Fill, FillMethod, GappyRecord, Interpolation, Values

Counts = Int[np.ndarray, " times"]

_MOST_ROUNDS, _MOST_WINDOWS = 25, 20_000
#: The fill has settled when it changes by this fraction of what the model misses in a step.
_SETTLED = 0.02
#: As a fraction of the spread. The normal equations square it, and have to stay definite.
_LEAST_MISS = 1e-7


class _Filter(NamedTuple):
    """The sum of x[t - k] @ weights[k], plus the `offset`, is white and of unit size."""

    weights: Float[np.ndarray, "order+1 columns columns"]
    offset: Float[np.ndarray, " columns"]
    miss: float

    @classmethod
    def of(cls, x: Values, ages: Counts, order: int) -> Self:
        rows, columns = np.flatnonzero(ages >= order), x.shape[1]
        rows = rows[:: len(rows) // _MOST_WINDOWS + 1]
        known = np.hstack([*(x[rows - k] for k in range(1, order + 1)), np.ones((len(rows), 1))])
        gram = known.T @ known + 100 * _LEAST_MISS**2 * len(rows) * np.eye(known.shape[1])
        slopes = np.linalg.solve(gram, known.T @ x[rows])
        misses = x[rows] - known @ slopes
        variances, turn = np.linalg.eigh(misses.T @ misses / len(rows))
        whitening = turn / np.sqrt(variances.clip(1e-4 * variances.max()) + _LEAST_MISS**2)
        weights = np.vstack([np.eye(columns), -slopes[:-1]]) @ whitening
        shape = (order + 1, columns, columns)
        return cls(weights.reshape(shape), -slopes[-1] @ whitening, np.sqrt(variances.mean()))

    def gradient(self, x: Values, ages: Counts) -> Values:
        order, gradient = len(self.weights) - 1, np.zeros(x.shape)
        shifted = [slice(order - k, len(x) - k) for k in range(order + 1)]
        white = sum(x[rows] @ weight for rows, weight in zip(shifted, self.weights, strict=True))
        white = (white + self.offset) * (ages[order:, None] >= order)
        for rows, weight in zip(shifted, self.weights, strict=True):
            gradient[rows] += white @ weight.T
        return gradient

    def products(self) -> Float[np.ndarray, "order+1 order+2 columns columns"]:
        """By lag, the running sums of the products of the weights that lie so far apart."""
        count = len(self.weights)
        sums = np.zeros((count, count + 1, *self.weights.shape[1:]))
        for lag in range(count):
            sums[lag, 1 : count + 1 - lag] = self.weights[lag:] @ self.weights[: count - lag].mT
        return sums.cumsum(axis=1)


@final
@dataclass(frozen=True)
class Smoothing(FillMethod):
    """With `jointly`, each column also depends on the others and on the inputs. Without, all
    columns follow one and the same model, each by itself.
    """

    order: int
    jointly: bool

    def learn(self, record: GappyRecord) -> Fill:
        lengths = [rows.stop - rows.start for rows in record.parts]
        ages = np.concatenate([np.arange(length) for length in lengths])
        left = np.repeat(lengths, lengths) - 1 - ages

        def fill(values: Values) -> Values:
            start, count = Interpolation(1).learn(record)(values), values.shape[1]
            if self.jointly:
                gaps = np.isnan(np.hstack([values, record.inputs]))
                return self._solved(np.hstack([start, record.inputs]), gaps, ages, left)[:, :count]
            series, gaps = (x.T.reshape(-1, 1) for x in (start, np.isnan(values)))
            solved = self._solved(series, gaps, np.tile(ages, count), np.tile(left, count))
            return solved.reshape(count, -1).T

        return fill

    def _solved(self, x: Values, gaps: np.ndarray, ages: Counts, left: Counts) -> Values:
        x, (rows, columns) = x.copy(), np.nonzero(gaps)
        for _ in range(_MOST_ROUNDS if len(rows) else 0):
            ahead, back = (
                _Filter.of(x, ages, self.order),
                _Filter.of(x[::-1], left[::-1], self.order),
            )
            gradient = ahead.gradient(x, ages) + back.gradient(x[::-1], left[::-1])[::-1]
            band = self._band(ahead, back, rows, columns, ages[rows], left[rows])
            # A value that no window reaches stays where it was interpolated.
            band[0] += 1e-10 * band[0] + 1e-6
            step = scipy.linalg.solveh_banded(band, gradient[gaps], lower=True, check_finite=False)
            x[gaps] -= step
            if np.sqrt(np.mean(step**2)) < _SETTLED * max(ahead.miss, _LEAST_MISS):
                break
        return x

    def _band(
        self,
        ahead: _Filter,
        back: _Filter,
        rows: Counts,
        columns: Counts,
        ages: Counts,
        left: Counts,
    ) -> Float[np.ndarray, "diagonals gaps"]:
        """Of the matrix of the normal equations, in which only gaps within one window meet."""
        order, count = self.order, len(rows)
        reach = np.searchsorted(rows, rows + np.minimum(order, left), "right") - np.arange(count)
        band, forwards, backwards = (
            np.zeros((reach.max(), count)),
            ahead.products(),
            back.products(),
        )

        def shared(
            sums: np.ndarray, lag: Counts, first: Counts, last: Counts, *since: Counts
        ) -> Values:
            low = np.maximum(order - since[0][last], 0)
            high = np.maximum(np.minimum(order - lag, since[1][last]) + 1, low)
            pair = columns[first], columns[last]
            return sums[lag, high, *pair] - sums[lag, low, *pair]

        for diagonal, entries in enumerate(band):
            early = np.flatnonzero(reach > diagonal)
            late = early + diagonal
            lag = rows[late] - rows[early]
            entries[early] = shared(forwards, lag, early, late, ages, left)
            entries[early] += shared(backwards, lag, late, early, left, ages)
        return band

    def __str__(self) -> str:
        return f"a linear model of {self.order} steps"
