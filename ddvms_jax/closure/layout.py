"""How a closure's weights are laid out. With hundreds of modes, its products are too many to hold.

Each row starts with the constant and the linear weights, and ends with those of the form's further
blocks. What lies between is given by `Products`.
"""

from enum import IntEnum
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Weights, namespace
from ddvms_jax.closure.forms import CoupledForm, Form
from ddvms_jax.dynamics.dual import MOST_DENSE_R, DualOperators
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import AFFINE, QUADRATIC
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.dynamics.term import Term
from ddvms_jax.reduction.problem import ReducedProblem

#: Fewer than the products of `MOST_DENSE_R` modes, so that the dual form is always the smaller.
MOST_ANCHORS = 2000


class Products(IntEnum):
    """No weights for products, one for each anchor of a `DualOperators`, or one for each pair."""

    NONE = 0
    DUAL = 1
    DENSE = 2

    @classmethod
    def fewest(cls, form: Form, r: int) -> "Products":
        """Products that vary with the parameters are summed into the rest, so those are dense."""
        varying = (x.needs.parameters and x.degrees(r).max() > 1 for x in form.blocks)
        if r <= MOST_DENSE_R or isinstance(form, CoupledForm) or any(varying):
            return cls.DENSE
        return cls.DUAL if form.degree > 1 else cls.NONE


@final
class Layout(eqx.Module):
    """The weights of these `features`. With `anchors`, the first block is in the dual form."""

    features: Features = eqx.field(static=True)
    anchors: Float[AnyArray, "anchors r"] | None = None

    @classmethod
    def of(cls, features: Features, products: Products, problem: ReducedProblem) -> Self:
        if products == Products.DENSE:
            return cls(features)
        if products == Products.NONE:
            return cls(features, np.empty((0, problem.r)))
        return cls(features, problem.once(cls, lambda: _choose_anchors(problem.coefficients)))

    @property
    def explicit(self) -> Features:
        """The features that have a weight of their own."""
        return self.features if self.anchors is None else Features((AFFINE, *self._further.blocks))

    def width(self, r: int) -> int:
        return self._head(r) + sum(len(block.degrees(r)) for block in self._further.blocks)

    def widen(self, weights: Float[AnyArray, "*each r _"]) -> Float[AnyArray, "*each r width"]:
        """In this layout, given weights in it or in that with no products."""
        (*each, r, given), xp = weights.shape, namespace(weights)
        if given == self.width(r):
            return weights
        blank = xp.zeros((*each, r, self.width(r) - given))
        return xp.concatenate([weights[..., : r + 1], blank, weights[..., r + 1 :]], axis=-1)

    def terms(self, weights: Weights) -> dict[str, Term]:
        """One for each block, by the block's label."""
        if self.anchors is None:
            return self.features.terms(weights)
        further = self._further.terms(weights[:, self._head(len(weights)) :])
        return {QUADRATIC.label: self._make_dual(weights), **further}

    def close(self, model: Model, weights: Weights) -> Model:
        """See `Model.closed`."""
        if self.anchors is None:
            return model.closed(self.features, weights)
        r, closure, terms = len(weights), self._make_dual(weights), {}
        parts = self._further.split(weights[:, self._head(r) :])
        for block, part in zip(self._further.blocks, parts, strict=True):
            plain, offset = block.uncentre(part)
            terms[block.label] = plain.term(part)
            if offset is not None:
                closure += DualOperators.affine(offset[:, 0], offset[:, 1 : r + 1])  # type: ignore[assignment]
        return Model(model.known, terms).with_closure(closure)

    @property
    def _further(self) -> Features:
        return Features(self.features.blocks[1:])

    def _head(self, r: int) -> int:
        return monomial_count(r) if self.anchors is None else r + 1 + len(self.anchors)

    def _make_dual(self, weights: Weights) -> DualOperators:
        assert self.anchors is not None
        r = len(weights)
        duals = weights[:, r + 1 : self._head(r)]
        return DualOperators(weights[:, 0], weights[:, 1 : r + 1], duals, self.anchors)


def _choose_anchors(a: Float[np.ndarray, "times r"]) -> Float[np.ndarray, "anchors r"]:
    """The snapshots, or a sample that no period of the data can fall in with. Of unit length."""
    some = a[np.sort(np.random.default_rng(0).permutation(len(a))[:MOST_ANCHORS])]
    lengths = np.linalg.norm(some, axis=1, keepdims=True)
    return some / np.where(lengths > 0, lengths, 1)
