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
    """Weights in which each variable, or each vector, has a mean square norm of 1.

    An offset counts for no more than the variation, or absolute pressure would hide its own waves.
    """
    vectors = variables.vectors().values()
    if len(vectors) < 2:
        return volumes
    weights = np.ones(matrix.unknowns) if volumes is None else volumes.copy()
    (squares, variances), offsets = weights * matrix.moments(), weights * mean**2
    for components in vectors:
        energy, variance, offset = (
            sum(x[v.unknowns].sum() for v in components) for x in (squares, variances, offsets)
        )
        energy = min(energy, 2 * variance) if variance > _CONSTANT * energy else energy
        for variable in components:
            weights[variable.unknowns] /= energy if energy > _CONSTANT * offset else offset or 1
    return weights
