"""What a closure looks like. The forms here are fitted row by row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Weights, compiled, is_traced, placed
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Block, Features
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.dynamics.term import UNDRIVEN, Drive
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import Table
from ddvms_jax.solve.ridge import Factorisation, factorise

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

    def used(self, r: int) -> np.ndarray:
        """Which of the features may have a weight."""
        degrees = QUADRATIC.degrees(r)
        used = np.ones(len(self.features.degrees(r)), bool)
        used[: len(degrees)] = (degrees <= self.degree) & (self.constant | (degrees > 0))
        return used

    def factorise(self, a: Table, targets: Batch, drive: Drive = UNDRIVEN) -> Factorisation:
        """Factorise the regression of `targets` on the features of `a`. Targets may be traced."""
        size = np.sqrt(np.mean(np.sum(a**2, axis=1))) if self.normalize else 1.0
        scales = self.features.scales(a.shape[1], size) * self.used(a.shape[1])
        check_size((len(a), 3 * len(scales)), "The feature matrix", "Use fewer snapshots or modes")
        if not is_traced(targets):
            a, drive, targets = placed((a, drive, targets))
        return factorise(_feature_matrix(self.features, a, drive), targets, scales)


@compiled
def _feature_matrix(features: Features, a: Batch, drive: Drive) -> AnyArray:
    return features(a, drive)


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
