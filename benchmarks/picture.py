"""Draw the pictures in the docs. Each shows a model beside data that the fit has not seen."""

import flows
import numpy as np
from common import DOCS
from matplotlib.figure import Figure

import ddvms_jax as dv


def noisy_wave():
    x, t = np.linspace(0, 2 * np.pi, 48, endpoint=False), 0.3 * np.arange(130)
    noise = 0.15 * np.random.default_rng(0).standard_normal((130, 48))
    data = dv.Snapshots(np.exp(np.cos(x - 2 * t[:, None])) + noise, t)
    rom = dv.fit(data.between(stop=t[99]))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    dv.plot.forecast(rom, np.linspace(t[99], t[-1], 300), 7, data.between(20), figure.subplots())
    figure.savefig(DOCS / "forecast.png", dpi=100)
    print(rom)


def turbulence():
    data = flows.weather()[0]
    rom = dv.fit(data.between(stop=140))
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplot_mosaic("aa;bc")
    ahead = data.between(140.01, 145).times
    dv.plot.fan(rom, ahead, 0, data.between(139, 145), axes["a"])
    dv.plot.distribution(rom, 0, axes["b"]).legend().remove()
    dv.plot.power(rom, 0, axes["c"])
    figure.savefig(DOCS / "ensemble.png", dpi=100)
    print(rom)


if __name__ == "__main__":
    noisy_wave()
    turbulence()
