"""A first guess of the features: their velocities at the end of a run, from correlations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import map_coordinates

from ddvms_jax.coordinates.moving.finder import pad_shape, shift_back, stack_slopes, transform
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice

#: A feature counts if it holds this share of the energy, a tenth of the strongest's size, and if
#: at every lag it has this share of what the stronger ones leave.
_FAINTEST, _COHERENT = 0.01, 0.1
MOST_FEATURES = 4
#: Features part over so many times the lag in which one leaves its own place.
_PARTING = 3
#: It has left once its squared distance from where it was is this share of the greatest.
_LEFT = 0.6
#: A speed is steady over the longer time if its correlation there is still this share.
_STEADY = 0.7


class Speeds(NamedTuple):
    """The `velocities` are the strongest first. Their features part over `span` snapshots.

    `alike` is the correlation of the fields along the first.
    """

    velocities: Float[np.ndarray, "features dimension"]
    span: int
    alike: float


def guess_speeds(lattice: Lattice, fields: Fields, times: np.ndarray) -> Speeds:
    """Features at like speeds only part over a long time, so half of the record is tried too."""
    slopes = stack_slopes(lattice, fields)
    # Without the median, what stands still does not hide what moves.
    moving, spans = slopes - np.median(slopes, axis=0), (_find_span(slopes), (len(slopes) - 1) // 2)
    first, second = (_peel(lattice, moving[-2 * x - 1 :], times) for x in spans)
    is_steady = second.alike > _STEADY * first.alike
    return second if is_steady and len(second.velocities) > len(first.velocities) else first


def _peel(lattice: Lattice, slopes: Fields, times: np.ndarray) -> Speeds:
    """Each is found in what is left, once all that moves with those before has been taken out."""
    recent, span = transform(lattice, slopes), len(slopes) // 2
    lags = times[-len(recent) :] - times[-1]
    cell = np.array([x.spacing for x in lattice.axes]) / (span * np.diff(lags).mean())
    # A line in time takes up a change of size, and a velocity that is a little off.
    line = np.linalg.qr(np.vander(lags, 2)).Q
    whole, likenesses = _correlate(lattice, recent, 0).flat[0], [0.0]
    found: list[np.ndarray] = []
    while len(found) < MOST_FEATURES:
        cells, energy = _find_peak(lattice, recent, span)
        left = _correlate(lattice, recent, 0).flat[0]
        is_new = all(abs(cells - x).max() > 2 for x in found)
        if not (is_new and energy > max(_FAINTEST * whole, _COHERENT * left)):
            break
        found, likenesses = [*found, cells], [*likenesses, energy / whole]
        factors = np.array([shift_back(lattice, lag * cells * cell) for lag in lags])
        recent -= np.tensordot(line, np.tensordot(line.T, recent * factors, 1), 1) / factors
    return Speeds(np.reshape(found, (-1, len(cell))) * cell, span, max(likenesses))


def _correlate(lattice: Lattice, spectra: np.ndarray, lag: int) -> np.ndarray:
    """At every shift."""
    products = np.einsum("t...c,t...c->...", spectra[lag:], spectra[: len(spectra) - lag].conj())
    return np.fft.irfftn(products, pad_shape(lattice), range(products.ndim)) / (len(spectra) - lag)


def _find_peak(lattice: Lattice, spectra: np.ndarray, span: int) -> tuple[np.ndarray, float]:
    """The cells that a feature goes in the span, and its least correlation at any lag.

    On a ring that may be more than half of the way round.
    """
    cells = np.stack(np.meshgrid(*(np.arange(1 - n, n) for n in lattice.shape), indexing="ij"))
    lags = np.unique(np.linspace(span / _PARTING, span, 5).round().clip(1).astype(int))
    along = [
        map_coordinates(
            _correlate(lattice, spectra, x), cells * x / span, order=1, mode="grid-wrap"
        )
        for x in lags
    ]
    # A chance likeness lasts for one lag, and so does the next wave of a train.
    least = np.min(along, axis=0).ravel()
    best = int(np.argmax(least + 0.1 * np.mean(along, axis=0).ravel()))
    return cells.reshape(len(cells), -1)[:, best], float(least[best])


def _find_span(slopes: Fields) -> int:
    longest = max(len(slopes) // 4, 1)
    distances = np.sum((slopes[-2::-1][:longest] - slopes[-1]).reshape(longest, -1) ** 2, axis=1)
    return min(_PARTING * (int(np.argmax(distances >= _LEFT * distances.max())) + 1), longest)
