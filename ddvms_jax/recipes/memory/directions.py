"""The directions of the past that best predict the future, as in subspace identification.

The future is regressed on the past and on its own forcing. The leading singular directions of
what the past explains are the state. Unlike those of the past itself, they ignore noise.
"""

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import joined, with_one
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.ridge import choose_ridge, ridge_path

#: A direction with less than this share of the first one's variance is round-off.
_WEAKEST = 1e-12
_MOST_WINDOWS, _MOST_AHEAD = 4000, 500


def predictive_directions(records: Records, length: int) -> Float[np.ndarray, "window+1 count"]:
    """(window, 1) @ these has mean 0 and variance 1. The best predictors come first."""
    if ("directions", length) not in records.made:
        records.made["directions", length] = _directions(records, length)
    return records.made["directions", length]


def _directions(records: Records, length: int) -> np.ndarray:
    r, ahead = records.r, max(min(length, _MOST_AHEAD // records.columns), 1)
    samples = records.windows(length + ahead, _MOST_WINDOWS).samples
    past, future = flattened(samples[:, :length]), samples[:, length:]
    known = with_one(joined(past, flattened(future[..., r:])))
    targets = flattened(future[..., :r] * records.sizes)
    weights = ridge_path([(known, targets)], [choose_ridge(known, targets)])
    weights, centre = weights[0, : past.shape[1]], past.mean(axis=0)
    explained = (past - centre) @ weights
    variances, vectors = (x[..., ::-1] for x in np.linalg.eigh(explained.T @ explained / len(past)))
    count = max(int(np.sum(variances > _WEAKEST * variances[0])), 1)
    directions = weights @ vectors[:, :count] / np.sqrt(np.maximum(variances[:count], 1e-300))
    return np.vstack([directions, -centre @ directions])
