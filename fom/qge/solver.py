"""A dealiased sine pseudo-spectral solver with classical Runge-Kutta.

    w_t + J(w, psi) - psi_x / Ro = Laplace(w) / Re + F / Ro,    w = -Laplace(psi)

on [0, 1] x [0, 2], with w = psi = 0 on the walls and J(w, psi) = w_x psi_y - w_y psi_x.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float
from scipy.special import roots_legendre

from fom.qge import transforms
from fom.qge.transforms import Axis, Spectrum

Field = Float[Array, "nx ny"]
State = dict[str, Any]

WIDTH, HEIGHT = 1.0, 2.0
MIN_POINTS, MAX_POINTS = 5, 4097


def double_gyre(x: Field, y: Field) -> Field:
    return jnp.sin(jnp.pi * (y - 1))


class QGE(eqx.Module):
    """Snapshots are the vorticity on `shape` points, the walls included."""

    reynolds: Float[Array, ""]
    rossby: Float[Array, ""]
    shape: tuple[int, int] = eqx.field(static=True)
    cfl: float = eqx.field(static=True)
    _x: Axis
    _y: Axis
    _cosine_to_sine: Float[Array, "2 half_x half_x"]
    _forcing: Spectrum

    def __init__(
        self,
        shape: tuple[int, int] = (129, 257),
        reynolds: ArrayLike = 450.0,
        rossby: ArrayLike = 0.0036,
        *,
        dtype: DTypeLike = np.float64,
        forcing: Callable[[Field, Field], Field] = double_gyre,
        cfl: float = 2.7,
    ) -> None:
        if not all(MIN_POINTS <= points <= MAX_POINTS for points in shape):
            raise ValueError(f"Use {MIN_POINTS} to {MAX_POINTS} points each way, not {shape}.")
        if any(isinstance(x, int | float) and not x > 0 for x in (reynolds, rossby, cfl)):
            raise ValueError("The Reynolds, Rossby and CFL numbers must be positive.")
        self.reynolds, self.rossby = jnp.asarray(reynolds, dtype), jnp.asarray(rossby, dtype)
        self.shape, self.cfl = shape, cfl
        self._x = transforms.make_axis(shape[0], WIDTH, np.dtype(dtype))
        self._y = transforms.make_axis(shape[1], HEIGHT, np.dtype(dtype))
        self._cosine_to_sine = transforms.cosine_to_sine(self._x)
        self._forcing = self._project(forcing)

    @property
    def grid(self) -> tuple[Float[np.ndarray, " nx"], Float[np.ndarray, " ny"]]:
        return np.linspace(0, WIDTH, self.shape[0]), np.linspace(0, HEIGHT, self.shape[1])

    @property
    def cell_area(self) -> float:
        return WIDTH * HEIGHT / ((self.shape[0] - 1) * (self.shape[1] - 1))

    @property
    def mass(self) -> Float[np.ndarray, " unknowns"]:
        """Quadrature weights, exact for products of the kept modes."""
        return np.full(self.shape[0] * self.shape[1], self.cell_area)

    @eqx.filter_jit
    def residual(self, vorticity: ArrayLike) -> Array:
        """`mass` times the rate of change of the vorticity."""
        rate = self._to_grid(self._rate(self._to_spectrum(vorticity))[0])
        return self.cell_area * rate.reshape(jnp.shape(vorticity))

    @eqx.filter_jit
    def jacobian(self, vorticity: ArrayLike) -> Field:
        """J(w, psi), projected on the kept modes."""
        return self._to_grid(self._advection(self._to_spectrum(vorticity) / self._k_squared)[0])

    @eqx.filter_jit
    def stream_function(self, vorticity: ArrayLike) -> Field:
        return self._to_grid(self._to_spectrum(vorticity) / self._k_squared)

    @eqx.filter_jit
    def solve(
        self, vorticity: ArrayLike, times: Float[ArrayLike, " times"], substeps: int
    ) -> Float[Array, "times nx ny"]:
        """A fixed number of steps between times. Unlike `advance`, this works under `grad`."""

        @jax.checkpoint
        def interval(w: Spectrum, length: Array) -> tuple[Spectrum, Spectrum]:
            def step(_: Array, w: Spectrum) -> Spectrum:
                return self._runge_kutta(w, self._rate(w)[0], length / substeps)

            w = jax.lax.fori_loop(0, substeps, step, w)
            return w, w

        first = self._to_spectrum(vorticity)
        _, later = jax.lax.scan(interval, first, jnp.diff(times).astype(first.dtype))
        return jax.vmap(self._to_grid)(jnp.concatenate([first[None], later]))

    def start(self, vorticity: ArrayLike | None = None) -> State:
        """The state at t = 0: at rest, or the given vorticity."""
        spectrum = self._to_spectrum(jnp.zeros(self.shape) if vorticity is None else vorticity)
        return {"time": np.array(0.0), "steps": np.array(0), "spectrum": spectrum}

    def advance(self, state: State, until: float) -> State:
        """Step to `until`, on the device, with each step as long as the CFL number allows."""
        state = self._advance(state, np.array(until, float))
        if not np.isfinite(state["time"]):
            raise FloatingPointError(f"The flow blew up before t = {until:g}. Reduce cfl.")
        return state

    @eqx.filter_jit
    def observe(self, state: State) -> State:
        """The vorticity as `states`, the kinetic energy, and the steps taken so far."""
        w = state["spectrum"]
        energy = WIDTH * HEIGHT / 8 * jnp.sum(w**2 / self._k_squared)
        return {"states": self._to_grid(w), "kinetic_energy": energy, "steps": state["steps"]}

    @eqx.filter_jit
    def _advance(self, state: State, until: Array | np.ndarray) -> State:
        # Besides advection: the fastest viscous decay, and the fastest Rossby wave.
        linear = self._k_squared.max() / self.reynolds + 1 / (2 * jnp.pi * self.rossby)

        def step(state: State) -> State:
            rate, advective = self._rate(state["spectrum"])
            # Near rest, stability alone would allow steps too long to be accurate.
            longest = jnp.minimum(self.cfl / (advective + linear), self.rossby / 4)
            left = until - state["time"]
            dt = left / jnp.ceil(left / jax.lax.stop_gradient(longest))
            return {
                "time": jnp.where(dt == left, until, state["time"] + dt) + 0 * advective,
                "steps": state["steps"] + 1,
                "spectrum": self._runge_kutta(state["spectrum"], rate, dt.astype(rate.dtype)),
            }

        return jax.lax.while_loop(lambda state: state["time"] < until, step, state)

    def _runge_kutta(self, w: Spectrum, k1: Spectrum, dt: Array) -> Spectrum:
        k2 = self._rate(w + dt / 2 * k1)[0]
        k3 = self._rate(w + dt / 2 * k2)[0]
        k4 = self._rate(w + dt * k3)[0]
        return w + dt / 6 * (k1 + 2 * (k2 + k3) + k4)

    def _rate(self, w: Spectrum) -> tuple[Spectrum, Float[Array, ""]]:
        psi = w / self._k_squared
        advection, frequency = self._advection(psi)
        slope = (self._kx * psi)[::-1]
        beta = jnp.array(
            [
                [transforms.product(self._cosine_to_sine[p], slope[p, q]) for q in (0, 1)]
                for p in (0, 1)
            ]
        )
        viscous = self._k_squared * w / self.reynolds
        return (beta + self._forcing) / self.rossby - viscous - advection, frequency

    def _advection(self, psi: Spectrum) -> tuple[Spectrum, Float[Array, ""]]:
        """J in Basdevant's form, (d_xx - d_yy)(u v) + d_xy (v^2 - u^2): four transforms, not five.

        Also returns the highest advective frequency.
        """
        x, y, kx, ky = self._x, self._y, self._kx, self._ky
        # Cosines of even wavenumber are the symmetric ones, hence the reversed parities.
        u = transforms.mirror(transforms.synthesise(ky * psi, x.sine, y.cosine)[:, ::-1])
        v = transforms.mirror(transforms.synthesise(-kx * psi, x.cosine, y.sine)[::-1])
        shear = transforms.analyse(transforms.mirror(u * v), x.sine, y.sine)
        normal = transforms.mirror(v * v - u * u)[::-1, ::-1]
        stretch = transforms.analyse(normal, x.cosine, y.cosine)
        jacobian = ((ky**2 - kx**2) * shear + kx * ky * stretch) / u[0, 0].size
        return jacobian, jnp.max(jnp.abs(u) * kx.max() + jnp.abs(v) * ky.max())

    @property
    def _kx(self) -> Array:
        return self._x.wavenumbers[:, None, :, None]

    @property
    def _ky(self) -> Array:
        return self._y.wavenumbers[None, :, None, :]

    @property
    def _k_squared(self) -> Spectrum:
        return self._kx**2 + self._ky**2

    def _to_grid(self, spectrum: Spectrum) -> Field:
        return transforms.einsum(
            "pqij,pix,qjy->xy", spectrum, self._x.nodal_sine, self._y.nodal_sine
        )

    def _to_spectrum(self, field: ArrayLike) -> Spectrum:
        field = jnp.asarray(field, self.reynolds.dtype).reshape(self.shape)
        sums = transforms.einsum("xy,pix,qjy->pqij", field, self._x.nodal_sine, self._y.nodal_sine)
        return sums * (4 * self.cell_area / (WIDTH * HEIGHT))

    def _project(self, function: Callable[[Field, Field], Field]) -> Spectrum:
        """By Gauss quadrature, because the wind does not vanish on the walls as the sines do."""
        tables, nodes = [], []
        for axis, points, length in zip(
            (self._x, self._y), self.shape, (WIDTH, HEIGHT), strict=True
        ):
            x, weights = roots_legendre(2 * points + 16)
            nodes.append((x + 1) * length / 2)
            index = np.arange(1, axis.kept.size + 1).reshape(-1, 2).T
            table = np.sin(np.pi * index[..., None] * (x + 1) / 2) * weights
            tables.append(axis.kept[..., None] * table)
        values = function(*jnp.meshgrid(*nodes, indexing="ij"))
        return transforms.einsum("xy,pix,qjy->pqij", values, *tables).astype(self.reynolds.dtype)
