"""The three ways in which members of an ensemble differ: their start, weights and noise."""

from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.arrays import AnyArray, namespace

Vector = Float[AnyArray, " r"]
#: The last kicks, the latest first.
Recent = Float[AnyArray, "*batch order*r"]


@final
class Noise(Storable, eqx.Module):
    """A random kick to the coefficients after each tick. It is a vector autoregression.

    `root` is a square root of the covariance of its white part, and `settled` one of `Recent`.
    """

    feedback: Float[AnyArray, "order*r r"]
    root: Float[AnyArray, "r r"]
    settled: Float[AnyArray, "order*r order*r"]

    @classmethod
    def none(cls, r: int) -> Self:
        return cls(*np.zeros((3, r, r)))

    @property
    def order(self) -> int:
        return len(self.feedback) // len(self.root)

    @property
    def covariance(self) -> Float[AnyArray, "r r"]:
        """Of one kick."""
        latest = self.settled[:, : len(self.root)]
        return latest.T @ latest

    def after(self, recent: Recent, draws: Float[AnyArray, "*batch r"]) -> Recent:
        kick = recent @ self.feedback + draws @ self.root
        return namespace(kick).concatenate([kick, recent[..., : -len(self.root)]], axis=-1)

    def correlation_time(self, most: int = 1000) -> int:
        """The ticks after which the kicks' autocorrelation has fallen below 1/e."""
        recent, r = np.asarray(self.settled), len(self.root)
        first = recent[:, :r]
        for ticks in range(1, most):
            recent = np.asarray(self.after(recent, np.zeros(r)))
            if np.sum(first * recent[:, :r]) < np.sum(first**2) / np.e:
                return ticks
        return most


@final
class Perturbations(Storable, eqx.Module):
    """`sensors` is the standard deviation of the noise of measurement. It moves only the start.

    A member's weights are off by a random sum of the `drifts`, each an affine map from the standard
    coefficients to a kick. `radius` is the data's greatest distance from its `centre`. If the
    data is `steady`, it has a climate, which no run should leave.

    `size` multiplies the noise and the drifts. With `scored`, it was set by held-back ensembles.
    With `averaged`, their mean was also the better forecast.
    """

    tick: float = eqx.field(static=True)
    sensors: Vector
    noise: Noise
    drifts: Float[AnyArray, "drifts r+1 r"]
    centre: Vector
    scale: Vector
    radius: Float[AnyArray, ""]
    steady: bool = eqx.field(static=True, default=False)
    size: float = eqx.field(static=True, default=1.0)
    scored: bool = eqx.field(static=True, default=False)
    averaged: bool = eqx.field(static=True, default=False)

    @property
    def is_noisy(self) -> bool:
        return bool(np.any(self.noise.root))

    def features(self, a: Float[AnyArray, "*batch r"]) -> Float[AnyArray, "*batch r+1"]:
        """They level off outside the data, so that no drift can make a member blow up."""
        xp = namespace(a, self.centre)
        z = xp.clip((a - self.centre) / self.scale, -_LEVEL, _LEVEL)
        return xp.concatenate([z, xp.ones_like(z[..., :1])], axis=-1)

    def __str__(self) -> str:
        size = self.size * np.sqrt(np.trace(self.noise.covariance) / np.sum(self.scale**2))
        lasts = self.noise.correlation_time() * self.tick
        mean = ". The forecast is the mean of an ensemble" * self.averaged
        return (
            f"a random kick of {100 * size:.2g} % of the spread after each time of "
            f"{self.tick:.3g}, correlated over a time of {lasts:.3g}{mean}"
        )


#: In standard deviations. Few samples of any data lie further out.
_LEVEL = 3.0
