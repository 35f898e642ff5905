"""A noise with the covariance of some kicks, between modes and over the last few ticks."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.stochastic.perturbations import Noise

Series = Float[np.ndarray, "ticks r"]

#: Four pairs of poles. Each weight also needs so many kicks to be fitted to.
_MOST_LAGS, _TICKS_PER_WEIGHT = 8, 10
#: A white part of this share of the variance keeps the equations well posed for smooth kicks.
_NUGGET = 1e-6


def autoregression(kicks: Series, order: int) -> Noise:
    """By the equations of Yule and Walker, whose solution is always stable."""
    (count, r), sizes = kicks.shape, np.sqrt(np.mean(kicks**2, axis=0))
    padded = np.pad(kicks / (sizes + 1e-300), ((order, order), (0, 0)))
    rows = np.hstack([padded[order - lag : len(padded) - lag] for lag in range(order + 1)])
    covariance = rows.T @ rows / count + _NUGGET * np.eye(rows.shape[1])
    earlier, across = covariance[r:, r:], covariance[r:, :r]
    feedback = np.linalg.solve(earlier, across)
    root, each = np.linalg.cholesky(covariance[:r, :r] - across.T @ feedback), np.tile(sizes, order)
    feedback = feedback * sizes / np.where(each > 0, each, np.inf)[:, None]
    return Noise(feedback, root.T * sizes, np.linalg.cholesky(earlier).T * each)


def likeliest_order(kicks: Series) -> int:
    """By Schwarz's criterion."""
    count, r = kicks.shape

    def criterion(order: int) -> float:
        white = np.diag(autoregression(kicks, order).root)
        return float(2 * count * np.log(white[white > 0]).sum() + order * r**2 * np.log(count))

    most = int(np.clip(count // (_TICKS_PER_WEIGHT * r), 1, _MOST_LAGS))
    return min(range(1, most + 1), key=criterion)
