"""One module for each file format. Each lists what a file holds, and decides nothing."""

from collections.abc import Callable
from pathlib import Path

from ddvms_jax.errors import InputError
from ddvms_jax.formats import hdf5, matlab, npy, text, vtk, xdmf
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.storage.files import reading

Reader = Callable[[Path, ReadOptions], Contents]

_FORMATS: list[tuple[str, tuple[str, ...], Reader]] = [
    ("HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4"), hdf5.read),
    ("a NumPy array", (".npy",), npy.read_array),
    ("a NumPy archive", (".npz",), npy.read_archive),
    ("a MATLAB file", (".mat",), matlab.read),
    ("a text table", (".csv", ".tsv", ".txt", ".dat", ".out", ".asc"), text.read),
    ("XDMF", (".xdmf", ".xmf"), xdmf.read),
    ("a ParaView collection", (".pvd",), vtk.read_collection),
    ("VTK", (".vtu", ".vtk"), vtk.read_one),
]

SUFFIXES = [suffix for _, suffixes, _ in _FORMATS for suffix in suffixes]


def read_contents(path: Path, options: ReadOptions) -> Contents:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES and hdf5.is_hdf5(path):
        suffix = ".h5"
    for kind, suffixes, reader in _FORMATS:
        if suffix in suffixes:
            with reading(path, kind):
                return reader(path, options)
    with reading(path, "data"):
        raise InputError(
            f"{path} is not a kind of file that can be read. Use one of: {' '.join(SUFFIXES)}."
        )
