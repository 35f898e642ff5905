"""Candidates that a compiled loop can build by itself. The search prunes those as they run."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import Parameters
from ddvms_jax.dynamics.simulator import Simulator

if TYPE_CHECKING:
    from ddvms_jax.search.race import Race

Numbers = Int[np.ndarray, " candidates"]


class Picker(eqx.Module):
    """The arrays that some candidates are made from."""

    @abstractmethod
    def pick(self, row: Int[AnyArray, " columns"]) -> Simulator:
        """One of them, at its parameters. JAX traces this."""


class Gathered(NamedTuple):
    """The row that picks each candidate, and how far it moves the state that it starts from."""

    picker: Picker
    rows: Int[np.ndarray, "candidates columns"]
    shifts: Float[np.ndarray, "candidates r"]


class Stack(Sequence[Simulator]):
    """They have one form, step alike, and start from one sample."""

    #: Any dynamics of that form, which need not have been fitted.
    example: Simulator
    #: The most that are worth gathering at once, if each costs a fit.
    block: int | None = None

    @abstractmethod
    def gather(
        self, numbers: Numbers, parameters: Parameters, origin: tuple[int, int] | None
    ) -> Gathered:
        """`origin` says that the start is an end of a run that they have seen: (run, 0 or -1)."""

    def is_fusible(self) -> bool:
        """Whether picking one and stepping it may be compiled as one kernel."""
        return False

    def explore(self, race: "Race") -> None:
        """Enter those that are to be tried. A spread comes first, so the bound is soon tight."""
        every = np.arange(len(self))
        race.enter(np.append(every[:: len(every) // 16 + 1], every))
