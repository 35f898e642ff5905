"""Coordinates: a full state is encoded as a few coefficients, and decoded from them again."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, on_host
from ddvms_jax.data.storable import Storable

#: Full states, flattened and real.
Flat = Float[AnyArray, "*batch unknowns"]
Encoded = Float[AnyArray, "*batch r"]
#: What the coefficients miss of a snapshot, if a forecast from there carries that on.
Remainder = Float[AnyArray, " further"] | None


class Coordinates(Storable, eqx.Module):
    """JAX must be able to trace `encode` and `decode`. Neither has to be linear."""

    @property
    @abstractmethod
    def basis(self) -> Any:
        """The `Basis` at their core, which knows the shape and the names of a full state."""

    @abstractmethod
    def encode(self, u: Flat) -> Encoded:
        """The coefficients of one state or many."""

    @abstractmethod
    def decode(self, a: Encoded) -> Flat:
        """The states of one set of coefficients or many."""

    @abstractmethod
    def at_unknowns(self, rows: Int[np.ndarray, " rows"]) -> "Coordinates":
        """Coordinates that decode only these unknowns, as sensors need."""

    def slopes(self, a: Coefficients) -> Float[Any, "unknowns r"]:
        """How the full state changes with the coefficients."""
        return on_host(jax.jacfwd(self.decode)(a))

    def find_remainder(self, u: Float[AnyArray, " unknowns"]) -> Remainder:
        """The remainder of one snapshot."""
        return None

    def last_remainder(self, run: int) -> Remainder:
        """The remainder of the last snapshot of a training run."""
        return None

    def add_remainder(self, u: Flat, remainder: Remainder, elapsed: Float[AnyArray, "..."]) -> Flat:
        """Decoded states, with what is left of a remainder after each of the `elapsed` times."""
        return u

    def rows(self) -> list[tuple[str, str]]:
        """The labelled lines that `print` shows of them."""
        return []
