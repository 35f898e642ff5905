"""Kernel ridge regression from the last samples to the next.

A short record makes any one setting a matter of luck, so the best few are kept, by their error
when each sample is left out.
"""

from dataclasses import dataclass
from typing import final

import numpy as np

from ddvms_jax.arrays import joined, with_one
from ddvms_jax.dynamics.memory.kernel import KernelLags
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.recipes.memory.methods import Method
from ddvms_jax.recipes.memory.records import Records

#: The lags, which grow by half each; the widths, in standard deviations; and the ridges.
_LAGS, _WIDTHS, _RIDGES = (
    (1, 2, 3, 4, 6, 9, 14),
    (0.3, 0.6, 1.2, 2.4, 5.0),
    (1e-1, 1e-2, 1e-4, 1e-6, 1e-8),
)
#: The members that are kept, and the most stretches that they remember.
_MEMBERS, MOST_CENTRES = 9, 400
#: The weight of a linear kernel beside the Gaussian, which alone would fade between the centres.
_LINEAR = 0.1
#: A forecast may go this share of the data's range beyond it.
_BEYOND = 0.1


@final
@dataclass(frozen=True)
class Kernels(Method):
    """With up to `length` lags. Padding with centres of zero weight lets the folds compile once."""

    length: int = _LAGS[-1]
    padded_centres: int = 0

    @property
    def lookback(self) -> int:
        return self.length

    def fit(self, records: Records) -> KernelLags:
        (samples, factors), r = records.windows(self.length + 1, MOST_CENTRES), records.r
        x, y = (
            np.asarray(joined(flattened(samples[:, :-1]), samples[:, -1, r:], factors)),
            samples[:, -1, :r],
        )
        ages = np.zeros(x.shape[1])
        ages[: self.length * records.columns] = np.arange(self.length)[::-1].repeat(records.columns)
        members = []
        for lags in (k for k in _LAGS if k <= self.length):
            shares = (ages < lags) / np.sum(ages < lags)
            products = x * shares @ x.T
            squares = np.diag(products)[:, None] + np.diag(products) - 2 * products
            for width in _WIDTHS:
                gram = np.exp(-squares / (2 * width**2)) + _LINEAR * (products + 1)
                values, vectors = np.linalg.eigh(gram)
                for ridge in _RIDGES:
                    gains = vectors / (values.clip(0) + ridge)
                    weights = gains @ (vectors.T @ y)
                    misses = (
                        records.sizes * weights / np.sum(gains * vectors, axis=1, keepdims=True)
                    )
                    linear = _LINEAR * with_one(x * shares).T @ weights
                    members.append((np.mean(misses**2), shares / width**2, weights, linear))
        _, metric, weights, linear = map(
            np.array, zip(*sorted(members, key=lambda x: x[0])[:_MEMBERS], strict=True)
        )
        bounds = np.array([y.min(axis=0), y.max(axis=0)]) + _BEYOND * np.outer(
            [-1, 1], np.ptp(y, axis=0)
        )
        spare = (0, max(self.padded_centres - len(x), 0))
        x, weights = np.pad(x, (spare, (0, 0))), np.pad(weights, ((0, 0), spare, (0, 0)))
        return KernelLags(self.length, x, metric, weights, linear, bounds)

    def weights(self, records: Records) -> int:
        return min(records.count(self.length + 1), MOST_CENTRES) * records.r

    def __str__(self) -> str:
        return f"kernels on up to {self.length} lags"
