"""Readouts: fitted maps from the coefficients to something that does not feed back."""

from abc import abstractmethod
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, namespace
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Features, Values
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Needs, most
from ddvms_jax.reduction.basis import Basis

States = Float[AnyArray, "*batch r"]


class Encoding(Storable, eqx.Module):
    """What a readout is linear in."""

    @abstractmethod
    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Values: ...

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def needs(self) -> Needs:
        return Needs()

    @property
    def is_linear(self) -> bool:
        return False


@final
class Polynomial(Encoding, tag="Polynomial"):
    """Features of the coefficients, about their centre and at unit size."""

    features: Features = eqx.field(static=True)
    centre: Coefficients
    size: Float[AnyArray, ""]

    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Values:
        return self.features((a - self.centre) / self.size, drive)

    @property
    def needs(self) -> Needs:
        return most([block.needs for block in self.features.blocks])

    @property
    def is_linear(self) -> bool:
        return bool(self.features.degrees(len(self.centre)).max() <= 1)

    def __str__(self) -> str:
        return ", ".join(block.label for block in self.features.blocks)


@final
class Radial(Encoding, tag="Radial"):
    """A Gaussian around each of some training states. Far from them all, the readout fades."""

    centres: Float[AnyArray, "centres r"]
    width: Float[AnyArray, ""]

    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Values:
        middle = self.centres.mean(axis=0)
        x, centres = (a - middle) / self.width, (self.centres - middle) / self.width
        squares = (x**2).sum(axis=-1)[..., None] - 2 * x @ centres.T + (centres**2).sum(axis=1)
        return namespace(squares).exp(-squares / 2)

    def __str__(self) -> str:
        return f"{len(self.centres)} Gaussians"


@final
class Readout(Storable, eqx.Module, tag="Readout"):
    """Weights times an encoding, held between `lowest` and `highest`."""

    encoding: Encoding
    weights: Float[AnyArray, "values features"]
    lowest: Float[AnyArray, " values"]
    highest: Float[AnyArray, " values"]

    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Float[AnyArray, "*batch values"]:
        own = self.encoding(a, drive)
        # Under vmap, XLA would transpose the weights again at each step of a filter.
        values = self.weights @ own if own.ndim == 1 else own @ self.weights.T
        return namespace(values).clip(values, self.lowest, self.highest)


@final
class Output(Storable, eqx.Module, tag="Output"):
    """A readout of the coefficients in the output's own basis."""

    basis: Basis
    readout: Readout

    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Float[AnyArray, "..."]:
        return self.basis.reconstruct(self.readout(a, drive))

    def __str__(self) -> str:
        shape = f"shape {self.basis.layout.shape}, " * bool(self.basis.layout.shape)
        return f"{shape}{self.readout.encoding}"


@final
class Decoder(Storable, eqx.Module, tag="Decoder"):
    """The unresolved scales, in further modes.

    `remainders` is what the readout misses of each run's last snapshot. A forecast carries it on,
    and lets it fade over the time `fading`. The `duals` find the same of any other snapshot.
    """

    modes: Float[AnyArray, "unknowns further"]
    readout: Readout | None
    remainders: Float[AnyArray, "runs further"]
    fading: float = eqx.field(static=True)
    duals: Float[AnyArray, "unknowns further"] | None = None

    def __call__(self, a: States) -> Float[AnyArray, "*batch further"]:
        if self.readout is None:
            return namespace(a).zeros((*a.shape[:-1], self.modes.shape[1]))
        return self.readout(a)

    def remainder(self, basis: Basis, state: Float[AnyArray, " unknowns"]) -> AnyArray | None:
        if self.duals is None:
            return None
        varying = np.nan_to_num(state - basis.mean)
        return varying @ self.duals - self(varying @ basis.duals)

    def __str__(self) -> str:
        parts = [] if self.readout is None else [f"from the state ({self.readout.encoding})"]
        if self.fading:
            parts.append(f"from the last snapshot, fading over a time of {self.fading:.3g}")
        return f"{self.modes.shape[1]} further modes, {', and '.join(parts)}"
