"""One SVD of the feature matrix serves every row, rank, ridge weight and split."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Weights, compiled, namespace, placed, updated
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.reduction.problem import Table

#: In bytes: the inverse Hessians of a default path of ridges at r = 25.
_KEPT = 2**24


@dataclass(frozen=True, eq=False)
class Factorisation:
    """D = U diag(values) directions, and `loads` = U' targets. The arrays stay on their device."""

    scales: Float[np.ndarray, " features"]
    values: Float[AnyArray, " rank"]
    directions: Float[AnyArray, "rank features"]
    loads: Float[AnyArray, "rank r"]
    _inverses: dict[float, AnyArray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, features: Features, scales: np.ndarray, a: Table, drive: Drive, targets: Table
    ) -> Self:
        """`scales` multiplies each feature, and is zero for those that are left out."""
        check_size((len(a), 3 * len(scales)), "The feature matrix", "Use fewer snapshots or modes")
        used = tuple(np.flatnonzero(scales > 0).tolist())
        values, directions, loads = _decomposed(
            features, used, *placed((scales, a, drive, targets))
        )
        seen = np.asarray(values)
        rank = int(np.sum(seen > seen[0] * np.finfo(float).eps * max(len(a), len(used))))
        return cls(scales, values[:rank], directions[:rank], loads[:rank])

    @cached_property
    def singular_values(self) -> Float[np.ndarray, " rank"]:
        """On the host, where they decide which candidates there are."""
        return np.asarray(self.values)

    def solve(self, gains: Float[AnyArray, " rank"]) -> Weights:
        """The closure's weights when each singular direction is amplified by its gain."""
        return (self.loads.T * gains) @ self.directions * self.scales

    def covariance(self, ridge: float, power: float = 1.0) -> Float[AnyArray, "features _"]:
        """(D'D + ridge)^-power, as a map into the weights of the unscaled features.

        With power 1/2 it whitens: the result times its own transpose is the inverse Hessian.
        """
        weight = ridge * self.values[0] ** 2
        inside = (self.values**2 + weight) ** -power - weight**-power
        matrix = (self.directions.T * inside) @ self.directions
        return self.scales[:, None] * (matrix + weight**-power * np.eye(len(matrix)))

    def inverse_hessian(self, ridge: float) -> Float[AnyArray, "features features"]:
        """For the weights of the unscaled features. It is kept, as many splits share a ridge."""
        if ridge not in self._inverses:
            if sum(x.nbytes for x in self._inverses.values()) > _KEPT:
                self._inverses.clear()
            self._inverses[ridge] = self.covariance(ridge) * self.scales
        return self._inverses[ridge]


@compiled
def _decomposed(
    features: Features,
    used: tuple[int, ...],
    scales: AnyArray,
    a: AnyArray,
    drive: Drive,
    targets: AnyArray,
) -> tuple[Any, Any, Any]:
    xp, columns, count = namespace(a), np.array(used), len(used)
    matrix = features(a, drive)[:, columns] * scales[columns]
    # One QR reduces the features and the targets together, so the tall U is never formed.
    triangle = xp.linalg.qr(xp.hstack([matrix, targets]), mode="r")[:count]
    left, values, right = xp.linalg.svd(triangle[:, :count], full_matrices=False)
    directions = updated(xp.zeros((len(values), len(scales))), np.s_[:, columns], right)
    return values, directions, left.T @ triangle[:, count:]
