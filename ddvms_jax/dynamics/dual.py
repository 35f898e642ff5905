"""Quadratic terms for hundreds of modes, in a form that needs no tensor of r^3 numbers."""

from typing import NoReturn, Self, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Coefficients, Matrices, Matrix, Weights, namespace
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Parameters, Term
from ddvms_jax.errors import InputError

#: With more modes than this there are over 2,000 products, and a candidate's weights pass 1 MB.
MOST_DENSE_R = 64


@final
class DualOperators(Term, tag="DualOperators"):
    """f(a) = constant + linear a + duals (anchors a)^2, where each entry is squared.

    A regression's quadratic term is always such a sum, with its own snapshots as the anchors. With
    no anchors, f is affine.
    """

    constant: Float[AnyArray, " r"]
    linear: Float[AnyArray, "r r"]
    duals: Float[AnyArray, "r anchors"]
    anchors: Float[AnyArray, "anchors r"]

    @classmethod
    def affine(cls, constant: Coefficients, linear: Matrix) -> Self:
        return cls(constant, linear, linear[:, :0], linear[:0])

    @property
    def quadratic(self) -> NoReturn:
        # Built from a tree of gradients, the tensor would be meaningless, and nothing would say so.
        raise InputError(
            f"Above r = {MOST_DENSE_R} this term holds `duals` and `anchors`, and no tensor. For "
            "the (r, r, r) array, use its .operators().quadratic."
        )

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.rates(a)

    def __add__(self, other: "DualOperators | Operators") -> "DualOperators | Operators":
        if isinstance(other, Operators):
            return self.operators() + other
        xp = namespace(self.duals, self.anchors, other.duals, other.anchors)
        duals, anchors = xp.hstack([self.duals, other.duals]), [self.anchors, other.anchors]
        return DualOperators(
            self.constant + other.constant, self.linear + other.linear, duals, xp.vstack(anchors)
        )

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        rates = self.constant + _apply(self.linear, a)
        return (
            rates + _apply(self.duals, _apply(self.anchors, a) ** 2) if self.duals.size else rates
        )

    def jacobian(self, a: Coefficients) -> Matrix:
        return self.linear + 2 * (self.duals * (self.anchors @ a)) @ self.anchors

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        xp = namespace(a, self.linear)
        if not self.duals.size:
            return xp.broadcast_to(self.linear, (len(a), *self.linear.shape))
        # The tensor costs as much as r Jacobians, and each is then nearly free.
        if len(a) > len(self.linear):
            return self.operators().jacobians(a)
        return xp.stack([self.jacobian(x) for x in a])

    def operators(self, parameters: Parameters = None) -> Operators:
        r, xp = len(self.linear), namespace(self.duals, self.anchors)
        check_size((r, r, r), "The quadratic operator", "Lower r")
        if xp is np:  # row by row, to hold no array of r^2 numbers for each anchor
            tensor = np.array([(self.anchors.T * row) @ self.anchors for row in self.duals])
        else:
            tensor = xp.einsum("im,mj,mk->ijk", self.duals, self.anchors, self.anchors)
        return Operators(self.constant, self.linear, tensor)

    def weights(self) -> Weights:
        """See `Operators.weights`."""
        return self.operators().weights()

    def rotate(self, modes: Modes) -> "DualOperators | Operators":
        linear, duals = modes.T @ self.linear @ modes, modes.T @ self.duals
        turned = DualOperators(self.constant @ modes, linear, duals, self.anchors @ modes)
        return turned if len(linear) > MOST_DENSE_R else turned.operators()


def _apply(matrix: AnyArray, a: AnyArray) -> AnyArray:
    """To one vector or to each row. XLA would copy a transposed matrix at each step of a loop."""
    return matrix @ a if a.ndim == 1 else a @ matrix.T


def zero_operators(r: int) -> Operators | DualOperators:
    if r <= MOST_DENSE_R:
        return Operators.zeros(r)
    return DualOperators.affine(np.zeros(r), np.zeros((r, r)))
