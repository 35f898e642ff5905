"""Tell from the data alone whether trajectories must part."""

from dataclasses import dataclass

import numpy as np

from ddvms_jax.reduction.problem import Run


@dataclass(frozen=True)
class Memory:
    """`time` is when the autocorrelation first falls below 1/e. `echo` is its highest late peak.

    `steadiness` is the variance in the calmest third of the data over that in the liveliest.
    """

    time: float
    echo: float
    window: float
    steadiness: float

    @property
    def chaotic(self) -> bool:
        """The data forgets its state many times over, never repeats itself, and is no transient."""
        return self.window > 30 * self.time and self.echo < 0.6 and self.steadiness > 0.25


def memory(run: Run) -> Memory:
    grid = np.linspace(run.times[0], run.times[-1], len(run))
    a = np.column_stack([np.interp(grid, run.times, mode) for mode in run.coefficients.T])
    a -= a.mean(axis=0)
    lags, window = max(len(a) // 2, 2), float(grid[-1] - grid[0])
    power = np.abs(np.fft.rfft(a, 2 * len(a), axis=0)) ** 2
    products = np.fft.irfft(power.sum(axis=1))[:lags]
    # Normalised by the energy of the two overlapping parts, so that decay is not taken for chaos.
    energy = np.sum(a**2, axis=1)
    early, late = np.cumsum(energy)[::-1][:lags], np.cumsum(energy[::-1])[::-1][:lags]
    correlation = products / np.maximum(np.sqrt(early * late), np.finfo(float).tiny)
    thirds = [part.mean() for part in np.array_split(energy, min(3, len(a)))]
    steadiness = min(thirds) / max(*thirds, np.finfo(float).tiny)
    forgotten = np.flatnonzero(correlation < 1 / np.e)
    if len(forgotten) == 0:
        return Memory(window / 2, 1.0, window, steadiness)
    first = max(forgotten[0], 1)
    # Weakly chaotic oscillations echo for a few periods. Only a late echo shows that they repeat.
    echo = correlation[max(first, lags // 2) :].max()
    return Memory(grid[first] - grid[0], echo, window, steadiness)
