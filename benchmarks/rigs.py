"""Made-up rigs, each seen by a few noisy sensors. Each gives a list of runs."""

import numpy as np
from problems import ring, solved
from scipy.interpolate import CubicSpline
from scipy.signal import butter, lfilter

import ddvms_jax as dv


def measured(values, times, noise, inputs=None, seed=0):
    values = np.reshape(values, (len(times), -1))
    errors = noise * values.std(axis=0) * np.random.default_rng(seed).standard_normal(values.shape)
    names = {f"sensor {k}": 1 for k in range(values.shape[1])}
    return dv.Snapshots(values + errors, times, inputs=inputs, variables=names)


def shaken(rate, start, times, band, seen, noise):
    """Driven by noise of unit size, up to the fraction `band` of the Nyquist frequency."""
    force = lfilter(*butter(4, band), np.random.default_rng(2).standard_normal(len(times)))
    curve = CubicSpline(times, force / force.std())
    path = solved(lambda t, u: rate(curve(t), *u), start, times, "RK45")
    return [measured(seen(*path.T), times, noise, curve(times))]


def duffing(count=4000):
    def rate(force, x, v):
        return [v, 0.4 * force - 0.25 * v - x - 0.3 * x**3]

    return shaken(rate, [0, 0], 0.3 * np.arange(count), 0.3, lambda x, v: x, 0.005)


def hysteresis():
    """Bouc and Wen's spring."""

    def rate(force, x, v, z):
        return [v, force - 0.1 * v - x - z, v - 0.8 * abs(v) * z + 0.3 * v * abs(z)]

    return shaken(rate, [0, 0, 0], 0.2 * np.arange(4000), 0.2, lambda x, v, z: x, 0.01)


def chain():
    """Eight masses. One sensor reads a position, and one a speed in other units."""

    def rate(force, *u):
        x, v = np.split(np.array(u), 2)
        pull = np.diff(x + 0.05 * v, 2, prepend=0, append=0) - 0.02 * v
        return np.r_[v, pull + force * np.eye(8)[0]]

    def seen(*u):
        return np.c_[u[7], 300 + 1e3 * u[11]]

    return shaken(rate, np.zeros(16), 0.5 * np.arange(3000), 0.5, seen, 0.02)


def ring_down():
    times = 0.25 * np.arange(1200)

    def rate(_, u):
        return [u[1], -0.02 * u[1] - 0.03 * u[1] * abs(u[1]) - np.sin(u[0])]

    starts = (2.4, -1.6, 2.0)
    return [
        measured(solved(rate, [x, 0], times)[:, 0], times, 0.01, seed=k)
        for k, x in enumerate(starts)
    ]


def relaxation():
    times = 0.2 * np.arange(2000)
    path = solved(lambda _, u: [u[1], 2 * (1 - u[0] ** 2) * u[1] - u[0]], [0.1, 0], times)
    return [measured(path[:, 0], times, 0.05)]


def convection():
    """Lorenz's three equations."""

    def rate(_, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    times = 10 + 0.025 * np.arange(6000)
    return [measured(solved(rate, [1, 1, 20], times)[:, 0], times, 0.002)]


def delayed():
    """Mackey and Glass's equation, by Euler's method."""
    path = [1.2] * 171
    for _ in range(45_000):
        path.append(path[-1] + 0.1 * (0.2 * path[-171] / (1 + path[-171] ** 10) - 0.1 * path[-1]))
    return [measured(path[5000::10][:4000], np.arange(4000.0), 0.01)]


def flame():
    """Kuramoto and Sivashinsky's equation."""
    make = ring(
        lambda d, u: [-u * d(u, 1) - d(u, 2) - d(u, 4)],
        lambda x: [
            np.cos(x * np.pi / 11) * (1 + np.sin(x * np.pi / 11)) + 0.1 * np.sin(x * np.pi * 6 / 11)
        ],
        length=22,
        points=32,
    )
    times = 100 + 0.5 * np.arange(4000)
    return [measured(make(times)[:, [0, 7, 15, 22]], times, 0.01)]


def spiral():
    """Roessler's equations."""
    times = 50 + 0.25 * np.arange(4000)
    path = solved(
        lambda _, u: [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)], [1, 1, 0], times
    )
    return [measured(path[:, 0], times, 0.01)]


def amplifier():
    """A filter, a saturation, and a second filter."""

    def rate(force, x, v, y, w):
        return [v, force - 0.8 * v - x, w, 2 * (np.tanh(1.5 * x + 0.4) - y) - 0.5 * w]

    return shaken(rate, [0, 0, 0, 0], 0.3 * np.arange(5000), 0.3, lambda x, v, y, w: y, 0.005)


def swing():
    """A pendulum with friction that saturates, pushed at random."""

    def rate(force, x, v):
        return [v, 0.3 * force - 0.15 * v - 0.05 * np.tanh(8 * v) - np.sin(x)]

    return shaken(rate, [0, 0], 0.25 * np.arange(3000), 0.25, lambda x, v: x, 0.02)


def coupled():
    """Two self-excited oscillators that do not lock."""

    def rate(_, u):
        x, v, y, w = u
        return [v, 0.3 * (1 - x**2) * v - x + 0.1 * y, w, 0.2 * (1 - y**2) * w - 2.7 * y + 0.1 * x]

    times = 0.3 * np.arange(2500)
    return [measured(solved(rate, [1, 0, 1, 0], times) @ [1, 0, 0.6, 0], times, 0.02)]


UNSEEN = {
    "spiral chaos, one sensor": spiral,
    "saturating amplifier": amplifier,
    "pendulum with dry friction": swing,
    "two oscillators, one sensor": coupled,
}
DEVELOPMENT = {
    "driven Duffing oscillator": duffing,
    "spring with hysteresis": hysteresis,
    "chain of masses, two units": chain,
    "pendulum ringing down": ring_down,
    "relaxation oscillator, 5 % noise": relaxation,
    "convection, one sensor": convection,
    "delayed feedback": delayed,
    "flame front, four probes": flame,
}
