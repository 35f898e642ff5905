"""A named output of a model, such as a drag or a pressure field."""

from typing import final

import equinox as eqx
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.coordinates.readout import Readout, States
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.term import UNDRIVEN, Drive
from ddvms_jax.reduction.basis import Basis


@final
class Output(Storable, eqx.Module, tag="Output"):
    """A readout of the coefficients in the output's own basis."""

    basis: Basis
    readout: Readout

    def __call__(self, a: States, drive: Drive = UNDRIVEN) -> Float[AnyArray, "..."]:
        return self.basis.reconstruct(self.readout(a, drive))

    def read(self, a: States, drive: Drive) -> Float[AnyArray, "*batch unknowns"]:
        """Flattened and real."""
        return self.basis.decode(self.readout(a, drive))

    def __str__(self) -> str:
        shape, encoding = self.basis.layout.shape, self.readout.encoding
        return f"shape {shape}, {encoding}" if shape else str(encoding)
