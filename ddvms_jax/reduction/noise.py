"""How much of a sampled signal is noise: the part that is unrelated from one time to the next."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

Series = Float[np.ndarray, "times columns"]
Variances = Float[np.ndarray, " columns"]

_STENCIL, _LAGS = 7, 4
# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


def noise_variances(times: Float[np.ndarray, " times"], values: Series) -> Variances:
    """For each column. A smooth signal gives nearly zero, and so does a coarsely sampled tone."""
    if len(times) < 2 * _STENCIL:
        return np.zeros(values.shape[1])
    squares = _differences(times, values) ** 2
    # The mean is the more precise, and the median is not misled by a short rough stretch.
    local = np.minimum(squares.mean(axis=0), 2 * np.median(squares, axis=0) / _MEDIAN_SQUARE)
    if np.ptp(np.diff(times)) > 1e-2 * np.diff(times).mean():
        return local
    # Differences take a fast tone for noise, and the spectrum does not. It is the less precise, so
    # it decides only where the two clearly disagree.
    floor = _spectral_floor(values)
    return np.where(local > (1 + 15 / np.sqrt(len(times))) * floor, floor, local)


def noise_floor(values: Float[np.ndarray, " rank"], snapshots: int, unknowns: int) -> float:
    """The singular value above which a mode holds more signal than noise, or 0 if none is seen.

    Noise fills every direction, so the median singular value measures it. The factor is Gavish and
    Donoho's, from "The optimal hard threshold for singular values is 4/sqrt(3)".
    """
    short, long = sorted((unknowns, snapshots))
    # With few directions, or values that fall steeply past the middle, the median is signal.
    if (
        short < 12
        or len(values) < 0.75 * short
        or values[3 * short // 4 - 1] < 0.3 * values[short // 2]
    ):
        return 0.0
    return float(np.polyval([0.56, -0.95, 1.82, 1.43], short / long) * values[short // 2])


def unpredicted(before: Series, after: Series) -> Variances:
    """What no linear map from the snapshot before explains. White noise is no more than that."""
    known = np.column_stack([np.ones(len(before)), before[:, : len(before) // 3]])
    left = after - known @ np.linalg.lstsq(known, after)[0]
    return np.sum(left**2, axis=0) / max(len(known) - known.shape[1], 1)


def drives_the_state(before: Series, after: Series, variances: Variances) -> bool:
    """Whether what looks like noise of measurement is a random force instead.

    Noise in one sample spoils two successive misses of a linear map from `before` to `after`. So if
    the misses are unrelated, though that would have shown clearly, there is no such noise. The
    first columns of `before` are the state.
    """
    (count, r), known = after.shape, np.column_stack([before, np.ones(len(before))])
    if count < 10 * _LAGS * r:
        return False
    weights = np.linalg.lstsq(known, after)[0]
    white, sizes, turn = np.linalg.svd(after - known @ weights, full_matrices=False)
    if not sizes.any():
        return False
    # A force may act in fewer directions than there are modes.
    forced = sizes > 1e-6 * sizes.max()
    white, whitening = white[:, forced], turn[forced].T / sizes[forced] * np.sqrt(count)
    freedom = _LAGS * forced.sum() ** 2
    found = count * sum(np.sum((white[x:].T @ white[:-x]) ** 2) for x in range(1, _LAGS + 1))
    expected = count * np.sum((whitening.T @ (variances[:, None] * weights[:r]) @ whitening) ** 2)
    # For unrelated misses, `found` follows the chi-square distribution (Box and Pierce).
    luck = chdtri(freedom, 0.001)  # exceeded once in a thousand times
    return bool(found < luck and expected > 4 * (luck - freedom))


def _differences(times: Float[np.ndarray, " times"], values: Series) -> Series:
    """Sixth divided differences, scaled so that white noise keeps its variance."""
    window = np.lib.stride_tricks.sliding_window_view(times, _STENCIL)
    offsets = (window - window[:, :1]) / np.ptp(window, axis=1, keepdims=True)
    weights = 1 / np.prod(offsets[:, :, None] - offsets[:, None, :] + np.eye(_STENCIL), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return sum(
        (weights[:, [k]] * values[k : k + len(window)] for k in range(_STENCIL)), np.zeros(1)
    )


def _spectral_floor(values: Series) -> Variances:
    """The level between the peaks: white noise has exponentially distributed power."""
    taper = np.kaiser(len(values), 8)[:, None]
    power = np.abs(np.fft.rfft(taper * (values - values.mean(axis=0)), axis=0)) ** 2
    return np.quantile(power / np.sum(taper**2), 0.25, axis=0) / -np.log(0.75)
