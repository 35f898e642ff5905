"""Regularisation paths. Each turns singular values into gains, from strong to weak."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.solve.ridge import ridge_gains

Values = Float[AnyArray, " rank"]

MAX_PATH_LENGTH = 200


class Regulariser(ABC):
    #: What the number that places a closure on the path is called.
    parameter: ClassVar[str]

    @abstractmethod
    def path(self, singular_values: Values) -> list[float]:
        """The values to try."""

    @abstractmethod
    def gains(self, singular_values: Values, value: float) -> Values:
        """What replaces 1 / sigma. On an accelerator it is traced, with `value` under vmap."""

    @abstractmethod
    def cutoff(self, singular_values: Values, value: float) -> float:
        """The singular value below which directions are dropped or damped."""


@final
@dataclass(frozen=True)
class TruncatedSVD(Regulariser):
    """Keep the largest singular values: `rank` of them, or those of at least `tolerance`.

    Each takes one value or several. With neither, every rank is tried, or 200 evenly spread ones.
    """

    rank: int | Sequence[int] | None = None
    tolerance: float | Sequence[float] | None = None
    parameter: ClassVar[str] = "rank"

    def __post_init__(self) -> None:
        if self.rank is not None and self.tolerance is not None:
            raise InputError("Give TruncatedSVD a rank or a tolerance, not both.")
        for rank in _listed(self.rank):
            checks.whole_number(rank, "rank", minimum=0)
        for tolerance in _listed(self.tolerance):
            checks.positive_number(tolerance, "tolerance")

    def path(self, singular_values: Values) -> list[float]:
        count = len(singular_values)
        ranks = [float(np.sum(singular_values >= least)) for least in _listed(self.tolerance)]
        ranks += [min(rank, count) for rank in _listed(self.rank)]
        every = np.linspace(1, count, min(count, MAX_PATH_LENGTH)).round()
        return np.unique(ranks or every).astype(float).tolist()

    def gains(self, singular_values: Values, value: float) -> Values:
        return (value > np.arange(len(singular_values))) / singular_values

    def cutoff(self, singular_values: Values, value: float) -> float:
        return float(singular_values[int(value) - 1]) if value else np.inf


@final
@dataclass(frozen=True)
class Ridge(Regulariser):
    """Tikhonov regularisation. `weight`, one value or several, is relative to sigma_1 squared.

    By default weights from 1 down to 1e-14 are tried, two for each power of ten.
    """

    weight: float | Sequence[float] | None = None
    parameter: ClassVar[str] = "ridge weight"

    def __post_init__(self) -> None:
        for weight in _listed(self.weight):
            checks.positive_number(weight, "weight")

    def path(self, singular_values: Values) -> list[float]:
        return sorted(_listed(self.weight) or np.logspace(0, -14, 29).tolist(), reverse=True)

    def gains(self, singular_values: Values, value: float) -> Values:
        return ridge_gains(singular_values, value * singular_values[0] ** 2)

    def cutoff(self, singular_values: Values, value: float) -> float:
        return float(np.sqrt(value) * singular_values[0])


def _listed(values: float | Sequence[float] | None) -> list[float]:
    if values is not None and np.size(values) == 0:
        raise InputError("The list of values to try is empty. Give at least one, or None.")
    return [] if values is None else np.ravel(values).tolist()
