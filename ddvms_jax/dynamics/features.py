"""Features: a map from (a, inputs, parameters) to a vector, made of blocks.

A fitted term is weights times features, so an estimator and the search see one matrix of weights,
whatever the blocks are.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Coefficients, Matrices, Weights, namespace
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Needs, Parameters, Term

Values = Float[AnyArray, "*batch features"]

#: A block's table of indices must stay below the size of constant on which XLA aborts.
_MOST_FUSED = 1200


class Block(Storable, ABC):
    """A frozen dataclass. Only `label`, `degrees` and `__call__` are required."""

    @property
    @abstractmethod
    def label(self) -> str:
        """A few words, which no other block of the same model has."""

    @abstractmethod
    def degrees(self, r: int) -> np.ndarray:
        """For each feature, the power with which it grows with the size of `a`."""

    @abstractmethod
    def __call__(self, a: Float[AnyArray, "*batch r"], drive: Drive = UNDRIVEN) -> Values:
        """In the array library of `a`: see `namespace`."""

    @property
    def needs(self) -> Needs:
        return Needs()

    def rate(self, weights: Weights, a: Coefficients, drive: Drive) -> Coefficients:
        return weights @ self(a, drive)

    def scales(self, r: int, size: float) -> Float[np.ndarray, " features"]:
        """Factors that bring the features to unit size, when `a` has this size."""
        return size ** -self.degrees(r).astype(float)

    def term(self, weights: Weights) -> Term:
        """It must be linear in its arrays, so that such terms can be added."""
        return Weighted(self, weights)

    def jacobians(self, weights: Weights, a: Batch, drive: Drive) -> Matrices:
        """Of the weights times the features. By default from central differences."""
        xp = namespace(a)
        step = 1e-5 * xp.sqrt(xp.mean(a**2)) + np.finfo(float).tiny
        rises = [self(a + step * e, drive) - self(a - step * e, drive) for e in np.eye(a.shape[1])]
        return xp.stack([rise @ weights.T for rise in rises], axis=-1) / (2 * step)

    def pack(self, weights: Weights, parameters: Parameters) -> Weights | None:
        """See `Term.pack`."""
        return None

    def input_matrix(self, weights: Weights) -> Float[AnyArray, "r inputs"] | None:
        """See `Term.input_matrix`."""
        return None

    def uncentre(self, weights: Weights) -> tuple["Block", Weights | None]:
        """A block whose term is zero at zero parameters, and the quadratic weights it lacks."""
        return self, None

    def rotate(self, weights: Weights, modes: Modes) -> "Weighted | None":
        """See `Term.rotate`. None leaves it to the general way."""
        return None

    def is_fusible(self) -> bool:
        """See `Term.is_fusible`. It holds for explicit steppers."""
        return False


@final
class Weighted(Term, tag="Weighted"):
    """Weights times one block of features."""

    block: Block = eqx.field(static=True)
    weights: Weights

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.block.rate(self.weights, a, drive)

    @property
    def needs(self) -> Needs:
        return self.block.needs

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return self.block(a, drive) @ self.weights.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return self.block.jacobians(self.weights, a, drive)

    def pack(self, parameters: Parameters) -> Weights | None:
        return self.block.pack(self.weights, parameters)

    def operators(self, parameters: Parameters) -> Operators | None:
        packed = self.pack(parameters)
        return None if packed is None else Operators.from_weights(packed)

    def input_matrix(self) -> Float[AnyArray, "r inputs"] | None:
        return self.block.input_matrix(self.weights)

    def rotate(self, modes: Modes) -> Term:
        return self.block.rotate(self.weights, modes) or super().rotate(modes)

    def is_fusible(self, implicit: bool) -> bool:
        return self.block.is_fusible() and not implicit and self.weights.shape[1] <= _MOST_FUSED


@final
@dataclass(frozen=True)
class Features(Storable, tag="Features"):
    """Blocks side by side."""

    blocks: tuple[Block, ...]

    def __call__(self, a: Float[AnyArray, "*batch r"], drive: Drive = UNDRIVEN) -> Values:
        parts = [block(a, drive) for block in self.blocks]
        return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis=-1)

    def degrees(self, r: int) -> np.ndarray:
        return np.concatenate([block.degrees(r) for block in self.blocks])

    def scales(self, r: int, size: float) -> Float[np.ndarray, " features"]:
        return np.concatenate([block.scales(r, size) for block in self.blocks])

    def is_fusible(self) -> bool:
        return all(block.is_fusible() for block in self.blocks)

    def split(self, weights: Weights) -> list[Weights]:
        edges = accumulate((len(block.degrees(len(weights))) for block in self.blocks), initial=0)
        return [weights[:, start:stop] for start, stop in pairwise(edges)]

    def terms(self, weights: Weights) -> dict[str, Term]:
        """One term for each block, by the block's label."""
        pairs = zip(self.blocks, self.split(weights), strict=True)
        return {block.label: block.term(part) for block, part in pairs}
