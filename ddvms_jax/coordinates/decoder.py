"""Coordinates that also show the scales that their coefficients leave out."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, cast, joined, namespace
from ddvms_jax.coordinates.interface import Coordinates, Encoded, Flat, Remainder
from ddvms_jax.coordinates.readout import Readout


@final
class Decoder(Coordinates, tag="Decoder"):
    """The `inner` coordinates, plus further `modes`, whose sizes are a `readout` of the state.

    `remainders` is what the readout misses of each run's last snapshot. A forecast carries it on,
    and lets it fade over the time `fading`. The `duals` find the same of any other snapshot.
    """

    inner: Coordinates
    modes: Float[AnyArray, "unknowns further"]
    readout: Readout | None
    remainders: Float[AnyArray, "runs further"]
    fading: float = eqx.field(static=True)
    duals: Float[AnyArray, "unknowns further"] | None = None

    @property
    def basis(self) -> Any:
        return self.inner.basis

    def encode(self, u: Flat) -> Encoded:
        return self.inner.encode(u)

    def decode(self, a: Encoded) -> Flat:
        if self.readout is None:
            return self.inner.decode(a)
        return self.inner.decode(a) + self.readout(a) @ self.modes.T

    def widen(self, a: Encoded) -> Float[AnyArray, "*batch width"]:
        return a if self.readout is None else joined(a, self.readout(a))

    def at_unknowns(self, rows: Int[np.ndarray, " rows"]) -> "Decoder":
        inner = self.inner.at_unknowns(rows)
        return Decoder(inner, self.modes[rows], self.readout, self.remainders[:0], 0.0)

    def find_remainder(self, u: Float[AnyArray, " unknowns"]) -> Remainder:
        if not self.fading or self.duals is None:
            return None
        further = (u - self.basis.mean) @ self.duals
        return further if self.readout is None else further - self.readout(self.encode(u))

    def last_remainder(self, run: int) -> Remainder:
        return self.remainders[run] if self.fading else None

    def add_remainder(self, u: Flat, remainder: Remainder, elapsed: Float[AnyArray, "..."]) -> Flat:
        if remainder is None:
            return u
        left = cast(namespace(elapsed).exp(-elapsed / self.fading), u.dtype)
        return u + (left[..., None] * remainder) @ self.modes.T

    def rows(self) -> list[tuple[str, str]]:
        return [*self.inner.rows(), ("decoder", str(self))]

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> "Decoder":
        """Files before version 5 hold the basis beside the decoder, so it is put in later."""
        parts.setdefault("inner", None)
        return cls(**parts)

    def __str__(self) -> str:
        parts = [] if self.readout is None else [f"from the state ({self.readout.encoding})"]
        if self.fading:
            parts.append(f"from the last snapshot, fading over a time of {self.fading:.3g}")
        return f"{self.modes.shape[1]} further modes, {', and '.join(parts)}"
