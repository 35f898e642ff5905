"""States that stay on disk, and are read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.checks import is_complex, number_array, real_array
from ddvms_jax.data.gaps import check_no_inf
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

    def step(self, row: int) -> np.ndarray:
        return self.read((slice(row, row + 1), *[slice(None)] * (len(self.shape) - 1)))[0]

    def taking(self, rows: Int[np.ndarray, " rows"]) -> Self:
        """These snapshots, in this order."""
        if np.array_equal(rows, np.arange(self.shape[0])):
            return self

        def read(slab: Slab) -> np.ndarray:
            wanted = rows[slab[0]]
            if not self.by_step and np.ptp(wanted) < 2 * len(wanted):
                return self.read((slice(wanted.min(), wanted.max() + 1), *slab[1:]))[
                    wanted - wanted.min()
                ]
            return np.concatenate([self.read((run, *slab[1:])) for run in _runs(wanted)])

        return replace(self, shape=(len(rows), *self.shape[1:]), read=read)

    def arranged(self, order: Int[np.ndarray, " unknowns"], shape: tuple[int, ...]) -> Self:
        """These of each flattened snapshot's values, as a field of this shape."""

        def read(slab: Slab) -> np.ndarray:
            wanted = order.reshape(shape)[slab[1:]]
            first, last = int(wanted.min()), int(wanted.max())
            return self.flat(slab[0], first, last + 1)[:, wanted - first]

        return replace(self, shape=(self.shape[0], *shape), read=read, by_step=True)

    def load(self, name: str) -> np.ndarray:
        check_size(self.shape, name)
        return self.read((slice(None),) * len(self.shape))


@dataclass(frozen=True, eq=False)
class StoredStates:
    """The snapshots `rows` of a stored array (times, *field), seen as (times, unknowns)."""

    array: StoredArray
    rows: Int[np.ndarray, " times"]
    is_complex: bool = False

    @classmethod
    def of(cls, array: StoredArray) -> Self:
        """Complex data may start real, so a few of its snapshots are looked at."""
        count = array.shape[0]
        rows = (0, count // 3, count - 1) if array.step(0).dtype.kind == "c" else ()
        return cls(array, np.arange(count), any(is_complex(array.step(row)) for row in rows))

    def at(self, rows: slice | np.ndarray) -> Self:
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
        parts = [self.array.flat(run, start, stop) for run in _runs(rows)]
        joined = parts[0] if len(parts) == 1 else np.vstack(parts)
        block = (number_array if self.is_complex else real_array)(joined, "the states")
        check_no_inf(block, int(rows[0]), start)
        return block


def _runs(rows: np.ndarray) -> list[slice]:
    return [slice(x[0], x[-1] + 1) for x in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)]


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
