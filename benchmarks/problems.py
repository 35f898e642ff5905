"""Made-up runs on which to try the default rule, with the noise and sampling of real data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Problem:
    """`make` gives the true states at `times`. `noise` is a fraction of each variable's spread."""

    make: Callable
    times: np.ndarray
    r: int
    noise: float = 0.0
    variables: int = 1


def solved(rate, start, times, method="DOP853"):
    """From `start` at t = 0."""
    return solve_ivp(rate, (0, times[-1]), start, method, times, rtol=1e-9, atol=1e-11).y.T


def small(rate, start):
    """A few equations, seen through 40 sensors."""
    sensors = np.linalg.qr(np.random.default_rng(5).standard_normal((40, len(start))))[0]
    return lambda times: solved(lambda _, v: rate(*v), start, times) @ sensors.T


def ring(rate, start, length=2 * np.pi, points=64):
    """Fields on a periodic line. `rate(d, *fields)` gets d(u, n), the n-th derivative."""
    k = 2j * np.pi * np.fft.rfftfreq(points, length / points)

    def derivative(u, order):
        return np.fft.irfft(k**order * np.fft.rfft(u), points)

    def flat(_, state):
        return np.ravel(rate(derivative, *state.reshape(-1, points)))

    return partial(
        solved, flat, np.ravel(start(np.arange(points) * length / points)), method="LSODA"
    )


def formula(function):
    return lambda times: function(np.linspace(0, 2 * np.pi, 64, endpoint=False), times[:, None])


def seasons(x, t):
    random, weather = np.random.default_rng(3), np.zeros((len(t), 5))
    for k in range(1, len(t)):
        weather[k] = 0.8 * weather[k - 1] + random.standard_normal(5)
    year = 3 * np.cos(x) * np.cos(np.pi * t / 6) + np.sin(2 * x) * np.sin(np.pi * t / 6)
    return 10 + year + 0.25 * weather @ np.sin(np.outer(np.arange(3, 8), x))


def _ginzburg_landau(d, a, b):
    z = a + 1j * b
    rate = z + (0.3 + 0.3j) * (d(a, 2) + 1j * d(b, 2)) - (1 - 0.6j) * np.abs(z) ** 2 * z
    return rate.real, rate.imag


def _chain(times):
    """Eight masses between springs that stiffen, with their velocities."""

    def rate(_, state):
        stretch = np.diff(state[:8], prepend=0, append=0)
        return np.concatenate([state[8:], np.diff(stretch + 0.25 * stretch**2)])

    return solved(rate, np.append(np.sin(np.pi * np.arange(1, 9) / 9), np.zeros(8)), times)


def _lorenz_96(times):
    def rate(_, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 2.5

    return solved(rate, 2.5 + np.sin(np.arange(12.0)), times)


def grid(stop, count, start=0.0):
    return np.linspace(start, stop, count)


TONES = formula(lambda x, t: 1 + np.sin(x - 2 * t) + np.cos(3 * x + np.sqrt(7) * t) / 2)
HARMONICS = formula(
    lambda x, t: (
        1
        + sum(
            0.45**k * np.cos(k * (x - 1.1 * t + 1)) * np.sin(k * x / 2 + 0.3) ** 2
            for k in range(1, 8)
        )
    )
)
MEAN_FIELD = small(
    lambda x, y, z: [(0.2 - z) * x - y, x + (0.2 - z) * y, 3 * (x * x + y * y - z)], [0.01, 0, 0]
)
BRUSSELATOR = small(lambda x, y: [1 + x * x * y - 3.5 * x, 2.5 * x - x * x * y], [1.2, 2])
BURGERS = ring(lambda d, u: 0.05 * d(u, 2) - u * d(u, 1), lambda x: 1 + np.sin(x))

#: The rule was developed on problems of these kinds, and on public files.
DEVELOPMENT = {
    "two tones, 10 % noise, coarse": Problem(TONES, grid(30, 61), 5, 0.1),
    "harmonics, six samples a period": Problem(HARMONICS, grid(40, 41), 7),
    "harmonics, 10 % noise": Problem(HARMONICS, grid(40, 241), 5, 0.1),
    "onset of a limit cycle, 10 % noise": Problem(MEAN_FIELD, grid(60, 601), 3, 0.1),
    "Brusselator, 5 % noise": Problem(BRUSSELATOR, grid(60, 601), 2, 0.05),
    "pendulum, 5 % noise": Problem(
        small(lambda x, v: [v, -np.sin(x) - 0.02 * v], [2.5, 0]), grid(60, 601), 2, 0.05
    ),
    "Roessler, 2 % noise": Problem(
        small(lambda x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 3.5)], [3, 3, 0.1]),
        grid(100, 1001),
        3,
        0.02,
    ),
    "Burgers wave, 5 % noise": Problem(BURGERS, grid(20, 401), 7, 0.05),
    "Burgers wave, coarse": Problem(BURGERS, grid(20, 35), 7),
    "Fisher front": Problem(
        ring(
            lambda d, u: 0.3 * d(u, 2) + u * (1 - u),
            lambda x: np.exp(-((x - 20) ** 2)) / 2,
            40,
            128,
        ),
        grid(8, 161),
        5,
    ),
    "seasons with red noise": Problem(formula(seasons), np.arange(360.0), 5),
    "a string's displacement alone": Problem(
        formula(
            lambda x, t: sum(
                np.sin(k * x / 2) * np.cos(k * 1.03**k * t) / k**2 for k in range(1, 7)
            )
        ),
        grid(12, 361),
        4,
    ),
    "shallow water, two variables, 3 % noise": Problem(
        ring(
            lambda d, h, u: (-d(h * u, 1), -u * d(u, 1) - 9.81 * d(h, 1) + 0.08 * d(u, 2)),
            lambda x: (1 + 0.08 * np.cos(x) + 0.03 * np.sin(2 * x), 0 * x),
        ),
        grid(10, 301),
        9,
        0.03,
        variables=2,
    ),
    "Ginzburg-Landau, 5 % noise": Problem(
        ring(_ginzburg_landau, lambda x: (0.1 * np.cos(x) + 0.02, 0.1 * np.sin(x))),
        grid(60, 401),
        4,
        0.05,
    ),
    "Swift-Hohenberg pattern": Problem(
        ring(
            lambda d, u: -0.7 * u - 2 * d(u, 2) - d(u, 4) - u**3,
            lambda x: 0.05 * np.cos(x) + 0.03 * np.sin(0.75 * x),
            8 * np.pi,
        ),
        grid(30, 151),
        4,
    ),
    "chain of springs, coarse": Problem(_chain, grid(400, 161), 6),
    "Lorenz-96 waves, 10 % noise": Problem(_lorenz_96, grid(90, 601, 60), 7, 0.1),
    "Duffing ring-down, 3 % noise": Problem(
        small(lambda x, v: [v, -0.03 * v - x - 0.5 * x**3], [1.5, 0]), grid(70, 351), 2, 0.03
    ),
    "Selkov glycolysis, coarse": Problem(
        small(lambda x, y: [-x + 0.08 * y + x * x * y, 0.6 - 0.08 * y - x * x * y], [0.7, 1.2]),
        grid(120, 101),
        2,
    ),
    "epidemic with waning immunity, 2 % noise": Problem(
        small(
            lambda s, i, r: [0.02 * r - 0.9 * s * i, 0.9 * s * i - 0.3 * i, 0.3 * i - 0.02 * r],
            [0.99, 0.01, 0],
        ),
        grid(160, 321),
        3,
        0.02,
    ),
    "rigid body, 15 % noise": Problem(
        small(lambda x, y, z: [y * z, -x * z, -0.51 * x * y], [0, 1, 1]), grid(50, 401), 3, 0.15
    ),
    "pulse that drifts and spreads, 1 % noise": Problem(
        ring(lambda d, u: 0.02 * d(u, 2) - d(u, 1), lambda x: np.exp(6 * (np.cos(x) - 1))),
        grid(22, 111),
        7,
        0.01,
    ),
}


def _coupled_pendulums(x, y, v, w):
    return [v, w, -np.sin(x) + 0.3 * (y - x) - 0.01 * v, -np.sin(y) + 0.3 * (x - y) - 0.01 * w]


def _food_chain(plant, grazer, hunter):
    grazing, hunting = plant * grazer / (1 + plant), grazer * hunter / (1 + grazer)
    return [
        plant * (1 - plant / 4) - grazing,
        grazing - 0.2 * hunting - 0.4 * grazer,
        0.2 * hunting - 0.1 * hunter,
    ]


#: Written after the rule, and never used to change it.
UNSEEN = {
    "Kuramoto-Sivashinsky, short ring, 2 % noise": Problem(
        ring(
            lambda d, u: -d(u, 2) - d(u, 4) - u * d(u, 1),
            lambda x: np.cos(x / 2.1) + 0.5 * np.sin(2 * x / 2.1 + 1),
            4.2 * np.pi,
            32,
        ),
        grid(200, 401, 100),
        6,
        0.02,
    ),
    "coupled pendulums, 5 % noise": Problem(
        small(_coupled_pendulums, [1.2, 0, 0, 0]), grid(100, 501), 4, 0.05
    ),
    "food chain, coarse": Problem(small(_food_chain, [2, 1, 0.5]), grid(250, 141), 3),
    "Lorenz-84 cycle, 5 % noise": Problem(
        small(
            lambda x, y, z: [
                1 - y * y - z * z - x / 4,
                x * y - 4 * x * z - y + 1,
                4 * x * y + x * z - z,
            ],
            [1, 0.5, 0.5],
        ),
        grid(60, 601, 20),
        3,
        0.05,
    ),
    "Rayleigh oscillator, 10 % noise": Problem(
        small(lambda x, v: [v, 0.8 * (1 - v * v) * v - x], [0.1, 0]), grid(70, 351), 2, 0.1
    ),
    "Klein-Gordon, two variables, 2 % noise": Problem(
        ring(
            lambda d, u, v: (v, d(u, 2) - u - 0.3 * u**3),
            lambda x: (np.cos(x) + 0.4 * np.sin(2 * x), 0.5 * np.sin(x)),
        ),
        grid(50, 401),
        6,
        0.02,
        variables=2,
    ),
    "a spot that spreads and reacts": Problem(
        ring(lambda d, u: 0.1 * d(u, 2) - 0.5 * u**2, lambda x: 2 * np.exp(8 * (np.cos(x) - 1))),
        grid(6, 121),
        4,
    ),
    "a beating wave, 15 % noise": Problem(
        formula(lambda x, t: (1 + 0.4 * np.cos(0.37 * t)) * np.sin(2 * x - 1.9 * t) + np.cos(x)),
        grid(80, 321),
        3,
        0.15,
    ),
}
