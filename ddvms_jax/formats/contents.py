"""What a reader finds in a file."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddvms_jax.data.checks import real_array
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError

TIME_NAME = re.compile(r"(t|ts|tt|times?|tspan|t_eval|time_?(values?|points|s))\s*([(\[].*)?", re.I)


@dataclass(frozen=True)
class ReadOptions:
    """How to read text, where the file itself does not say."""

    delimiter: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """Named numeric arrays, and whatever else the format records.

    `time_first` is true if the format fixes that. A file that is one bare array is a `table`, whose
    columns may have `headings`.
    """

    arrays: dict[str, StoredArray]
    times: np.ndarray | None = None
    time_first: bool = False
    table: bool = False
    headings: tuple[str, ...] = ()
    mesh: Mesh | None = None
    variables: Variables = field(default_factory=Variables)
    extras: dict[str, np.ndarray | None] = field(default_factory=dict)

    def listing(self, names: Sequence[str] | None = None) -> str:
        shown = list(self.arrays if names is None else names)
        more = f", and {len(shown) - 30} more" if len(shown) > 30 else ""
        return ", ".join(f"{name!r} {self.arrays[name].shape}" for name in shown[:30]) + more


def stacked(
    frames: Sequence[Callable[[], np.ndarray]], shape: tuple[int, ...], names: Sequence[str]
) -> StoredArray:
    """One array (times, *shape) from one reader for each time. `names` are for messages."""

    def read(slab: Slab) -> np.ndarray:
        parts = []
        for index in range(len(frames))[slab[0]]:
            frame = frames[index]()
            if frame.shape != shape:
                raise InputError(
                    f"{names[index]} holds a field of shape {frame.shape}, but the first has "
                    f"{shape}. All snapshots must be on one mesh."
                )
            parts.append(real_array(frame[slab[1:]], names[index]).copy())
        return np.array(parts)

    return StoredArray((len(frames), *shape), read)
