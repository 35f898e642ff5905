"""States that are too large for memory, in a temporary file."""

import math
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.rows import spans
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.progress import counted
from ddvms_jax.storage.files import check_free_space, writing

_COPY = "a copy of the data (see TMPDIR)"
#: A plain copy gains nothing from large blocks, so its own are this many times smaller.
_SMALL_BLOCKS = 16


class Spool:
    """It is mapped afresh for each step, so that pages already used do not stay in the process."""

    def __init__(self, shape: tuple[int, ...], dtype: type = float) -> None:
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._bytes, self._folder = (
            self._dtype.itemsize * math.prod(shape[1:]),
            tempfile.gettempdir(),
        )
        check_free_space(self._bytes * shape[0], Path(self._folder, _COPY))
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def write(self, row: int, first: int, values: np.ndarray) -> None:
        """Into one flattened snapshot, from the unknown `first` on."""
        with writing(self._folder):
            self._file.seek(row * self._bytes + first * self._dtype.itemsize)
            self._file.write(values.astype(self._dtype, casting="same_kind").tobytes())

    def array(self) -> StoredArray:
        with writing(self._folder):
            self._file.flush()
        return StoredArray(self._shape, self._read)

    def _read(self, slab: Slab) -> np.ndarray:
        steps = (
            np.memmap(self._file, self._dtype, "r", row * self._bytes, self._shape[1:])
            for row in range(self._shape[0])[slab[0]]
        )
        return np.array([np.array(step[slab[1:]]) for step in steps])


def copy_to_disk(array: np.ndarray, dtype: Any) -> np.ndarray:
    """A copy in a temporary file. It takes memory only while the system has some to spare."""
    folder = tempfile.gettempdir()
    check_free_space(np.dtype(dtype).itemsize * array.size, Path(folder, _COPY))
    with writing(folder), tempfile.TemporaryFile() as file:
        for rows in spans(0, len(array), _SMALL_BLOCKS * array[0].size):
            file.write(np.ascontiguousarray(array[rows], dtype).data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=array.shape))


def spool_array(array: StoredArray) -> StoredArray:
    """For data that comes a step at a time. The POD reads a few unknowns at all times, which would
    parse every file again for each block. So the first such read copies them to a spool.
    """

    @cache
    def copy() -> Callable[[Slab], Any]:
        spool = None
        for row in counted("Reading", range(array.shape[0])):
            step = array.step(row)
            spool = spool or Spool(array.shape, complex if step.dtype.kind == "c" else float)
            spool.write(row, 0, step)
        assert spool is not None
        return spool.array().read

    def read(slab: Slab) -> np.ndarray:
        one = len(range(array.shape[0])[slab[0]]) == 1
        return (array.read if one and not copy.cache_info().currsize else copy())(slab)

    return StoredArray(array.shape, read)
