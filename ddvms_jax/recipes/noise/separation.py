"""Tell noise that drives the state from noise of measurement, one band of frequencies at a time.

Both show in a model's misses. What measurement puts there is known, by adding more of it. It
nearly vanishes at the frequencies that the model passes on to its state, so that is where even a
little driving noise stands out.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Complex, Float

Series = Float[np.ndarray, "ticks r"]

_BROAD_BANDS = 4
#: A band holds at least so many frequencies for each mode, so that its matrix has full rank.
_PER_MODE = 4
#: Chance alone lets one of the bands through once in about e to this power records.
_CONFIDENCE = 4.0
#: No short autoregression has a spectrum with empty bands, so a hundredth of their power stays.
_LEFT_IN = 0.1


def most_explained(misses: Series, effect: Series) -> Float[np.ndarray, " r"]:
    """The largest share of this `effect` of measurement that fits under the misses' spectrum.

    Coarse samples look like noise too, but a model that foresees them shows that they are not.
    """
    shares = np.ones(misses.shape[1])
    bands = (np.array_split(np.abs(_transform(x)) ** 2, _BROAD_BANDS) for x in (misses, effect))
    for missed, added in zip(*bands, strict=True):
        if len(missed):
            luck = np.exp(np.sqrt(4 * _CONFIDENCE / len(missed)))
            shares = np.minimum(shares, luck * missed.sum(axis=0) / (added.sum(axis=0) + 1e-300))
    return shares


def unexplained(misses: Series, effects: Sequence[Series]) -> Series:
    """The misses, filtered so that their spectrum is what it has above that of the `effects`."""
    (count, r), sizes = misses.shape, np.sqrt(np.sum(misses**2, axis=0)) + 1e-300
    if count < 2:
        return np.zeros_like(misses)
    spectrum, added = _transform(misses / sizes), np.array([_transform(x / sizes) for x in effects])
    bands = max(len(spectrum) // max(_PER_MODE * r, int(np.sqrt(len(spectrum)))), 1)
    parts = np.array_split(np.arange(len(spectrum)), bands)

    def above(confidence: float) -> Iterator[np.ndarray]:
        for rows in parts:
            # The largest singular value of white numbers is within this of what is expected of one.
            luck = (np.sqrt(r) + np.sqrt(confidence)) * np.sqrt((1 + 1 / len(effects)) / len(rows))
            measurement = added[:, rows].reshape(-1, r) / np.sqrt(len(effects))
            yield _above(spectrum[rows], measurement, (1 + luck) ** 2)

    # It takes strong evidence to show that there is any such noise, and less to say where.
    if not any(band.any() for band in above(np.log(bands) + _CONFIDENCE)):
        return np.zeros_like(misses)
    kicks = np.fft.irfft(np.vstack([*above(0)]), count, axis=0) * sizes
    rest = misses - misses.mean(axis=0) - kicks
    return kicks + _LEFT_IN * rest + misses.mean(axis=0)


def _above(spectrum: np.ndarray, measurement: np.ndarray, least_ratio: float) -> np.ndarray:
    """In each direction in which `spectrum` has that many times the power of the `measurement`."""
    left, values, right = np.linalg.svd(spectrum, full_matrices=False)
    whitened = measurement @ right.conj().T / np.maximum(values, 1e-8)
    shares, turn = np.linalg.eigh(whitened.conj().T @ whitened)
    gains = np.sqrt(np.where(shares * least_ratio < 1, 1 - shares, 0))
    return left @ (turn * gains) @ turn.conj().T * values @ right


def _transform(series: Series) -> Complex[np.ndarray, "frequencies r"]:
    if not len(series):
        return np.zeros(series.shape, complex)
    return np.fft.rfft(series - series.mean(axis=0), axis=0)
