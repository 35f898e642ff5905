"""Where a model rests, by Newton's method, and its modes there."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ddvms_jax.dynamics.simulator import Simulator

Vector = Float[np.ndarray, " state"]

_ITERATIONS, _HALVINGS = 60, 12
#: As a fraction of the data's spread. Newton's method leaves about its square.
_CONVERGED = 1e-7
#: A mode with less than this share of the data's amplitude did not shape the fit.
FAINT = 1e-3


class Tangent(NamedTuple):
    """At the flattened state `x`: its `Simulator.motion`, and the derivatives of both parts."""

    x: Vector
    motion: Vector
    a: Float[np.ndarray, " r"]
    by_state: Float[np.ndarray, "state state"]
    by_inputs: Float[np.ndarray, "state inputs"]
    seen: Float[np.ndarray, "r state"]


class Modes(NamedTuple):
    """Eigenvalues of the motion, their vectors, and each one's share of the data's amplitude."""

    values: Complex[np.ndarray, " modes"]
    left: Complex[np.ndarray, "state modes"]
    right: Complex[np.ndarray, "state modes"]
    shares: Float[np.ndarray, " modes"]


class Newton(NamedTuple):
    """`spread` is a square root of the state's covariance over data that lasted for `duration`.

    A share below `floor` may be noise.
    """

    dynamics: Simulator
    inputs: Float[np.ndarray, " inputs"]
    spread: Float[np.ndarray, "state causes"]
    duration: float
    floor: float

    def tangent(self, x: Vector) -> Tangent:
        return Tangent(x, *map(np.asarray, _derivatives(self.dynamics, x, self.inputs)))

    def modes(self, at: Tangent) -> Modes:
        values, left, right = scipy.linalg.eig(at.by_state, left=True)
        overlaps = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-100)
        amplitudes = np.linalg.norm(left.conj().T @ self.spread, axis=1) / overlaps
        shown = np.linalg.norm(at.seen @ right, axis=0) / np.linalg.norm(at.seen @ self.spread)
        return Modes(values, left, right, amplitudes * shown)

    def roots(self, starts: Sequence[Vector]) -> Iterator[Tangent]:
        constants = self._constants(self.tangent(starts[0]))
        return filter(None, (self._root(x, constants) for x in starts))

    def _constants(self, at: Tangent) -> Float[np.ndarray, "state constants"]:
        """Directions that neither the data nor the model moves, like a mean left in the data."""
        if not np.isfinite(at.by_state).all():
            return np.empty((len(at.x), 0))
        values, left, _, shares = self.modes(at)
        still = left[:, (np.abs(values) * self.duration < 1) & (shares < self.floor)]
        return scipy.linalg.orth(np.hstack([still.real, still.imag])) if still.size else still.real

    def _root(self, x: Vector, held: Float[np.ndarray, "state constants"]) -> Tangent | None:
        at, size = self.tangent(x), np.linalg.norm(self.spread)
        for _ in range(_ITERATIONS):
            if not (np.isfinite(at.by_state).all() and np.isfinite(at.motion).all()):
                return None
            inverse = _inverse(at.by_state, held)
            step = -inverse @ at.motion
            if (length := np.linalg.norm(step)) <= _CONVERGED * size:
                left = at.motion + at.by_state @ step
                left = np.linalg.norm(left - held @ (held.T @ left))
                return self.tangent(at.x + step) if left * self.duration <= FAINT * size else None
            # The test of Deuflhard, which no scaling of the equations changes.
            for share in 0.5 ** np.arange(_HALVINGS):
                later = self.tangent(at.x + share * step)
                if np.linalg.norm(inverse @ later.motion) < (1 - share / 4) * length:
                    break
            else:
                return None
            at = later
        return None


def _inverse(matrix: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Across the `held` directions. If that is still singular, it gives the shortest step."""
    border, count = np.linalg.norm(matrix) * held, len(matrix)
    bordered = np.block([[matrix, border], [border.T, np.zeros((held.shape[1],) * 2)]])
    return np.linalg.pinv(bordered, 1e-13)[:count, :count]


@eqx.filter_jit
def _derivatives(dynamics: Simulator, x: Vector, inputs: Any) -> tuple[Any, ...]:
    (by_state, by_inputs), (seen, _) = jax.jacfwd(dynamics.motion, (0, 1))(x, inputs)
    return *dynamics.motion(x, inputs), by_state, by_inputs, seen
