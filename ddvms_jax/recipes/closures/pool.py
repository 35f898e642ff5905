"""Fitted closures side by side, for a compiled loop to pick from."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray, accumulated, namespace

Triples = Int[np.ndarray, "candidates 3"]

#: A pool is padded to a multiple of so many entries, or bytes, so that few shapes are compiled.
_ENTRIES, _BYTES = 512, 2**24
#: A space whose closures would take more bytes than this holds only those that are running.
MOST_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Pool:
    """Fitted closures. See `Estimate` for the `shifts`."""

    weights: Float[AnyArray, "entries r features"]
    shifts: Float[np.ndarray, "entries runs 2 r"] | None = None
    is_fitted: Bool[np.ndarray, " entries"] | None = None

    @cached_property
    def placed(self) -> jax.Array:
        """The weights, padded and on the device."""
        weights = self.weights
        unit = max(1, min(_ENTRIES, _BYTES // weights[0].nbytes))
        blank = namespace(weights).zeros((-(-len(weights) // unit) * unit, *weights.shape[1:]))
        return jax.device_put(accumulated(blank, np.s_[: len(weights)], weights))

    def find_shifts(self, triples: Triples, end: tuple[int, int] | None) -> np.ndarray:
        """How far each candidate moves this end of this run."""
        r = self.weights.shape[1]
        if end is None or self.shifts is None:
            return np.zeros((len(triples), r))
        shifts = self.shifts[:, end[0], end[1]]
        return np.where(np.arange(r) < triples[:, :1], shifts[triples[:, 1]], shifts[triples[:, 2]])
