"""Small driven systems with known answers, and quick fits to them."""

import numpy as np
import pytest
from helpers import lifted
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import ddvms_jax as dv
from ddvms_jax.recipes.memory import menu

LINEAR, G = np.array([[-0.3, -2.0], [2.0, -0.5]]), np.array([1.0, -0.5])
SHAPES = lifted(np.eye(2))
#: Of a difference equation from v to y, whose samples are 0.5 apart.
RESONANCE = [0.1, 0.3], [1, -1.6, 0.8]


def push(t):
    return (np.sin(0.7 * t) + np.cos(2.3 * t + 1) + np.sin(3.1 * t)) / 2


def swung(times, v=push, curved=0.2):
    """da/dt = LINEAR a + curved (a_0 a_1, -a_0^2) + G v, with a drag of a_0^2 + v."""

    def rate(t, a):
        return LINEAR @ a + curved * a[0] * np.array([a[1], -a[0]]) + G * v(t)

    a = solve_ivp(rate, times[[0, -1]], [1.0, 0.5], "DOP853", times, rtol=1e-11, atol=1e-12).y.T
    outputs = {"drag": a[:, 0] ** 2 + v(times)}
    return dv.Snapshots(a @ SHAPES, times, inputs={"push": v(times)}, outputs=outputs)


def oscillator():
    family = dv.Family(dv.Quadratic(), dv.Ridge([1e-12]))
    return dv.fit(swung(0.05 * np.arange(300)), r=2, closure="2s", families=family, bounded=False)


def rung(count, seed):
    v = np.random.default_rng(seed).standard_normal(count)
    return dv.Snapshots(lfilter(*RESONANCE, v)[:, None], 0.5 * np.arange(count), inputs=v)


def resonator():
    """One sensor, so it needs a memory."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
        return dv.fit(rung(300, 0))
