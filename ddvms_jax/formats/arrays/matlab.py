"""MATLAB files: version 7.3, which is HDF5, and the earlier ones."""

from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats.align.steps import stacked
from ddvms_jax.formats.arrays import hdf5
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.storage.files import reading

#: Each array by name, and whether its first axis runs along a list.
Nested = dict[str, tuple[np.ndarray, bool]]

_NUMERIC = ("double", "single", "int", "uint")


def read(path: Path, options: ReadOptions) -> Contents:
    if hdf5.is_hdf5(path):
        return _read_version_73(path)
    arrays: dict[str, StoredArray] = {}
    nested: Nested = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind.startswith(_NUMERIC):
            arrays[name] = _variable(path.resolve(), name, shape)
        elif kind in ("struct", "cell") and 0 not in shape:
            check_size((path.stat().st_size,), f"{name!r} in {path}", "Save it with -v7.3")
            nested |= _inside(name, scipy.io.loadmat(path, variable_names=[name])[name])
    arrays |= {name: StoredArray.of(values) for name, (values, _) in nested.items()}
    return Contents(arrays, {name: About(0) for name, (_, steps) in nested.items() if steps})


def _inside(name: str, value: Any) -> Nested:
    """Numeric arrays at any depth. Equal ones along a list of cells or structs are its steps."""
    if not isinstance(value, np.ndarray) or value.size == 0:
        return {}
    if value.dtype.kind in "fiuc":
        return {name: (value, False)}
    if value.dtype.names:
        return {
            k: x
            for key in value.dtype.names
            for k, x in _inside(f"{name}/{key}", value[key]).items()
        }
    if value.dtype.kind != "O":
        return {}
    items = [_inside(name, item) for item in value.ravel(order="F")]
    if len(items) == 1:
        return items[0]
    found = {}
    for key in set.intersection(*map(set, items)):
        parts = [item[key][0].squeeze() for item in items]
        if len({part.shape for part in parts}) == 1:
            found[key] = np.array(parts), True
    return found


def _variable(path: Path, name: str, shape: tuple[int, ...]) -> StoredArray:
    @cache
    def whole() -> np.ndarray:
        check_size(shape, f"{name!r} in {path}", "Save it with -v7.3, to be read in blocks")
        with reading(path, "a MATLAB file"):
            return scipy.io.loadmat(path, variable_names=[name])[name]

    return StoredArray(shape, lambda slab: whole()[slab])


def _read_version_73(path: Path) -> Contents:
    with h5py.File(path, "r") as file:
        arrays = {
            # MATLAB is column-major, so HDF5 shows its axes in reverse.
            name: array.transposed(tuple(reversed(range(len(array.shape)))))
            for name, array in hdf5.datasets(path, file).items()
            if not name.startswith("#")
            and _class_of(file[name]).startswith(_NUMERIC)
            and "MATLAB_empty" not in file[name].attrs
        }
        cells = {k: _cell(path, file, x) for k, x in file.items() if _class_of(x) == "cell"}
    steps = {name: array for name, array in cells.items() if array is not None}
    return Contents(arrays | steps, dict.fromkeys(steps, About(0)))


def _cell(path: Path, file: h5py.File, references: h5py.Dataset) -> StoredArray | None:
    """A cell array of equal numeric arrays."""
    items = [file[x] for x in references[()].ravel()] if references.dtype.kind == "O" else []
    numeric = all(isinstance(x, h5py.Dataset) and _class_of(x).startswith(_NUMERIC) for x in items)
    if len(items) < 2 or not numeric or len({item.shape for item in items}) > 1:
        return None
    parts, shape = (
        [hdf5.open_dataset(path, x) for x in items],
        [n for n in items[0].shape[::-1] if n > 1],
    )
    frames: list[Any] = [lambda part=part: part.load("A cell").T.squeeze() for part in parts]
    return stacked(frames, tuple(shape), [references.name] * len(items))


def _class_of(dataset: h5py.Dataset) -> str:
    kind = dataset.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
