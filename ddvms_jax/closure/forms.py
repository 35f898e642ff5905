"""What a closure looks like. The forms here are fitted row by row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import Weights
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Block, Features
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.errors import InputError
from ddvms_jax.solve.ridge import Factorisation

RidgeWeights = Float[np.ndarray, " r"]


@dataclass(frozen=True, kw_only=True)
class Form(Storable, ABC):
    """`constant` adds a constant term, and `blocks` add further features.

    `normalize` scales the coefficients to unit size first, so that the fit does not depend on the
    data's units. Without it, the singular values are the paper's.
    """

    constant: bool = False
    normalize: bool = False
    blocks: tuple[Block, ...] = ()
    label: ClassVar[str]
    degree: ClassVar[int] = 2

    def __post_init__(self) -> None:
        blocks = self.blocks if isinstance(self.blocks, tuple | list) else (self.blocks,)
        if not all(isinstance(block, Block) for block in blocks):
            raise InputError("`blocks` takes blocks of features: subclasses of Block.")
        object.__setattr__(self, "blocks", tuple(blocks))

    @property
    def features(self) -> Features:
        """Every form has room for all quadratic monomials, so that their weights can be stacked."""
        return Features((QUADRATIC, *self.blocks))

    def used(self, r: int, features: Features | None = None) -> np.ndarray:
        """Which of its features may have a weight. Or of others, with its further blocks."""
        features = features or self.features
        degrees, used = features.blocks[0].degrees(r), np.ones(len(features.degrees(r)), bool)
        used[: len(degrees)] = (degrees <= self.degree) & (self.constant | (degrees > 0))
        return used


@final
class Linear(Form, tag="Linear"):
    """A closure that is linear in the coefficients.

    Like every form, it takes `constant=True` to add a constant term, and `normalize=True` to make
    the regularisation independent of the data's units.
    """

    label = "linear"
    degree = 1


@final
class Quadratic(Form, tag="Quadratic"):
    """The paper's closure: linear terms, and each product of two coefficients."""

    label = "quadratic"


@final
class Cubic(Form, tag="Cubic"):
    """The quadratic form, and each product of three of the first ten coefficients."""

    label = "cubic"
    degree = 3

    @property
    def features(self) -> Features:
        # Ten modes have 220 such products, and more than that are seldom told apart by a run.
        return Features((QUADRATIC, Monomials(3, 3, leading=10), *self.blocks))


class CoupledForm(Form):
    """A quadratic form whose constraint ties the rows together, so all are fitted at once."""

    max_r: ClassVar[int] = 40

    @abstractmethod
    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> Weights:
        """The constrained least-squares weights, with a ridge weight for each row."""

    @abstractmethod
    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        """A differentiable map onto the weights that meet the constraint."""
