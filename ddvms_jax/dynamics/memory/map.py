"""A map from one sample to the next, in standard units. Every method takes any batch axes.

A sample is a row: first the coefficients, and then the forcing, which is whatever else is known
of that time before the map gives its coefficients.
"""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace, scanned
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.state_space import Window

State = Float[AnyArray, "*batch state"]
Forcing = Float[AnyArray, "*batch forcing"]
Seen = Float[AnyArray, "*batch r"]
Free = Float[AnyArray, " free"]
#: Features of the parameters, at unit size. The map is affine in them.
Factors = Float[AnyArray, "*batch factors"]


class Map(Storable, eqx.Module):
    """It finds its state from the last `length` samples."""

    length: eqx.AbstractVar[int]

    @abstractmethod
    def encode(self, window: Window, factors: Factors) -> State: ...

    @abstractmethod
    def advance(self, state: State, forcing: Forcing, factors: Factors) -> tuple[State, Seen]:
        """The next state, and the coefficients there."""

    @abstractmethod
    def free(self) -> Free:
        """The numbers that a fit to many steps changes."""

    @abstractmethod
    def with_free(self, free: Free) -> Self: ...

    @abstractmethod
    def __str__(self) -> str: ...

    def moved_by(self, change: Seen, columns: int, factors: Factors) -> State:
        """How far a change of the last sample's coefficients moves the state."""
        place = ((self.length - 1, 0), (0, columns - len(change)))
        window = namespace(change).pad(change[None], place)
        return self.encode(window, factors) - self.encode(np.zeros(window.shape), factors)

    def rolled(
        self, state: State, forcings: Float[AnyArray, "steps *batch forcing"], factors: Factors
    ) -> Float[AnyArray, "steps *batch r"]:
        state = namespace(state, *jax.tree.leaves(self)).asarray(state)
        return scanned(lambda x, v: self.advance(x, v, factors), state, forcings)[1]


def flattened(window: Window) -> AnyArray:
    return window.reshape((*window.shape[:-2], window.shape[-2] * window.shape[-1]))


def lifted(features: AnyArray, factors: Factors) -> Any:
    """The features, and then each of them times each factor."""
    if not factors.shape[-1]:
        return features
    products = factors[..., :, None] * features[..., None, :]
    return joined(features, flattened(products))
