"""Coordinates: a full state is encoded as a few coefficients, and decoded from them again."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, namespace, on_host
from ddvms_jax.data.rows import spans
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

    def encode_run(self, read: Callable[[slice], Flat], times: np.ndarray) -> Encoded:
        """The coefficients along a history, whose states are read a few rows at a time."""
        rows = spans(0, len(times), len(self.basis.mean))
        blocks = [on_host(self.encode(read(some))) for some in rows]
        return namespace(*blocks).vstack(blocks)

    def fill_gaps(self, flat: Float[np.ndarray, "*batch unknowns"]) -> Flat:
        """With its gaps filled. A state that shows too little stays NaN."""
        return self.basis.fill_gaps(flat)

    def resolve(self, a: Encoded) -> Flat:
        """The part of the states that the coefficients hold by themselves."""
        return self.basis.decode(a)

    def slopes(self, a: Coefficients) -> Float[Any, "unknowns r"]:
        """How the full state changes with the coefficients."""
        return on_host(jax.jacfwd(self.decode)(a))

    def widen(self, a: Encoded) -> Float[AnyArray, "*batch width"]:
        """With the sizes of any further modes that `decode` adds."""
        return a

    def find_remainder(self, u: Float[AnyArray, " unknowns"]) -> Remainder:
        """The remainder of one snapshot."""
        return None

    def last_remainder(self, run: int) -> Remainder:
        """The remainder of the last snapshot of a training run."""
        return None

    def add_remainder(self, u: Flat, remainder: Remainder, elapsed: Float[AnyArray, "..."]) -> Flat:
        """Decoded states, with what is left of a remainder after each of the `elapsed` times."""
        return u

    def place_errors(
        self,
        pattern: Float[np.ndarray, " unknowns"],
        a: Encoded,
        sizes: Float[np.ndarray, " times"],
        noise: Float[np.ndarray, " times"],
    ) -> Float[np.ndarray, "*times unknowns"]:
        """Where errors of these sizes lie along a path, given where those of back-tests did.

        `noise` is the share of their square that is due to noise.
        """
        return pattern

    def measure_escape(self, a: Encoded) -> Float[np.ndarray, " times"]:
        """Along a path, the share of a feature that has gone beyond the edge of the domain."""
        return np.zeros(len(a))

    def require_fixed(self, task: str) -> None:
        """Refuse a task that only modes which stand still can serve."""

    def rows(self) -> list[tuple[str, str]]:
        """The labelled lines that `print` shows of them."""
        return []
