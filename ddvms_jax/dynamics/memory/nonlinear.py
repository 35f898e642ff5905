"""The nonlinear part of a map: features of a few numbers that are of unit size in the data."""

from abc import abstractmethod
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, each_times, namespace, with_one
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.memory.samples import Free
from ddvms_jax.dynamics.monomials import Monomials

Arguments = Float[AnyArray, "*batch arguments"]


class Nonlinearity(Storable, eqx.Module):
    """It levels off outside the data, so that it cannot make a model blow up."""

    @abstractmethod
    def __call__(self, z: Arguments) -> Float[AnyArray, "*batch features"]: ...

    @abstractmethod
    def __str__(self) -> str: ...

    def free(self) -> Free:
        """Its own numbers that a fit may change."""
        return np.empty(0)

    def with_free(self, free: Free) -> Self:
        return self


@final
class Straight(Nonlinearity, tag="Straight"):
    """No features."""

    def __call__(self, z: Arguments) -> AnyArray:
        return z[..., :0]

    def __str__(self) -> str:
        return "linear"


@final
class Products(Nonlinearity, tag="Products"):
    """Every product of 2 to `degree` arguments, each held between `lowest` and `highest`."""

    degree: int = eqx.field(static=True)
    lowest: Float[AnyArray, " arguments"]
    highest: Float[AnyArray, " arguments"]

    def __call__(self, z: Arguments) -> AnyArray:
        xp = namespace(z, self.lowest)
        return Monomials(2, self.degree)(xp.minimum(xp.maximum(z, self.lowest), self.highest))

    def __str__(self) -> str:
        return Monomials(2, self.degree).label


@final
class Sigmoids(Nonlinearity, tag="Sigmoids"):
    """One layer of a neural network. The last row of `inner` holds its biases.

    Each unit is the sigmoid x / sqrt(1 + x^2), which NumPy evaluates far quicker than tanh.
    """

    inner: Float[AnyArray, "arguments+1 units"]

    def __call__(self, z: Arguments) -> AnyArray:
        x = each_times(with_one(z), self.inner)
        return x / namespace(x).sqrt(x * x + 1)

    def free(self) -> Free:
        return self.inner.ravel()

    def with_free(self, free: Free) -> "Sigmoids":
        return Sigmoids(free.reshape(self.inner.shape))

    def __str__(self) -> str:
        return f"{self.inner.shape[1]} sigmoid units"
