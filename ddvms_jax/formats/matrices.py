"""A mass matrix or weights from a file."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from ddvms_jax.data.limits import check_size
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.arrays import hdf5
from ddvms_jax.formats.contents import ReadOptions
from ddvms_jax.formats.registry import read_contents
from ddvms_jax.storage import files


def matrix_file(specification: str) -> tuple[Path, str | None]:
    if ":" in specification and not Path(specification).exists():
        stem, _, name = specification.rpartition(":")
        return Path(stem), name
    return Path(specification), None


def load_matrix(specification: str) -> Any:
    """`FILE` or `FILE:VARIABLE`: Matrix Market, SciPy's sparse .npz, or any readable array."""
    path, name = matrix_file(specification)
    with files.reading(path, "a matrix"):
        if (matrix := _sparse(path, name)) is not None:
            return matrix
    contents = read_contents(path, ReadOptions(header=False))
    if name is None and len(contents.arrays) != 1:
        raise InputError(f"{path} holds {contents.listing()}. Name one, as {path}:NAME.")
    key = next(iter(contents.arrays)) if name is None else resolve.find(contents, name, str(path))
    return contents.arrays[key].load(key)


def _sparse(path: Path, name: str | None) -> Any:
    suffix = path.suffix.lower()
    if suffix == ".mtx":
        rows, _, entries = scipy.io.mminfo(path)[:3]
        check_size((rows + 4 * entries,), f"The matrix in {path}")
        return scipy.io.mmread(path, spmatrix=False)
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            if "format.npy" not in archive.namelist():
                return None
            size = sum(member.file_size for member in archive.infolist())
        check_size((size // 8,), f"The matrix in {path}")
        return sp.load_npz(path)
    if suffix != ".mat":
        return None
    if not hdf5.is_hdf5(path):
        names = [key for key, _, kind in scipy.io.whosmat(path) if kind == "sparse"]
        key = _choose(names, name, path)
        return key and scipy.io.loadmat(path, variable_names=[key], spmatrix=False)[key]
    with h5py.File(path, "r") as file:
        key = _choose([key for key in file if "MATLAB_sparse" in file[key].attrs], name, path)
        if key is None:
            return None
        data, rows, starts = (files.read_array(file[key][part]) for part in ("data", "ir", "jc"))
        shape = (int(file[key].attrs["MATLAB_sparse"]), len(starts) - 1)
        return sp.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)


def _choose(names: list[str], name: str | None, path: Path) -> str | None:
    if name is None and len(names) > 1:
        raise InputError(f"{path} holds the matrices {', '.join(names)}. Name one, as {path}:NAME.")
    return next((key for key in names if name in (None, key)), None)
