"""Readouts: fitted maps from the coefficients to something that does not feed back."""

from abc import abstractmethod
from typing import final

import equinox as eqx
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, namespace
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Features, Values
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Needs, most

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
        features = self.encoding(a, drive)
        # Under vmap, XLA would transpose the weights again at each step of a filter.
        values = self.weights @ features if features.ndim == 1 else features @ self.weights.T
        return namespace(values).clip(values, self.lowest, self.highest)
