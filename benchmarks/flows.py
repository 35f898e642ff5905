"""Made-up turbulent systems, of which only the large scales are seen.

Each gives its snapshots, the equation of those scales alone or None, and how many samples ahead it
is forecast.
"""

import numpy as np
from scipy.integrate import solve_ivp

import ddvms_jax as dv

SAMPLES = 7000


def sampled(rate, start, spacing, method="RK45"):
    """After a time on the attractor."""
    times = spacing * np.arange(-300, SAMPLES)
    return solve_ivp(
        lambda _, u: rate(u), times[[0, -1]], start, method, times[300:], rtol=1e-5
    ).y.T


def series(values, spacing, noise=0.0):
    errors = noise * values.std() * np.random.default_rng(5).standard_normal(values.shape)
    return dv.Snapshots(values + errors, spacing * np.arange(len(values)))


def advected(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x


def weather(noise=0.0, sites=6, eddies=10, forcing=14.0, speed=6.0):
    """Lorenz's two scales (1996)."""

    def rate(u):
        x, y = np.split(u, [sites])
        small = advected(10 * y[::-1])[::-1] / 10 + x.repeat(eddies) / 10
        drag = speed / 10 * y.reshape(sites, eddies).sum(axis=1)
        return np.r_[advected(x) + forcing - drag, speed * small]

    path = sampled(rate, np.cos(np.arange(sites * (1 + eddies)) ** 2.0), 0.04)
    return series(path[:, :sites], 0.04, noise), lambda x: advected(x) + forcing, 25


def waves(sites=10, kept=7):
    """Lorenz's one scale, without its shortest waves."""
    angles = np.outer(2 * np.pi * np.arange(sites) / sites, np.arange(1, kept // 2 + 1))
    modes = np.linalg.qr(np.c_[np.ones(sites), np.cos(angles), np.sin(angles)])[0]
    path = sampled(lambda x: advected(x) + 8, np.cos(np.arange(sites) ** 2.0), 0.05)
    return series(path @ modes, 0.05), lambda a: (advected(modes @ a) + 8) @ modes, 20


def flame(length=23.0, kept=5, resolved=14):
    """Kuramoto and Sivashinsky's equation, in sines and cosines."""

    def galerkin(count):
        k = 2 * np.pi / length * np.arange(1, count + 1)
        angles = np.outer(np.linspace(0, length, 3 * count + 1, endpoint=False), k)
        modes = np.c_[np.cos(angles), np.sin(angles)]
        slopes = np.c_[-k * np.sin(angles), k * np.cos(angles)]
        growth = np.tile(k**2 - k**4, 2)
        return lambda a: growth * a + (modes @ a) ** 2 @ slopes / len(modes)

    path = sampled(galerkin(resolved), 0.1 * np.cos(np.arange(2 * resolved) ** 2.0), 0.6, "LSODA")
    return series(path[:, np.r_[:kept, resolved : resolved + kept]], 0.6), galerkin(kept), 60


def buffeted(step=0.02, every=15):
    """A wake's amplitude (Stuart and Landau), shaken by real noise."""
    kicks = np.random.default_rng(0).standard_normal((SAMPLES * every, 2)) @ [1, 1j]
    z, path = 1 + 0j, []
    for kick in 0.15 * np.sqrt(step) * kicks:
        path.append(z := z * np.exp(step * (0.2 + 1j - (0.2 - 0.3j) * abs(z) ** 2)) + kick)
    return series(np.c_[np.real(path), np.imag(path)][::every], step * every, 0.1), None, 40


DEVELOPMENT = {
    "two-scale weather": weather,
    "the same, 5 % noise": lambda: weather(0.05),
    "long waves": waves,
    "buffeted wake, 10 % noise": buffeted,
}
UNSEEN = {
    "weather with quick eddies": lambda: weather(sites=9, eddies=12, forcing=11.0, speed=12.0),
    "flame front": flame,
}
