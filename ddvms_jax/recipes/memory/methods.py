"""Ways to fit a map. Each is an immutable value, with nothing left open."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, final

import numpy as np

from ddvms_jax.dynamics.memory.kernel import KernelLags
from ddvms_jax.dynamics.memory.means import Mean
from ddvms_jax.dynamics.memory.modal import Modal
from ddvms_jax.dynamics.memory.regressed import Lagged, Regressed
from ddvms_jax.recipes.memory.curves import Line
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.many_steps import fit_to_forecasts
from ddvms_jax.recipes.memory.modes import HiddenModes, fit_modes_to_forecasts
from ddvms_jax.recipes.memory.records import Records

#: As variances of noise: from a third of the spread down to what single precision keeps.
RIDGES = (1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-16)


class Method(ABC):
    @property
    def stages(self) -> int:
        """Of two methods with as many weights, the one with fewer stages is the simpler."""
        return 3

    @property
    @abstractmethod
    def lookback(self) -> int:
        """The most ticks that its map starts from."""

    @property
    def is_linear(self) -> bool:
        """Whether its map has no curve."""
        return False

    @property
    def shape(self) -> object:
        """Equal for methods that differ only in how they regularise."""
        return self

    @abstractmethod
    def fit(self, records: Records) -> Regressed | Modal | KernelLags | Mean: ...

    def fit_once(self, records: Records) -> Any:
        if self not in records.made:
            records.made[self] = self.fit(records)
        return records.made[self]

    @abstractmethod
    def weights(self, records: Records) -> int:
        """How many numbers it fits."""

    @abstractmethod
    def __str__(self) -> str: ...


@final
@dataclass(frozen=True)
class OneStep(Method):
    """Ridge regression. With three scales, the first `r1` coefficients take the ridge `large`."""

    lags: Lags
    ridge: float
    r1: int = 0
    large: float = 0.0

    @property
    def stages(self) -> int:
        return 2 if self.r1 else 1

    @property
    def is_linear(self) -> bool:
        return self.lags.curve == Line()

    @property
    def shape(self) -> Lags:
        return self.lags

    @property
    def lookback(self) -> int:
        return self.lags.length

    def fit(self, records: Records) -> Lagged:
        if self.lags not in records.made:
            records.made[self.lags] = self.lags.fit(records, RIDGES)
        path = records.made[self.lags]
        large, small = (
            path.weights[RIDGES.index(x or self.ridge)] for x in (self.large, self.ridge)
        )
        return replace(path, weights=np.where(np.arange(records.r) < self.r1, large, small))

    def weights(self, records: Records) -> int:
        inner = self.lags.curve.inner(self.lags.arguments(records))
        return self.lags.features(records) * records.r + inner

    def __str__(self) -> str:
        if not self.r1:
            return f"{self.lags}, ridge {self.ridge:g}"
        return f"{self.lags}, ridge {self.large:g} up to mode {self.r1} and then {self.ridge:g}"


@final
@dataclass(frozen=True)
class ManySteps(Method):
    """From `start`, fitted to its own forecasts over longer and longer horizons."""

    start: OneStep | HiddenStates

    @property
    def is_linear(self) -> bool:
        return isinstance(self.start, OneStep) and self.start.is_linear

    @property
    def lookback(self) -> int:
        return self.start.lookback if isinstance(self.start, OneStep) else self.start.length

    def fit(self, records: Records) -> Regressed:
        return fit_to_forecasts(self.start.fit(records), records)

    def weights(self, records: Records) -> int:
        return self.start.weights(records)

    def __str__(self) -> str:
        return f"{self.start}, fitted to many steps"


@final
@dataclass(frozen=True)
class StableModes(Method):
    """Likewise, for a linear model."""

    start: HiddenModes

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def lookback(self) -> int:
        return self.start.length

    def fit(self, records: Records) -> Regressed | Modal:
        return fit_modes_to_forecasts(self.start.fit(records), records)

    def weights(self, records: Records) -> int:
        return self.start.states * (1 + records.columns)

    def __str__(self) -> str:
        return f"{self.start}, fitted to many steps"


@final
@dataclass(frozen=True)
class Averaged(Method):
    """A mean of some maps, of this `kind`, with weights that add up to 1."""

    kind: type[Mean]
    members: tuple[Method, ...]
    shares: tuple[float, ...]

    @property
    def lookback(self) -> int:
        return max(member.lookback for member in self.members)

    def fit(self, records: Records) -> Mean:
        return self.kind(tuple(x.fit_once(records) for x in self.members), np.array(self.shares))

    def weights(self, records: Records) -> int:
        """Averaging fits nothing more, so it counts as its smallest member that is not linear."""
        return min(member.weights(records) for member in self.members if not member.is_linear)

    def __str__(self) -> str:
        pairs = zip(self.shares, self.members, strict=True)
        return " + ".join(f"{share:.2f} of ({member})" for share, member in pairs)
