"""One module for each file format. Each lists what a file holds, and decides nothing."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ddvms_jax.errors import InputError
from ddvms_jax.formats.arrays import hdf5, matlab, npy, su2
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.gridded import netcdf, parquet
from ddvms_jax.formats.openfoam import case as openfoam
from ddvms_jax.formats.text import comsol, insight, tecplot, workbook
from ddvms_jax.formats.text import table as text
from ddvms_jax.formats.text.decoding import COMPRESSED, decode_text, open_bytes
from ddvms_jax.formats.vtk import cgns, exodus, xdmf
from ddvms_jax.formats.vtk import databases as vtk_databases
from ddvms_jax.formats.vtk import files as vtk
from ddvms_jax.storage.files import reading


@dataclass(frozen=True)
class Format:
    """`claims` sees a file's first bytes. It picks among formats that share a suffix."""

    kind: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions], Contents]
    claims: Callable[[bytes], bool] | None = None


_TEXT = (".csv", ".tsv", ".txt", ".dat", ".out", ".asc", ".raw", ".xy", ".vec")

#: The first that fits is taken.
FORMATS = [
    Format("an OpenFOAM case", (".foam", ".openfoam"), openfoam.read),
    Format("NetCDF", (".nc", ".nc4", ".cdf"), netcdf.read),
    Format("HDF5", (".h5", ".hdf5", ".hdf", ".he5"), hdf5.read),
    Format("a NumPy array", (".npy",), npy.read_array),
    Format("a NumPy archive", (".npz",), npy.read_archive),
    Format("a MATLAB file", (".mat",), matlab.read),
    Format("an SU2 restart file", (".dat",), su2.read, su2.claims),
    Format("Insight vectors", (".vec", ".v3d"), insight.read, insight.claims),
    Format("Tecplot", (*_TEXT, ".tec", ".tp", ".plt"), tecplot.read, tecplot.claims),
    Format("a COMSOL export", _TEXT, comsol.read, comsol.claims),
    Format("a text table", _TEXT, text.read),
    Format("an Excel workbook", workbook.SUFFIXES, workbook.read),
    Format("Parquet", parquet.SUFFIXES, parquet.read),
    Format("XDMF", (".xdmf", ".xmf"), xdmf.read),
    Format("a ParaView collection", (".pvd",), vtk.read_collection),
    Format("a ParaView series", (".series",), vtk.read_index),
    Format("VTK", vtk.SUFFIXES, vtk.read_one),
    Format("Exodus", (".e", ".exo", ".ex2", ".exii"), exodus.read),
    Format("EnSight", (".case", ".encas"), vtk_databases.read_ensight),
    Format("CGNS", (".cgns",), cgns.read),
    Format("VTKHDF", (".vtkhdf",), vtk_databases.read_vtkhdf),
]

SUFFIXES = list(dict.fromkeys(suffix for entry in FORMATS for suffix in entry.suffixes))


def read_contents(path: Path, options: ReadOptions) -> Contents:
    entry = find_format(path)
    with reading(path, entry.kind):
        contents = entry.read(path, options)
    return replace(contents, kind=contents.kind or entry.kind)


def find_format(path: Path) -> Format:
    suffix, head = path.suffix.lower(), b""
    with reading(path, "data"):
        if path.is_file():
            with open_bytes(path) as file:
                head = file.read(4096)
        if suffix in COMPRESSED:
            inner = Path(path.stem).suffix.lower()
            if not _is_text(head) or inner in set(SUFFIXES) - {*_TEXT, ".tec", ".tp"}:
                raise InputError(f"{path} is compressed, and is no text table. Unpack it first.")
            suffix = ".txt"
        elif suffix not in SUFFIXES:
            suffix = _by_content(path, head)
    for entry in FORMATS:
        if suffix in entry.suffixes and (entry.claims is None or entry.claims(head)):
            return entry
    raise InputError(
        f"{path} is not a kind of file that can be read. Use one of: {' '.join(SUFFIXES)}. Or "
        "read it with pandas or xarray, and give the result."
    )


def _by_content(path: Path, head: bytes) -> str:
    if openfoam.is_case(path):
        return ".foam"
    if head.startswith(b"CDF"):
        return ".nc"
    return ".h5" if hdf5.is_hdf5(path) else ".txt" if _is_text(head) else ""


def _is_text(head: bytes) -> bool:
    """Plain text: no control characters, and none of the brackets that XML and JSON start with."""
    text = decode_text(head).strip()
    return bool(text) and not re.search(r'[\0-\x08\x0e-\x19]|^(<[?!a-z]|\{|\[\s*[][{"\d-])', text)
