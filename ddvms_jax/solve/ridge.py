"""Ridge regression at many weights, from sums that are taken a batch of rows at a time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace

Rows = tuple[Float[AnyArray, "rows features"], Float[AnyArray, "rows targets"]]

#: The normal equations square the features, so any direction weaker than this is lost.
_ROUND_OFF = 1e-14
_TRIED = np.logspace(-11, -1, 6).tolist()


def ridge_path(
    batches: Iterable[Rows],
    ridges: Sequence[float],
    slopes: Float[AnyArray, "rows features"] | None = None,
) -> Float[AnyArray, "ridges features targets"]:
    """Each feature is scaled to a mean square of 1, so the weights do not depend on units.

    With `slopes`, what is penalised is the mean square of slopes @ weights.
    """
    gram: Any = 0.0
    moments: Any = 0.0
    count = 0
    for features, targets in batches:
        gram, moments = gram + features.T @ features, moments + features.T @ targets
        count += len(features)
    xp = namespace(gram)
    sizes = xp.sqrt(xp.diag(gram))[:, None]
    # A feature that is only round-off, as a constant input is once centred, gets no weight. Any
    # finite scale would magnify the round-off of the solve into one.
    sizes = xp.where(sizes > 1e-10 * sizes.max(), sizes, np.inf)
    gram, moments = gram / (sizes * sizes.T), moments / sizes
    if slopes is None:
        values, vectors = xp.linalg.eigh(gram)
        gains = 1 / (xp.maximum(values, 0) + np.array(ridges)[:, None])
        return vectors @ (gains[..., None] * (vectors.T @ moments)) / sizes
    penalty = (slopes.T @ slopes) * (count / len(slopes)) / (sizes * sizes.T)
    gram = gram + _ROUND_OFF * np.eye(len(gram))
    return xp.stack([xp.linalg.solve(gram + x * penalty, moments) for x in ridges]) / sizes


def validated_ridge(features: AnyArray, targets: AnyArray) -> float:
    """The weight at which each half of the rows best predicts the other."""
    halves = list(zip(np.array_split(features, 2), np.array_split(targets, 2), strict=True))
    misses = (
        np.sum((rows @ ridge_path([seen], _TRIED) - values) ** 2, axis=(1, 2))
        for seen, (rows, values) in (halves, halves[::-1])
    )
    return float(_TRIED[np.argmin(sum(misses))])
