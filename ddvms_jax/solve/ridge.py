"""Regularised least squares.

`factorise` gives the weights for every ridge weight or rank, to full accuracy. `ridge_path` solves
the normal equations instead, which keeps half the digits. It is for records with many rows, where
it is three times quicker, and for a penalty that no one factorisation can hold.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, compiled, is_traced, namespace, updated

Features = Float[AnyArray, "rows features"]
Targets = Float[AnyArray, "rows targets"]
Rows = tuple[Features, Targets]

#: The normal equations square the features, so any direction weaker than this is lost.
_ROUND_OFF = 1e-14
_TRIED = np.logspace(-11, -1, 6).tolist()


class Factorisation(NamedTuple):
    """The features times `scales` are U diag(values) directions, and `loads` is U' targets.

    The values fall, and the arrays stay on their device.
    """

    scales: Float[AnyArray, " features"]
    values: Float[AnyArray, " rank"]
    directions: Float[AnyArray, "rank features"]
    loads: Float[AnyArray, "rank targets"]

    @property
    def singular_values(self) -> Float[np.ndarray, " rank"]:
        """The values on the host, where they decide which candidates there are."""
        return np.asarray(self.values)

    def solve(self, gains: Float[AnyArray, "*path rank"]) -> Float[AnyArray, "*path targets _"]:
        """The weights, where each singular direction is multiplied by its gain."""
        return (self.loads.T * gains[..., None, :]) @ self.directions * self.scales

    def covariance(self, ridge: float, power: float = 1.0) -> Float[AnyArray, "features _"]:
        """(D'D + ridge sigma_1^2)^-power, as a map into the weights of the unscaled features.

        With power 1/2 it whitens: the result times its own transpose is the inverse Hessian.
        """
        weight = ridge * self.values[0] ** 2
        inside = (self.values**2 + weight) ** -power - weight**-power
        matrix = (self.directions.T * inside) @ self.directions
        return self.scales[:, None] * (matrix + weight**-power * np.eye(len(matrix)))


def ridge_gains(values: Float[AnyArray, " rank"], ridge: Any) -> Float[AnyArray, "*path rank"]:
    """What replaces 1 / sigma when `ridge` times the squared weights is added to the misfit."""
    return values / (values**2 + ridge)


def factorise(
    features: Features, targets: Targets, scales: Float[np.ndarray, " features"] | None = None
) -> Factorisation:
    """Factorise by QR and SVD. A feature whose scale is zero gets no weight.

    JAX can trace this, and differentiate it by the targets. The features count as constants.
    """
    scales = np.ones(features.shape[1]) if scales is None else scales
    used = np.flatnonzero(scales > 0)
    matrix = features[:, used] * scales[used]
    if is_traced(matrix):
        matrix = jax.lax.stop_gradient(matrix)
    xp = namespace(matrix)
    if is_traced(targets):
        left, values, right = xp.linalg.svd(matrix, full_matrices=False)
        loads = left.T @ targets
    else:
        values, right, loads = _decompose(matrix, targets)
    directions = updated(xp.zeros((len(values), len(scales))), np.s_[:, used], right)
    round_off = values[0] * np.finfo(float).eps * max(matrix.shape)
    if is_traced(values):  # shapes are fixed, so directions are emptied and not dropped
        loads = loads * (values > round_off)[:, None]
        return Factorisation(scales, xp.maximum(values, round_off), directions, loads)
    rank = int(xp.sum(values > round_off))
    return Factorisation(scales, values[:rank], directions[:rank], loads[:rank])


@compiled
def _decompose(matrix: Features, targets: Targets) -> tuple[AnyArray, AnyArray, AnyArray]:
    xp, count = namespace(matrix, targets), matrix.shape[1]
    # One QR reduces the features and the targets together, so the tall U is never formed.
    triangle = xp.linalg.qr(xp.hstack([matrix, targets]), mode="r")[:count]
    left, values, right = xp.linalg.svd(triangle[:, :count], full_matrices=False)
    return values, right, left.T @ triangle[:, count:]


def ridge_path(
    batches: Iterable[Rows], ridges: Sequence[float], slopes: Features | None = None
) -> Float[AnyArray, "ridges features targets"]:
    """The weights at each ridge weight, with features scaled so that their units do not matter.

    With `slopes`, what is penalised is the mean square of slopes @ weights, and not the weights.
    """
    gram: Any = 0.0
    moments: Any = 0.0
    count = 0
    for features, targets in batches:
        gram, moments = gram + features.T @ features, moments + features.T @ targets
        count += len(features)
    xp, identity = namespace(gram, moments), np.eye(len(gram))
    squares = xp.diag(gram)[:, None]
    # A feature that is only round-off, as a constant input is once centred, gets no weight. Any
    # finite scale would magnify the round-off of the solve into one.
    scales = xp.where(squares > 1e-20 * squares.max(), squares, np.inf) ** -0.5
    gram, moments = gram * scales * scales.T + _ROUND_OFF * identity, moments * scales
    penalty = identity
    if slopes is not None:
        penalty = slopes.T @ slopes * scales * scales.T * (count / len(slopes))
    return xp.stack([xp.linalg.solve(gram + x * penalty, moments) for x in ridges]) * scales


def choose_ridge(features: Features, targets: Targets) -> float:
    """The ridge weight at which each half of the rows best predicts the other."""
    halves = list(zip(np.array_split(features, 2), np.array_split(targets, 2), strict=True))
    misses = (
        np.sum((rows @ ridge_path([seen], _TRIED) - values) ** 2, axis=(1, 2))
        for seen, (rows, values) in (halves, halves[::-1])
    )
    return float(_TRIED[np.argmin(sum(misses))])
