"""Time derivatives of sampled data, on even or uneven grids."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace

_STENCIL = 7


def time_derivative(
    times: Float[AnyArray, " times"], values: Float[AnyArray, "times r"]
) -> Float[AnyArray, "times r"]:
    """Sixth order: the slope of the polynomial through the seven nearest samples."""
    xp, count = namespace(times), len(times)
    width = min(_STENCIL, count)
    first = np.clip(np.arange(count) - width // 2, 0, count - width)
    stencil = first[:, None] + np.arange(width)
    offsets = times[stencil] - times[:, None]
    span = xp.ptp(offsets, axis=1, keepdims=True)
    powers = (offsets / span)[:, None, :] ** np.arange(width)[:, None]
    weights = (
        xp.linalg.solve(powers, np.tile(np.eye(width)[1][:, None], (count, 1, 1)))[..., 0] / span
    )
    return (weights[:, :, None] * values[stencil]).sum(axis=1)
