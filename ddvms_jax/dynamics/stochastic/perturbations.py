"""The three ways in which members of an ensemble differ: their start, weights and noise."""

from dataclasses import replace
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace, with_one
from ddvms_jax.data.storable import Storable

Vector = Float[AnyArray, " r"]
#: The last kicks, the latest first.
Recent = Float[AnyArray, "*batch order*r"]
#: The standard coefficients, and then 1.
Features = Float[AnyArray, "*batch r+1"]

#: In standard deviations. Few samples of any data lie further out.
_LEVEL = 3.0
#: A noise looks back over at most so many kicks: four pairs of poles.
MOST_ORDER = 8


@final
class Noise(Storable, eqx.Module, tag="Noise"):
    """A random kick to the coefficients after each tick. It is linear in the kicks before, by
    `feedback`, and in the state, by `response`. `root` is a square root of the rest's covariance.

    Where a run starts, the kicks before it have the mean that `recall` gives, and a covariance with
    the root `settled`.
    """

    feedback: Float[AnyArray, "order*r r"]
    response: Float[AnyArray, "r+1 r"]
    root: Float[AnyArray, "r r"]
    recall: Float[AnyArray, "r+1 order*r"]
    settled: Float[AnyArray, "order*r order*r"]

    @classmethod
    def none(cls, r: int) -> Self:
        return cls(*(np.zeros((r + extra, r)) for extra in (0, 1, 0, 1, 0)))

    @property
    def order(self) -> int:
        """How many kicks it looks back over. It is 0 if there is no noise."""
        return len(self.feedback) // len(self.root) if np.any(self.root) else 0

    @property
    def covariance(self) -> Float[AnyArray, "r r"]:
        """Of one kick, given the state."""
        latest = self.settled[:, : len(self.root)]
        return latest.T @ latest

    def pad(self) -> Self:
        """The same noise, written as one of the highest order."""
        more = MOST_ORDER * len(self.root) - len(self.feedback)
        xp = namespace(self.feedback, self.recall, self.settled)
        return replace(
            self,
            feedback=xp.pad(self.feedback, ((0, more), (0, 0))),
            recall=xp.pad(self.recall, ((0, 0), (0, more))),
            settled=xp.pad(self.settled, (0, more)),
        )

    def after(
        self, recent: Recent, features: Features, white: Float[AnyArray, "*batch r"]
    ) -> Recent:
        """The last kicks, once there has been one more."""
        kick = recent @ self.feedback + features @ self.response + white @ self.root
        return joined(kick, recent[..., : -len(self.root)])


@final
class Perturbations(Storable, eqx.Module, tag="Perturbations"):
    """`sensors` is the standard deviation of the noise of measurement. It moves only the start.

    A member's weights are off by a random sum of the `drifts`, each an affine map from the standard
    coefficients to a kick. `radius` is the data's greatest distance from its `centre`. If the
    data is `steady`, it has a climate, which no run should leave. The `correction` is a push and a
    rate of growth for each mode, which bring long runs to it.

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
    correction: Float[AnyArray, "2 r"]
    steady: bool = eqx.field(static=True, default=False)
    size: float = eqx.field(static=True, default=1.0)
    scored: bool = eqx.field(static=True, default=False)
    averaged: bool = eqx.field(static=True, default=False)

    def features(self, a: Float[AnyArray, "*batch r"]) -> Features:
        return with_one((a - self.centre) / self.scale)

    def coefficients(self, features: Features) -> Float[AnyArray, "*batch r"]:
        """The inverse of `features`."""
        return features[..., :-1] * self.scale + self.centre

    def level_off(self, features: Features) -> Features:
        """Hold the features of the drifts within bounds, so that none can make a member blow up."""
        return namespace(features).clip(features, -_LEVEL, _LEVEL)

    def correct(self, kick: Vector, a: Vector) -> Vector:
        """A kick to these coefficients, with the `correction` added."""
        return kick + self.correction[0] + self.correction[1] * (a + kick - self.centre)

    def plain(self) -> Self:
        """Without what a compiled loop does not read, which would make it compile again."""
        return replace(self, tick=0.0, steady=False, size=1.0, scored=False, averaged=False)

    def pad(self) -> Self:
        return replace(self, noise=self.noise.pad())

    def __str__(self) -> str:
        size = self.size * np.sqrt(np.trace(self.noise.covariance) / np.sum(self.scale**2))
        corrected = ", corrected to the data's climate" if np.any(self.correction) else ""
        mean = ". The forecast is the mean of an ensemble" if self.averaged else ""
        return (
            f"a random kick of {100 * size:.2g} % of the spread after each time of "
            f"{self.tick:.3g}, which depends on the last {self.noise.order}{corrected}{mean}"
        )
