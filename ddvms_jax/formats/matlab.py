"""MATLAB files: version 7.3, which is HDF5, and the earlier ones."""

from functools import cache
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats import hdf5
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.storage.files import reading

_NUMERIC = ("double", "single", "int", "uint")


def read(path: Path, options: ReadOptions) -> Contents:
    if hdf5.is_hdf5(path):
        return _read_version_73(path)
    arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind.startswith(_NUMERIC):
            arrays[name] = _variable(path.resolve(), name, shape)
        elif kind == "struct" and shape == (1, 1):
            fields = scipy.io.loadmat(path, variable_names=[name])[name][0, 0]
            for key in fields.dtype.names or ():
                if isinstance(fields[key], np.ndarray) and fields[key].dtype.kind in "fiuc":
                    arrays[f"{name}/{key}"] = StoredArray.of(fields[key])
    return Contents(arrays)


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
            if not name.startswith("#") and _class_of(file[name]).startswith(_NUMERIC)
        }
    return Contents(arrays)


def _class_of(dataset: h5py.Dataset) -> str:
    kind = dataset.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
