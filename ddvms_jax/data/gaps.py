"""Which values of some states are missing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Gaps:
    """The unknowns that are `missing` at all times, and the `count` of other missing values."""

    missing: Bool[np.ndarray, " unknowns"] | None = None
    count: int = 0

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray]) -> Self:
        """From all the snapshots, some at a time. An infinite value is an error."""
        return cls.counted(*count_missing(blocks))

    @classmethod
    def counted(cls, counts: np.ndarray | int, times: int) -> Self:
        missing = np.asarray(counts == times)
        if missing.all():
            raise InputError("Every value of the states is missing or NaN. Give some.")
        return cls(missing if missing.any() else None, int(np.sum(counts * ~missing)))


class FillDoubt(NamedTuple):
    """For each unknown: the `squares` of its fill's misses, and the `shares` that were filled.

    A miss includes the noise of the value that it is measured against. The `weights` say how much
    of a squared miss reaches a forecast.
    """

    squares: Float[np.ndarray, " unknowns"]
    shares: Float[np.ndarray, " unknowns"]
    weights: Float[np.ndarray, " unknowns"]


def count_missing(
    blocks: Iterable[np.ndarray], first_unknown: int = 0
) -> tuple[np.ndarray | int, int]:
    """At how many times each unknown is missing, and of how many."""
    counts: np.ndarray | int = 0
    times = 0
    for block in blocks:
        check_no_inf(block, times, first_unknown)
        if len(rows := suspects(block)):
            counts = counts + np.isnan(block[rows]).sum(axis=0)
        times += len(block)
    return counts, times


def suspects(block: np.ndarray) -> np.ndarray:
    """The rows that may hold NaN or inf. A sum shows that, and needs no array of flags."""
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(block.sum(axis=1)))


def check_no_inf(block: np.ndarray, first_time: int = 0, first_unknown: int = 0) -> None:
    for time in suspects(block):
        for unknown in np.flatnonzero(np.isinf(block[time]))[:1]:
            raise InputError(
                f"The states hold inf, first in snapshot {first_time + time} at unknown "
                f"{first_unknown + unknown}. Drop the snapshots after a blow-up, or mark a bad "
                "value as missing, with NaN."
            )
