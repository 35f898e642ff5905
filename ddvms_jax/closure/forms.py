"""What a closure looks like. The forms here are fitted row by row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.factorisation import Factorisation, Features
from ddvms_jax.dynamics.operators import Weights

RidgeWeights = Float[np.ndarray, " r"]

FORMS: dict[str, type["Form"]] = {}


@dataclass(frozen=True, kw_only=True)
class Form(ABC):
    """`constant` adds a constant term.

    `normalize` scales the coefficients to unit size first, so that the fit does not depend on the
    data's units. Without it, the singular values are the paper's.
    """

    constant: bool = False
    normalize: bool = False
    label: ClassVar[str]

    def __init_subclass__(cls) -> None:
        FORMS[cls.__name__] = cls

    @property
    @abstractmethod
    def features(self) -> Features: ...


@final
class Linear(Form):
    """A~ a."""

    label = "linear"

    @property
    def features(self) -> Features:
        return Features(self.constant, False, self.normalize)


@final
class Quadratic(Form):
    """A~ a + a' B~ a, the paper's closure."""

    label = "quadratic"

    @property
    def features(self) -> Features:
        return Features(self.constant, True, self.normalize)


class CoupledForm(Form):
    """A quadratic form whose constraint ties the rows together, so all are fitted at once."""

    max_r: ClassVar[int] = 40

    @property
    def features(self) -> Features:
        return Features(self.constant, True, self.normalize)

    @abstractmethod
    def solve(self, factorisation: Factorisation, ridges: RidgeWeights) -> np.ndarray:
        """The constrained least-squares weights, with a ridge weight for each row."""

    @abstractmethod
    def constraint(
        self, factorisation: Factorisation, ridges: RidgeWeights
    ) -> Callable[[Weights], Weights]:
        """A differentiable map onto the weights that meet the constraint."""
