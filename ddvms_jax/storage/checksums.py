"""Arrays and text in HDF5, stored so that damage to them is found when they are read.

HDF5's own checksums cover the headers, with the attributes in them, and the chunks of an array.
They cover neither a scalar, nor text of variable length.
"""

import math
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import h5py

#: A chunk is read whole. An export reads one time, and the POD a few unknowns at all times.
_CHUNK_VALUES, _CHUNK_WIDTH = 2**14, 2**12


def create_array(
    group: "h5py.Group", name: str, shape: tuple[int, ...], dtype: Any, **filters: Any
) -> "h5py.Dataset":
    """A dataset to be filled a few rows at a time."""
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunks = _chunk_shape(shape)
    return group.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True, **filters)


def write_array(group: "h5py.Group", name: str, values: Any, **filters: Any) -> None:
    if (array := np.asarray(values)).ndim:
        create_array(group, name, array.shape, array.dtype, **filters)[...] = array
    else:
        group.create_dataset(name, data=array).attrs["crc32"] = zlib.crc32(array.tobytes())


def check_scalar(dataset: "h5py.Dataset", value: np.ndarray) -> None:
    if "crc32" in dataset.attrs and dataset.attrs["crc32"] != zlib.crc32(value.tobytes()):
        raise ValueError(f"{dataset.name} has the wrong checksum")


def write_text(item: "h5py.HLObject", name: str, text: str) -> None:
    """As an attribute that any program reads as text, and again as bytes in the header."""
    item.attrs[name] = text
    item.attrs[f"{name}_bytes"] = np.bytes_(text.encode())


def read_text(item: "h5py.HLObject", name: str) -> Any:
    """None if there is no such attribute."""
    checked = item.attrs.get(f"{name}_bytes")
    return item.attrs.get(name) if checked is None else checked.decode()


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing axes, as far as they fit. Axes are cut evenly, as the last chunk is padded."""
    lengths: list[int] = []
    for axis in reversed(range(len(shape))):
        room = max((_CHUNK_WIDTH if axis else _CHUNK_VALUES) // math.prod(lengths), 1)
        lengths.insert(0, math.ceil(shape[axis] / math.ceil(shape[axis] / room)))
    return tuple(lengths)
