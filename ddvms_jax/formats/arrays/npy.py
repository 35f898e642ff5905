"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import math
import zipfile
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np

from ddvms_jax.data.dates import with_epoch
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.storage.files import reading


def read_array(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        needed = file.tell() + math.prod(shape) * dtype.itemsize
    if dtype.kind not in "fiuc":
        raise InputError(f"{path} holds {dtype} values. Save a plain array of numbers.")
    if needed > path.stat().st_size:
        raise ValueError(f"it declares the shape {shape}, but is too short for that")
    location = path.resolve()

    def read(slab: Slab) -> np.ndarray:
        # Mapped afresh each time, so that pages already read do not stay in the process.
        with reading(location, "a NumPy array"):
            return np.array(np.load(location, mmap_mode="r", allow_pickle=False)[slab])

    return Contents({path.stem: StoredArray(shape, read)}, table=True)


def read_archive(path: Path, options: ReadOptions) -> Contents:
    arrays, clocks, epoch = {}, [], None
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                if dtype.kind in "fiuc":
                    arrays[member.removesuffix(".npy")] = _member(path.resolve(), member, shape)
                elif dtype.kind in "Mm" and len(shape) == 1 and shape[0]:
                    times, epoch = with_epoch(_member(path, member, shape).load(member), epoch)
                    arrays[member.removesuffix(".npy")] = StoredArray.of(times)
                    clocks.append(times)
    about = {}
    if len(clocks) == 1:
        about = {name: About(times=clocks[0]) for name in arrays}
    return Contents(arrays, about, epoch=epoch)


def _member(path: Path, member: str, shape: tuple[int, ...]) -> StoredArray:
    @cache
    def whole() -> np.ndarray:
        check_size(shape, f"{member} in {path}", "Save it as .npy or HDF5, to be read in blocks")
        with reading(path, "a NumPy archive"), np.load(path, allow_pickle=False) as archive:
            return archive[member]

    return StoredArray(shape, lambda slab: whole()[slab])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype
