"""States that stay on disk, and are read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.data.checks import check_finite_states, missing_in, real_array
from ddvms_jax.data.limits import check_size

Slab = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in a file. `read` takes one slice for each axis.

    `written` is false for an array that the file declares but holds no values for. With `by_step`,
    reading any part of a snapshot costs as much as reading all of it.
    """

    shape: tuple[int, ...]
    read: Callable[[Slab], np.ndarray]
    written: bool = True
    by_step: bool = False

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        return cls(array.shape, array.__getitem__)

    def transposed(self, axes: tuple[int, ...]) -> Self:
        def read(slab: Slab) -> np.ndarray:
            return self.read(tuple(slab[i] for i in np.argsort(axes))).transpose(axes)

        return replace(self, shape=tuple(self.shape[axis] for axis in axes), read=read)

    def flat(self, rows: slice, start: int, stop: int) -> np.ndarray:
        """These rows, as (rows, values), from `start` to `stop` of the other axes flattened."""
        pieces = [self.read((rows, *slab)) for slab in _slabs(self.shape[1:], start, stop)]
        pieces = [piece.reshape(len(piece), -1) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def load(self, name: str) -> np.ndarray:
        check_size(self.shape, name)
        return self.read((slice(None),) * len(self.shape))


@dataclass(frozen=True, eq=False)
class StoredStates:
    """The snapshots `rows` of a stored array (times, *field), seen as (times, unknowns)."""

    array: StoredArray
    rows: Int[np.ndarray, " times"]
    missing: Bool[np.ndarray, " unknowns"] | None

    @classmethod
    def of(cls, array: StoredArray, rows: Int[np.ndarray, " times"]) -> Self:
        first = array.read((slice(rows[0], rows[0] + 1), *[slice(None)] * (len(array.shape) - 1)))
        return cls(array, rows, missing_in(real_array(first, "the states").ravel()))

    def at(self, rows: slice) -> Self:
        return replace(self, rows=self.rows[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), math.prod(self.array.shape[1:])

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:, :]

    def __getitem__(self, index: Any) -> np.ndarray:
        times, unknowns = index if isinstance(index, tuple) else (index, slice(None))
        rows = self.rows[times]
        if not (isinstance(unknowns, slice) and unknowns.step in (None, 1)):
            return self[times][..., unknowns]
        block = self._read(np.atleast_1d(rows), *unknowns.indices(self.shape[1])[:2])
        return block if rows.ndim else block[0]

    def _read(self, rows: np.ndarray, start: int, stop: int) -> Float[np.ndarray, "_ _"]:
        check_size((len(rows), stop - start), "These snapshots", "Read fewer at a time")
        if len(rows) == 0 or stop <= start:
            return np.empty((len(rows), max(stop - start, 0)))
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        parts = [self.array.flat(slice(run[0], run[-1] + 1), start, stop) for run in runs]
        joined = parts[0] if len(parts) == 1 else np.vstack(parts)
        block = real_array(joined, "the states")
        missing = None if self.missing is None else self.missing[start:stop]
        check_finite_states(block, missing, int(rows[0]), start)
        return block


def _slabs(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Slab]:
    """Boxes that cover the flattened range [start, stop) of an array, in order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        whole = 0 if offset else (stop - start) // inner
        if whole:
            yield (slice(index, index + whole), *(slice(None) for _ in shape[1:]))
            start += whole * inner
        else:
            end = min(stop - index * inner, inner)
            for rest in _slabs(shape[1:], offset, end):
                yield (slice(index, index + 1), *rest)
            start += end - offset
