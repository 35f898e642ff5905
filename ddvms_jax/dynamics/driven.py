"""Features that carry the inputs or the parameters: factors of unit size, times another block."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Matrices, Weights, namespace
from ddvms_jax.data import checks
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Block, Values, Weighted
from ddvms_jax.dynamics.formulas import evaluate_each
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Modes, Needs, Parameters, most

#: No single kernel has been tested with more.
_MOST_FUSED_FACTORS = 30


@dataclass(frozen=True)
class Factors(Storable, ABC):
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
class InputFactors(Factors, tag="InputFactors"):
    label = "inputs"

    @classmethod
    def of(cls, inputs: Float[np.ndarray, "times inputs"]) -> Self:
        """Not centred, so that their weights are G as it stands."""
        sizes = np.sqrt(np.mean(inputs**2, axis=0))
        return cls((0.0,) * len(sizes), tuple(np.where(sizes > 0, sizes, 1).tolist()))

    @property
    def needs(self) -> Needs:
        return Needs(inputs=len(self))

    def raw(self, drive: Drive) -> Values:
        assert drive.inputs is not None
        return drive.inputs


@final
@dataclass(frozen=True)
class ParameterFactors(Factors, tag="ParameterFactors"):
    """The parameters themselves, or `formulas` in `count` of them."""

    formulas: tuple[str, ...] = ()
    count: int = 0
    label = "parameters"

    @classmethod
    def of(
        cls, parameters: Float[np.ndarray, "runs parameters"], formulas: Sequence[str] = ()
    ) -> Self:
        """A factor that is the same in every run cannot be learned from, and gets no weight."""
        blank = cls((), (), tuple(formulas), parameters.shape[1])
        with np.errstate(all="ignore"):
            values = checks.finite_array(
                blank.raw(Drive(parameters=parameters)), "the parameter features"
            )
        varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
        sizes = np.where(varies, values.std(axis=0), np.inf)
        return replace(
            blank, centres=tuple(values.mean(axis=0).tolist()), sizes=tuple(sizes.tolist())
        )

    @property
    def needs(self) -> Needs:
        return Needs(parameters=self.count or len(self))

    def raw(self, drive: Drive) -> Values:
        assert drive.parameters is not None
        return evaluate_each(self.formulas, drive.parameters)


@final
@dataclass(frozen=True)
class Product(Block, tag="Product"):
    """Each factor times each feature of `block`."""

    factors: Factors
    block: Block

    @property
    def label(self) -> str:
        inner = self.block.label
        return self.factors.label if inner == "constant" else f"{inner} times {self.factors.label}"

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

    def pack(self, weights: Weights, parameters: Parameters) -> Weights | None:
        if self.needs.inputs:
            return None
        if parameters is None:
            return self.block.pack(0 * self._split(weights)[0], None)
        factors = self.factors(Drive(parameters=parameters)).astype(weights.dtype)
        # Term by term, since XLA hands a large sum to a library that a single kernel cannot call.
        first, *rest = (factors[i] * part for i, part in enumerate(self._split(weights)))
        return self.block.pack(sum(rest, first), parameters)

    def input_matrix(self, weights: Weights) -> Float[AnyArray, "r inputs"] | None:
        direct = isinstance(self.factors, InputFactors) and self.block.label == "constant"
        return weights / np.array(self.factors.sizes) if direct else None

    def uncentre(self, weights: Weights) -> tuple[Block, Weights | None]:
        factors = self.factors
        if not isinstance(factors, ParameterFactors) or factors.formulas:
            return self, None
        at_zero = self.pack(weights, np.zeros(len(factors)))
        if at_zero is None:
            return self, None
        return replace(self, factors=replace(factors, centres=(0.0,) * len(factors))), at_zero

    def rotate(self, weights: Weights, modes: Modes) -> Weighted | None:
        terms = [term for w in self._split(weights) if (term := self.block.rotate(w, modes))]
        if not terms:
            return None
        return Weighted(replace(self, block=terms[0].block), np.hstack([t.weights for t in terms]))

    def is_fusible(self) -> bool:
        """A formula that never varied may not read the parameters, and XLA aborts on that."""
        varies = bool(np.isfinite(self.factors.sizes).any())
        return varies and len(self.factors) <= _MOST_FUSED_FACTORS and self.block.is_fusible()

    def _split(self, weights: Weights) -> list[Weights]:
        return namespace(weights).split(weights, len(self.factors), axis=1)
