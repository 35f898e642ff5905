"""One SVD of the feature matrix serves every row, rank, ridge weight and split."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.reduction.problem import Table


@dataclass(frozen=True, eq=False)
class Factorisation:
    """D = U diag(singular_values) directions, and `loads` = U' targets."""

    scales: Float[np.ndarray, " features"]
    singular_values: Float[np.ndarray, " rank"]
    directions: Float[np.ndarray, "rank features"]
    loads: Float[np.ndarray, "rank r"]

    @classmethod
    def of(
        cls, features: Features, scales: np.ndarray, a: Table, drive: Drive, targets: Table
    ) -> Self:
        """`scales` multiplies each feature, and is zero for those that are left out."""
        used = scales > 0
        check_size((len(a), 3 * len(scales)), "The feature matrix", "Use fewer snapshots or modes")
        matrix = np.asarray(features(a, drive))[:, used] * scales[used]
        # One QR reduces the features and the targets together, so the tall U is never formed.
        count = matrix.shape[1]
        triangle = np.asarray(np.linalg.qr(np.hstack([matrix, targets]), mode="r"))[:count]
        left, values, right = np.linalg.svd(triangle[:, :count], full_matrices=False)
        rank = int(np.sum(values > values[0] * np.finfo(float).eps * max(matrix.shape)))
        directions = np.zeros((rank, len(scales)))
        directions[:, used] = right[:rank]
        return cls(scales, values[:rank], directions, left[:, :rank].T @ triangle[:, count:])

    def solve(self, gains: Float[np.ndarray, " rank"]) -> Float[np.ndarray, "r features"]:
        """The closure's weights when each singular direction is amplified by its gain."""
        return (self.loads.T * gains) @ self.directions * self.scales

    def covariance(self, ridge: float, power: float = 1.0) -> Float[np.ndarray, "features _"]:
        """(D'D + ridge)^-power, as a map into the weights of the unscaled features.

        With power 1/2 it whitens: the result times its own transpose is the inverse Hessian.
        """
        weight = ridge * self.singular_values[0] ** 2
        inside = (self.singular_values**2 + weight) ** -power - weight**-power
        matrix = (self.directions.T * inside) @ self.directions
        return self.scales[:, None] * (matrix + weight**-power * np.eye(len(matrix)))
