"""Made-up problems on which to try the default rule. Each returns (snapshots, system, options)."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from fom.burgers import Burgers, unit_step


def burgers(viscosity=1e-3, initial=unit_step, until=1.0, elements=2048, count=1001):
    solver = Burgers(viscosity, elements, initial)
    times = np.linspace(0, until, count)
    return dv.Snapshots(solver.solve(times), times), solver, {"inner_product": solver.mass}


def periodic(symbol, initial, length, points, start, until, count, substeps, reaction=0.0):
    """u_t = L u - u u_x - reaction u^2, where L has the Fourier symbol `symbol(k)`."""
    k = 2 * np.pi * np.fft.rfftfreq(points, length / points)
    linear = symbol(k) * (k < k[-1])
    factor = (-0.5j * k - reaction) * (k < 2 / 3 * k[-1])

    def nonlinear(v):
        return factor * np.fft.rfft(np.fft.irfft(v) ** 2)

    def rhs(u):
        v = np.fft.rfft(u)
        return np.fft.irfft(linear * v + nonlinear(v))

    times = np.linspace(start, until, count)
    dt = (times[1] - times[0]) / substeps
    half = np.exp(linear * dt / 2)
    v = np.fft.rfft(initial(np.arange(points) * length / points)) * (k < k[-1])
    states, skipped = [], round(start / dt)
    for step in range(skipped + (count - 1) * substeps + 1):
        if step >= skipped and (step - skipped) % substeps == 0:
            states.append(np.fft.irfft(v))
        a = nonlinear(v)
        b = nonlinear(half * (v + dt / 2 * a))
        c = nonlinear(half * v + dt / 2 * b)
        d = nonlinear(half**2 * v + dt * half * c)
        v = half**2 * v + dt / 6 * (half**2 * a + 2 * half * (b + c) + d)
    return dv.Snapshots(np.array(states), times), rhs, {}


def soliton(x, speed, centre):
    return 3 * speed / np.cosh(np.sqrt(speed) * (x - centre) / 2) ** 2


def kdv(initial, until):
    return periodic(lambda k: 1j * k**3, initial, 20.0, 128, 0, until, 801, 25)


def kuramoto_sivashinsky(length, start=200, until=1000):
    def initial(x):
        return np.cos(2 * np.pi * x / length) + 0.3 * np.sin(4 * np.pi * x / length + 1)

    return periodic(lambda k: k**2 - k**4, initial, length, 64, start, until, 2001, 8)


def lorenz96(forcing, size=20):
    def rhs(u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + forcing

    times = np.linspace(50, 130, 2001)
    start = forcing + 0.1 * np.random.default_rng(0).standard_normal(size)
    solution = solve_ivp(lambda t, u: rhs(u), (0, 130), start, "DOP853", times, rtol=1e-9)
    return dv.Snapshots(solution.y.T, times), rhs, {"center": True}


def bump(x):
    return np.exp(-((x - 6) ** 2))


#: The rule was developed on these. Values are (maker, the r to try).
DEVELOPMENT = {
    "Burgers, step, nu 1e-3": (burgers, (3, 7, 11, 17)),
    "Burgers, step, nu 5e-3": (lambda: burgers(5e-3, elements=512, count=501), (3, 7, 11)),
    "Burgers, sine, nu 2e-3": (
        lambda: burgers(2e-3, lambda x: jnp.sin(2 * jnp.pi * x), 1.0, 1024, 501),
        (3, 7),
    ),
    "Burgers, periodic wave": (
        lambda: periodic(
            lambda k: -0.02 * k**2, lambda x: 1 + np.sin(x), 2 * np.pi, 512, 0, 20, 801, 10
        ),
        (3, 7, 11),
    ),
    "KdV, one soliton": (lambda: kdv(lambda x: soliton(x, 1.5, 10), 40), (7, 11)),
    "KdV, two solitons": (
        lambda: kdv(lambda x: soliton(x, 2, 6) + soliton(x, 0.7, 12), 40),
        (7, 11, 17),
    ),
    "Kuramoto-Sivashinsky, L 22": (lambda: kuramoto_sivashinsky(22), (7, 11)),
    "Lorenz-96, F 8": (lambda: lorenz96(8.0), (11, 17)),
    "Lorenz-96, F 2": (lambda: lorenz96(2.0), (3, 7)),
}

#: These played no part in choosing the rule.
UNSEEN = {
    "Burgers, hump, nu 3e-3": (
        lambda: burgers(3e-3, lambda x: jnp.exp(-80 * (x - 0.25) ** 2), 1.5, 1024, 501),
        (5, 9),
    ),
    "Burgers-Fisher front": (
        lambda: periodic(lambda k: 1 - 0.05 * k**2, bump, 20.0, 256, 0, 10, 501, 10, 1.0),
        (5, 9),
    ),
    "KdV-Burgers": (
        lambda: periodic(
            lambda k: 0.05j * k**3 - 0.02 * k**2, lambda x: 1 + bump(x), 12.0, 256, 0, 30, 801, 20
        ),
        (5, 9),
    ),
    "Kuramoto-Sivashinsky, L 35": (lambda: kuramoto_sivashinsky(35), (9, 15)),
    "Lorenz-96, F 5": (lambda: lorenz96(5.0, 16), (9, 15)),
}
