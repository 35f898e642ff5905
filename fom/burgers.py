"""The viscous Burgers equation: linear elements, Crank-Nicolson and Newton.

    u_t + u u_x = viscosity u_xx,    u = 0 at both ends.

The unknowns are the values at the interior nodes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, " unknowns"]
Bands = tuple[Values, Values, Values]
State = dict[str, Any]

MAX_ELEMENTS = 10_000_000
_NEWTON_TOLERANCE, _NEWTON_LIMIT = 1e-10, 30


def unit_step(x: Values) -> Values:
    """The paper's initial state: 1 up to x = 1/2, and 0 beyond."""
    return jnp.where(x <= 0.5, 1.0, 0.0)


class Burgers(eqx.Module):
    """`mesh` is a number of equal elements on [0, 1], or the nodes with both ends."""

    viscosity: Float[Array, ""]
    nodes: Float[Array, " nodes"]
    initial: Values
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        viscosity: ArrayLike = 1e-3,
        mesh: int | Float[ArrayLike, " nodes"] = 2048,
        initial: Callable[[Values], ArrayLike] | Float[ArrayLike, " unknowns"] = unit_step,
        dt: float = 1e-3,
    ) -> None:
        if isinstance(mesh, int) and not 4 <= mesh <= MAX_ELEMENTS:
            raise ValueError(f"Use 4 to {MAX_ELEMENTS} elements, not {mesh}.")
        nodes = np.linspace(0, 1, mesh + 1) if isinstance(mesh, int) else np.asarray(mesh, float)
        if nodes.ndim != 1 or len(nodes) < 5 or not np.all(np.diff(nodes) > 0):
            raise ValueError("The mesh must be five or more nodes in increasing order.")
        if not dt > 0 or (isinstance(viscosity, int | float) and not viscosity >= 0):
            raise ValueError("dt must be positive, and the viscosity must not be negative.")
        self.viscosity, self.nodes, self.dt = jnp.asarray(viscosity, float), jnp.asarray(nodes), dt
        self.initial = jnp.asarray(initial(self.x) if callable(initial) else initial, float)
        if self.initial.shape != self.x.shape:
            raise ValueError(f"Give the initial state at the {len(self.x)} interior nodes.")

    @property
    def x(self) -> Values:
        return self.nodes[1:-1]

    @property
    def mass(self) -> sp.csr_array:
        lower, diagonal, upper = map(np.asarray, self._mass_bands())
        return sp.diags_array([lower[1:], diagonal, upper[:-1]], offsets=[-1, 0, 1], format="csr")

    @eqx.filter_jit
    def residual(self, u: Float[ArrayLike, " unknowns"]) -> Values:
        """M du/dt."""
        slopes = jnp.diff(jnp.pad(u, 1)) / jnp.diff(self.nodes)
        return self.viscosity * jnp.diff(slopes) + self.bilinear(u, u)

    @eqx.filter_jit
    def bilinear(
        self, wind: Float[ArrayLike, " unknowns"], u: Float[ArrayLike, " unknowns"]
    ) -> Values:
        """The weak form of -wind u_x, integrated exactly."""
        w, jumps = jnp.pad(wind, 1), jnp.diff(jnp.pad(u, 1))
        return -(jumps[:-1] * (w[:-2] + 2 * w[1:-1]) + jumps[1:] * (2 * w[1:-1] + w[2:])) / 6

    def solve(self, times: Float[ArrayLike, " times"]) -> Float[Array, "times unknowns"]:
        """The states at `times`, from the initial one at `times[0]`, with steps of at most `dt`.

        Differentiable in the viscosity and the initial state. If Newton fails, states are NaN.
        """
        lengths = np.diff(np.asarray(times, float))
        if not (lengths.size and np.all(lengths > 0)):
            raise ValueError("Give two or more times in increasing order.")
        substeps = int(np.ceil(lengths.max() / self.dt - 1e-6))
        return self._solve(self.initial, lengths, max(substeps, 1))

    def start(self) -> State:
        return {"time": np.array(0.0), "u": self.initial}

    def advance(self, state: State, until: float) -> State:
        if until <= state["time"]:
            return state
        restarted = eqx.tree_at(lambda solver: solver.initial, self, jnp.asarray(state["u"]))
        u = np.asarray(restarted.solve(np.array([state["time"], until])))[-1]
        if not np.isfinite(u).all():
            raise FloatingPointError(f"Newton's method failed before t = {until:g}. Reduce dt.")
        return {"time": np.array(until), "u": u}

    def observe(self, state: State) -> State:
        return {"states": state["u"]}

    @eqx.filter_jit
    def _solve(self, first: Values, lengths: Array | np.ndarray, substeps: int) -> Array:
        def interval(u: Values, length: Array) -> tuple[Values, Values]:
            u = jax.lax.fori_loop(0, substeps, lambda _, u: self._step(u, length / substeps), u)
            return u, u

        _, later = jax.lax.scan(interval, first, jnp.asarray(lengths, first.dtype))
        return jnp.vstack([first, later])

    def _step(self, old: Values, dt: Array) -> Values:
        lower, diagonal, upper = self._mass_bands()
        explicit = self.residual(old)

        def defect(u: Values) -> Values:
            change = jnp.pad(u - old, 1)
            inertia = lower * change[:-2] + diagonal * change[1:-1] + upper * change[2:]
            return inertia - dt / 2 * (self.residual(u) + explicit)

        return jax.lax.custom_root(defect, old, _newton, _solve_tridiagonal)

    def _mass_bands(self) -> Bands:
        h = jnp.diff(self.nodes)
        return h[:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:] / 6


def _solve_tridiagonal(operator: Callable[[Values], Values], right: Values) -> Values:
    """Three products, with every third unknown set to one, reveal a tridiagonal matrix."""
    index = jnp.arange(len(right))
    products = jax.vmap(operator)((index % 3 == jnp.arange(3)[:, None]).astype(right.dtype))
    lower, diagonal, upper = (products[(index + shift) % 3, index] for shift in (-1, 0, 1))
    return jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, right[:, None])[:, 0]


def _newton(defect: Callable[[Values], Values], guess: Values) -> Values:
    def unconverged(u: Values, change: Array) -> Array:
        tolerance = max(_NEWTON_TOLERANCE, 100 * float(jnp.finfo(u.dtype).eps))
        return ~(change <= tolerance * jnp.abs(u).max())

    def iterate(carry: tuple[Values, Array, int]) -> tuple[Values, Array, int]:
        u, _, count = carry
        value, tangent = jax.linearize(defect, u)
        update = _solve_tridiagonal(tangent, value)
        return u - update, jnp.abs(update).max(), count + 1

    u, change, _ = jax.lax.while_loop(
        lambda carry: unconverged(*carry[:2]) & (carry[2] < _NEWTON_LIMIT),
        iterate,
        (guess, jnp.array(jnp.inf), 0),
    )
    return jnp.where(unconverged(u, change), jnp.nan, u)
