"""Time derivatives of sampled data, on even or uneven grids."""

import numpy as np
from jaxtyping import Float

_STENCIL = 7


def time_derivative(
    times: Float[np.ndarray, " times"], values: Float[np.ndarray, "times r"]
) -> Float[np.ndarray, "times r"]:
    """Sixth order: the slope of the polynomial through the seven nearest samples."""
    count = len(times)
    width = min(_STENCIL, count)
    first = np.clip(np.arange(count) - width // 2, 0, count - width)
    stencil = first[:, None] + np.arange(width)
    offsets = times[stencil] - times[:, None]
    span = np.ptp(offsets, axis=1, keepdims=True)
    powers = (offsets / span)[:, None, :] ** np.arange(width)[:, None]
    weights = np.linalg.solve(powers, np.eye(width)[1]) / span
    return sum((weights[:, [k]] * values[stencil[:, k]] for k in range(width)), np.zeros(1))
