"""What a problem in moving frames knows of its first coefficients, which stand for positions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ddvms_jax.coordinates.moving.coordinates import Moving
from ddvms_jax.reduction.probes import Quantity


@dataclass(frozen=True, eq=False)
class Travel:
    """With a `span`, they are `span * (rate - usual)`. With None, they are the positions.

    A position that is off by one of the `offsets` changes each quantity by the squared norm in
    `changes`. `size` is the spread of the data in the coefficients' units, and `noise` the most
    that each quantity's can be. `fixed` are the quantities of the same data in fixed modes.
    """

    coordinates: Moving
    span: float | None
    usual: Float[np.ndarray, " positions"]
    periods: Float[np.ndarray, " positions"]
    offsets: Float[np.ndarray, "positions offsets"]
    changes: Float[np.ndarray, "positions offsets quantities"]
    size: float
    noise: Float[np.ndarray, " quantities"]
    fixed: tuple[Quantity, ...]

    @property
    def count(self) -> int:
        return len(self.usual)

    def add_up(self, misses: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        """The misses of a forecast's rates as those of its positions. Time is the first axis."""
        if self.span is None:
            return misses
        lengths = np.expand_dims(intervals / self.span, tuple(range(1, misses.ndim)))
        positions = np.cumsum(misses[..., : self.count] * lengths, axis=0)
        return np.concatenate([positions, misses[..., self.count :]], axis=-1)

    def measure(
        self, misses: Float[np.ndarray, "times positions"]
    ) -> Float[np.ndarray, "times quantities"]:
        """The squared error that they make. It levels off once a feature has left its place."""
        each = [
            [np.interp(abs(miss), offsets, np.sqrt(change)) ** 2 for change in changes.T]
            for miss, offsets, changes in zip(misses.T, self.offsets, self.changes, strict=True)
        ]
        return np.sum(each, axis=0).T
