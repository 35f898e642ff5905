"""The complex Ginzburg-Landau equation, a model of a wake that sheds, with one actuator.

    du/dt = -advection u_x + diffusion u_xx + mu(x) u - |u|^2 u + actuator(x) v(t)

The constants are those of Bagheri, Henningson, Hoepffner and Schmid, Applied Mechanics Reviews 62
(2009). Far from x = 0 every wave decays, so the domain can be taken as periodic.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

_ADVECTION, _DIFFUSION, _CURVATURE = 2 + 0.4j, 1 - 1j, -0.01
_POINTS, _LENGTH = 128, 80.0
#: RK4 is stable on this grid up to about twice this step.
_STEP = 0.025


@dataclass(frozen=True)
class GinzburgLandau:
    """`growth` is mu(0). The state of rest is unstable if it is above 0.358."""

    growth: float = 0.42
    actuator_at: float = -1.0

    @property
    def x(self) -> Float[np.ndarray, " points"]:
        return _LENGTH * (np.arange(_POINTS) / _POINTS - 0.5)

    @property
    def leading_eigenvalue(self) -> complex:
        """At rest, and exact on an endless line."""
        shift = _ADVECTION**2 / (4 * _DIFFUSION) + np.sqrt(-2 * _CURVATURE * _DIFFUSION) / 2
        return complex(self.growth - shift)

    def rate(self, u: Complex[Array, " points"], v: Float[Array, ""]) -> Complex[Array, " points"]:
        k, mu = (
            2 * np.pi * np.fft.fftfreq(_POINTS, _LENGTH / _POINTS),
            self.growth + _CURVATURE / 2 * self.x**2,
        )
        transport = jnp.fft.ifft((-1j * k * _ADVECTION - k**2 * _DIFFUSION) * jnp.fft.fft(u))
        return (
            transport
            + (mu - jnp.abs(u) ** 2) * u
            + np.exp(-((self.x - self.actuator_at) ** 2) / 8) * v
        )

    def solve(
        self,
        start: Complex[ArrayLike, " points"],
        inputs: Float[ArrayLike, " times"],
        spacing: float,
    ) -> Complex[np.ndarray, "times points"]:
        """The states at times `spacing` apart, between which the input changes linearly."""
        start = np.asarray(start, complex)
        return np.vstack([start, self._march(start, np.asarray(inputs, float), float(spacing))])

    @partial(jax.jit, static_argnums=(0, 3))
    def _march(self, start: Array, inputs: Array, spacing: float) -> Array:
        count = int(np.ceil(spacing / _STEP))
        dt = spacing / count

        def interval(u: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            def step(index: Array, u: Array) -> Array:
                v = ends[0] + (ends[1] - ends[0]) * (index + np.array([0, 0.5, 1])) / count
                a = self.rate(u, v[0])
                b = self.rate(u + dt / 2 * a, v[1])
                c = self.rate(u + dt / 2 * b, v[1])
                return u + dt / 6 * (a + 2 * (b + c) + self.rate(u + dt * c, v[2]))

            u = jax.lax.fori_loop(0, count, step, u)
            return u, u

        return jax.lax.scan(interval, start, (inputs[:-1], inputs[1:]))[1]
