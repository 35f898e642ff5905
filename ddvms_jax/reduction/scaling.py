"""A scale for each variable, so that none hides another from the POD."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.variables import Variables
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix

# What is left of a constant variable after centring is round-off, and must not be magnified.
_CONSTANT = 1e-20


def variable_weights(
    matrix: SnapshotMatrix,
    variables: Variables,
    mean: Float[np.ndarray, " unknowns"],
    volumes: Float[np.ndarray, " unknowns"] | None = None,
) -> Float[np.ndarray, " unknowns"] | None:
    """Weights in which each variable, or each vector, has a mean square norm of 1."""
    vectors = variables.vectors().values()
    if len(vectors) < 2:
        return volumes
    weights = np.ones(matrix.unknowns) if volumes is None else volumes.copy()
    squares, offsets = weights * matrix.mean_squares(), weights * mean**2
    for components in vectors:
        energy, offset = (sum(x[v.unknowns].sum() for v in components) for x in (squares, offsets))
        for variable in components:
            weights[variable.unknowns] /= energy if energy > _CONSTANT * offset else offset or 1
    return weights
