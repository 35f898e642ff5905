"""A rising exponential fitted to one signal, and how far noise and saturation move it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ddvms_jax.rom.trust import rms

Times = Float[np.ndarray, " times"]
Signal = Complex[np.ndarray, " times"]

#: How often a motion may grow by a factor of e within the data: from a drift, up to where its
#: start would be lost in round-off.
_FOLDINGS = np.geomspace(0.1, 36, 60)


class Exponential(NamedTuple):
    """offset + amplitude exp(rate t), where t counts from the end of the run."""

    rate: complex
    amplitude: complex
    offset: complex

    def at(self, leads: Times) -> Signal:
        return self.offset + self.amplitude * np.exp(self.rate * leads)


def fit_exponential(leads: Times, signal: Signal, oscillates: bool) -> Exponential:
    """Noise damps the map's own eigenvalue, so the rate is found afresh."""
    window, frequency = np.ptp(leads), 0.0
    if oscillates:
        # The taper keeps out the early noise, and the padding lets the peak be read finely.
        tapered = (signal - signal.mean()) * np.exp(3 * leads / window)
        spectrum = np.abs(np.fft.fft(tapered, 16 * len(signal)))
        frequency = (
            2 * np.pi * np.fft.fftfreq(len(spectrum), leads[1] - leads[0])[spectrum.argmax()]
        )
    rates = _FOLDINGS / window + 1j * frequency
    curves = np.exp(np.outer(rates.real, leads)) * np.exp(1j * frequency * leads)
    means = curves.mean(axis=1)
    curves -= means[:, None]
    sums, squares = curves.conj() @ signal, np.sum(np.abs(curves) ** 2, axis=1)
    best = np.argmax(np.abs(sums) ** 2 / squares)
    amplitude = sums[best] / squares[best]
    rough = Exponential(rates[best], amplitude, signal.mean() - amplitude * means[best])
    return _polish(leads, signal, rough)


def _polish(leads: Times, signal: Signal, curve: Exponential) -> Exponential:
    """By Gauss-Newton steps, of which a start within a tenth needs few."""
    for _ in range(4):
        slopes = _slopes(leads, curve.rate)
        offset, amplitude, change = np.linalg.lstsq(slopes, signal)[0]
        step = change / amplitude / np.ptp(leads)
        if not abs(step.real) < curve.rate.real / 2:
            break
        curve = Exponential(curve.rate + step, amplitude, offset)
    return curve


def _slopes(leads: Times, rate: complex) -> Complex[np.ndarray, "times 3"]:
    """Of an exponential, by its offset, its amplitude and its rate."""
    curve = np.exp(rate * leads)
    return np.column_stack([np.ones(len(leads)), curve, leads / np.ptp(leads) * curve])


def miss_from_noise(leads: Times, rate: complex, misfits: Signal, lags: int) -> float:
    """To expect beyond the `misfits`, if they are noise: that noise, and what it did to the fit.

    Samples within `lags` of each other share their noise, and count as one.
    """
    slopes = _slopes(leads, rate)
    gains = slopes[len(misfits) :] @ np.linalg.pinv(np.linalg.qr(slopes[: len(misfits)], "r"))
    return rms(misfits) * float(np.sqrt(1 + lags * np.sum(np.abs(gains) ** 2) / len(gains)))


def fit_bend(leads: Times, signal: Signal, curve: Exponential, lags: int) -> tuple[complex, float]:
    """The share by which it falls short of an exponential at the end, and its standard error."""
    slopes = _slopes(leads, curve.rate)
    terms = np.column_stack([slopes, -slopes[:, 1] * np.exp(2 * curve.rate.real * leads)])
    gains = np.linalg.pinv(terms)
    weights = gains @ signal
    error = rms(signal - terms @ weights) * np.linalg.norm(gains[-1]) * np.sqrt(lags)
    return weights[-1] / curve.amplitude, float(error / abs(curve.amplitude))
