"""Features that carry the inputs or the parameters: factors of unit size, times another block."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.pieces import Piece
from ddvms_jax.dynamics.arrays import AnyArray, Batch, Matrices, Weights, namespace
from ddvms_jax.dynamics.features import Block, Values, Weighted
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Needs, Parameters, most


@dataclass(frozen=True)
class Factors(Piece, ABC):
    """Some numbers made from the drive, less their `centres` and divided by their `sizes`."""

    centres: tuple[float, ...]
    sizes: tuple[float, ...]

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    @abstractmethod
    def needs(self) -> Needs: ...

    @abstractmethod
    def raw(self, drive: Drive) -> Values: ...

    def __len__(self) -> int:
        return len(self.sizes)

    def __call__(self, drive: Drive) -> Values:
        values = self.raw(drive)
        return (values - np.array(self.centres, values.dtype)) / np.array(self.sizes, values.dtype)


@final
@dataclass(frozen=True)
class ParameterFactors(Factors):
    label = "parameters"

    @property
    def needs(self) -> Needs:
        return Needs(parameters=len(self))

    def raw(self, drive: Drive) -> Values:
        assert drive.parameters is not None
        return drive.parameters


@final
@dataclass(frozen=True)
class Product(Block):
    """Each factor times each feature of `block`."""

    factors: Factors
    block: Block

    @property
    def label(self) -> str:
        return f"{self.block.label} times {self.factors.label}"

    @property
    def needs(self) -> Needs:
        return most([self.factors.needs, self.block.needs])

    def degrees(self, r: int) -> np.ndarray:
        return np.tile(self.block.degrees(r), len(self.factors))

    def scales(self, r: int, size: float) -> Float[np.ndarray, " features"]:
        return np.tile(self.block.scales(r, size), len(self.factors))

    def __call__(self, a: Float[AnyArray, "*batch r"], drive: Drive = UNDRIVEN) -> Values:
        products = self.factors(drive)[..., :, None] * self.block(a, drive)[..., None, :]
        return products.reshape(*a.shape[:-1], -1)

    def jacobians(self, weights: Weights, a: Batch, drive: Drive) -> Matrices:
        pairs = zip(self.factors(drive).T, self._split(weights), strict=True)
        first, *rest = (f[:, None, None] * self.block.jacobians(w, a, drive) for f, w in pairs)
        return sum(rest, first)

    def packed(self, weights: Weights, parameters: Parameters) -> Weights | None:
        if self.needs.inputs:
            return None
        if parameters is None:
            return self.block.packed(0 * self._split(weights)[0], None)
        stack = weights.reshape(len(weights), len(self.factors), -1)
        factors = self.factors(Drive(parameters=parameters))
        return self.block.packed((factors[:, None] * stack).sum(axis=1), parameters)

    def rotated(self, weights: Weights, modes: Modes) -> Weighted | None:
        terms = [term for w in self._split(weights) if (term := self.block.rotated(w, modes))]
        if not terms:
            return None
        return Weighted(replace(self, block=terms[0].block), np.hstack([t.weights for t in terms]))

    def fusible(self) -> bool:
        return self.block.fusible()

    def _split(self, weights: Weights) -> list[Weights]:
        return namespace(weights).split(weights, len(self.factors), axis=1)
