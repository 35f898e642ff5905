"""A pointwise nonlinearity, evaluated at a few unknowns."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Coefficients, Matrices, namespace
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Term


@final
class Sampled(Term, tag="Sampled"):
    """lift @ g(u), where u is the state at the sampled points.

    g is a table of cubic pieces for each point, so the term holds no code and JAX can trace it.
    `positions @ a + offsets` is u, counted in pieces. The first and the last piece are straight,
    and go on without end.
    """

    positions: Float[AnyArray, "points r"]
    offsets: Float[AnyArray, " points"]
    pieces: Float[AnyArray, "points pieces 4"]
    lift: Float[AnyArray, "r points"]

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        s, c = self._locate(self.positions @ jnp.asarray(a) + self.offsets)
        return self.lift @ (c[0] + s * (c[1] + s * (c[2] + s * c[3])))

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        s, c = self._locate(a @ self.positions.T + self.offsets)
        return (c[0] + s * (c[1] + s * (c[2] + s * c[3]))) @ self.lift.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        s, c = self._locate(a @ self.positions.T + self.offsets)
        slopes = c[1] + s * (2 * c[2] + 3 * s * c[3])
        return (self.lift * slopes[:, None, :]) @ self.positions

    def _locate(self, u: Float[AnyArray, "*batch points"]) -> tuple[AnyArray, list[AnyArray]]:
        """How far u is into its piece, and that piece's coefficients."""
        xp, (points, count, _) = namespace(u), self.pieces.shape
        piece = xp.clip(xp.floor(xp.where(xp.isnan(u), 0, u)), 0, count - 1)
        first = 4 * (xp.arange(points, dtype=np.int32) * count + piece.astype(np.int32))
        table = xp.asarray(self.pieces).ravel()
        return u - piece, [xp.take(table, first + k, mode="clip") for k in range(4)]

    def rotate(self, modes: Modes) -> Term:
        return Sampled(self.positions @ modes, self.offsets, self.pieces, modes.T @ self.lift)

    def is_fusible(self, implicit: bool) -> bool:
        return not implicit
