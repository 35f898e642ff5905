"""One SVD of the feature matrix serves every row, rank, ridge weight and split."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.files import check_size
from ddvms_jax.dynamics.operators import monomial_pairs, monomials
from ddvms_jax.reduction.problem import Table


@dataclass(frozen=True)
class Features:
    """Which monomials a closure uses, and whether `a` is first scaled to unit size."""

    constant: bool
    quadratic: bool
    normalize: bool

    def scales(self, a: Table) -> Float[np.ndarray, " monomials"]:
        """A factor for each monomial, which is zero for those left out."""
        first, second = monomial_pairs(a.shape[1])
        degree = (first > 0).astype(int) + (second > 0)
        size = np.sqrt(np.mean(np.sum(a**2, axis=1))) if self.normalize else 1.0
        # With sqrt(2), the singular values equal those of the matrix that holds both a_j a_k and
        # a_k a_j, as the paper's does.
        factors = np.where((degree == 2) & (first != second), np.sqrt(2), 1) / size**degree
        return factors * np.array([self.constant, True, self.quadratic])[degree]


@dataclass(frozen=True, eq=False)
class Factorisation:
    """D = U diag(singular_values) directions, and `loads` = U' targets."""

    scales: Float[np.ndarray, " monomials"]
    singular_values: Float[np.ndarray, " rank"]
    directions: Float[np.ndarray, "rank monomials"]
    loads: Float[np.ndarray, "rank r"]

    @classmethod
    def of(cls, features: Features, a: Table, targets: Table) -> Self:
        scales = features.scales(a)
        used = scales > 0
        check_size((len(a), 3 * len(scales)), "The feature matrix", "Use fewer snapshots or modes")
        matrix = monomials(a)[:, used] * scales[used]
        # One QR reduces the features and the targets together, so the tall U is never formed.
        count = matrix.shape[1]
        triangle = np.asarray(np.linalg.qr(np.hstack([matrix, targets]), mode="r"))[:count]
        left, values, right = np.linalg.svd(triangle[:, :count], full_matrices=False)
        rank = int(np.sum(values > values[0] * np.finfo(float).eps * max(matrix.shape)))
        directions = np.zeros((rank, len(scales)))
        directions[:, used] = right[:rank]
        return cls(scales, values[:rank], directions, left[:, :rank].T @ triangle[:, count:])

    def solve(self, gains: Float[np.ndarray, " rank"]) -> Float[np.ndarray, "r monomials"]:
        """The closure's weights when each singular direction is amplified by its gain."""
        return (self.loads.T * gains) @ self.directions * self.scales

    def covariance(self, ridge: float, power: float = 1.0) -> Float[np.ndarray, "monomials _"]:
        """(D'D + ridge)^-power, as a map into the weights of the unscaled monomials.

        With power 1/2 it whitens: the result times its own transpose is the inverse Hessian.
        """
        weight = ridge * self.singular_values[0] ** 2
        inside = (self.singular_values**2 + weight) ** -power - weight**-power
        matrix = (self.directions.T * inside) @ self.directions
        return self.scales[:, None] * (matrix + weight**-power * np.eye(len(matrix)))
