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
    span = offsets[:, -1:] - offsets[:, :1]
    nodes, is_centre = offsets / span, stencil == np.arange(count)[:, None]
    # Lagrange's basis in its barycentric form (Berrut and Trefethen, 2004).
    products = xp.prod(nodes[:, :, None] - nodes[:, None, :] + np.eye(width), axis=2)
    weights = -xp.sum(products * is_centre, axis=1, keepdims=True) / products / (nodes + is_centre)
    rises = values[stencil] - values[:, None]
    return (rises * (weights / span)[:, :, None]).sum(axis=1)
