"""Draw the README's picture: a forecast of a noisy wave, beside data that the fit has not seen."""

import numpy as np
from common import DOCS
from matplotlib.figure import Figure

import ddvms_jax as dv

if __name__ == "__main__":
    x, t = np.linspace(0, 2 * np.pi, 48, endpoint=False), 0.3 * np.arange(130)
    noise = 0.15 * np.random.default_rng(0).standard_normal((130, 48))
    data = dv.Snapshots(np.exp(np.cos(x - 2 * t[:, None])) + noise, t)
    rom = dv.fit(data.between(stop=t[99]))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    dv.plot.forecast(rom, np.linspace(t[99], t[-1], 300), 7, data.between(20), figure.subplots())
    figure.savefig(DOCS / "forecast.png", dpi=100)
    print(rom)
