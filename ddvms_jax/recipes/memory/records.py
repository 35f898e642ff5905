"""Evenly spaced runs in standard units, and windows drawn from all over them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.errors import InputError


class Excerpts(NamedTuple):
    """Windows of the records, each with the factors of its run."""

    samples: Float[AnyArray, "windows length columns"]
    factors: Float[AnyArray, "windows factors"]


@dataclass(frozen=True, eq=False)
class Records:
    """`sizes` are those of the coefficients, relative to one another. Errors are weighed by them.

    The forcing is so many `inputs`, and then the change that the equation gives, if there is one.
    A step of the map is `stride` rows long, and a window may start at any row.
    """

    runs: tuple[Float[np.ndarray, "times columns"], ...]
    factors: Float[np.ndarray, "runs factors"]
    sizes: Float[np.ndarray, " r"]
    inputs: int
    stride: int = 1
    made: dict = field(default_factory=dict, init=False)

    @property
    def r(self) -> int:
        return len(self.sizes)

    @property
    def columns(self) -> int:
        return self.runs[0].shape[1]

    @property
    def longest(self) -> int:
        """The most steps that a window can span."""
        return (max(map(len, self.runs)) - 1) // self.stride + 1

    def count(self, length: int) -> int:
        return int(self._counts(length).sum())

    def windows(self, length: int, most: int) -> Excerpts:
        """At most so many, spread over the runs."""
        return next(self.batches(length, most, most))

    def batches(self, length: int, most: int, size: int) -> Iterator[Excerpts]:
        edges = np.concatenate([[0], np.cumsum(self._counts(length))])
        if not edges[-1]:
            raise InputError(f"This model needs a run of {length} ticks, and none is as long.")
        every = _spread(int(edges[-1]), most)
        for picks in np.split(every, range(size, len(every), size)):
            owners = np.searchsorted(edges, picks, "right") - 1
            rows = (picks - edges[owners])[:, None] + self.stride * np.arange(length)
            parts = [self.runs[run][rows[owners == run]] for run in np.unique(owners)]
            yield Excerpts(np.concatenate(parts), self.factors[owners])

    def _counts(self, length: int) -> np.ndarray:
        return np.maximum([len(run) - (length - 1) * self.stride for run in self.runs], 0)


def _spread(count: int, most: int) -> np.ndarray:
    """One in each of `most` equal parts, at random, so that no period of the data is favoured."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
