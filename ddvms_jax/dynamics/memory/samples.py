"""What the dynamics with memory work on: samples in standard units, with any batch axes.

A sample is a row: first the coefficients, and then the forcing, which is whatever else is known
of that time before its coefficients are. They take the forcing as their inputs, and the factors as
their parameters.
"""

from typing import Any

from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined
from ddvms_jax.dynamics.simulator import Window

Hiddens = Float[AnyArray, "*batch state"]
Seen = Float[AnyArray, "*batch r"]
#: The hidden values, and the latest coefficients.
State = tuple[Hiddens, Seen]
Forcing = Float[AnyArray, "*batch forcing"] | None
#: The numbers that a fit to many steps changes.
Free = Float[AnyArray, " free"]
#: Features of the parameters, at unit size. The dynamics are affine in them.
Factors = Float[AnyArray, "*batch factors"] | None


def flattened(window: Window) -> AnyArray:
    return window.reshape((*window.shape[:-2], window.shape[-2] * window.shape[-1]))


def lifted(features: AnyArray, factors: Factors) -> Any:
    """The features, and then each of them times each factor."""
    if factors is None or not factors.shape[-1]:
        return features
    products = factors[..., :, None] * features[..., None, :]
    return joined(features, flattened(products))
