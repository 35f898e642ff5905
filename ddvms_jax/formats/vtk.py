"""VTK files through meshio, alone or listed in a ParaView .pvd collection."""

import contextlib
import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import Contents, ReadOptions, stacked
from ddvms_jax.storage.files import reading

_TIME_NAMES = ("TimeValue", "TIME", "time")


def read_one(path: Path, options: ReadOptions) -> Contents:
    raise InputError(
        f"{path} is a single snapshot. Give the .pvd file, the folder, or a pattern like 'u_*.vtu'."
    )


def read_collection(path: Path, options: ReadOptions) -> Contents:
    entries = ElementTree.parse(path).findall(".//DataSet")
    if not entries:
        raise ValueError("it lists no data sets")
    if len({entry.get("part", "0") for entry in entries}) > 1:
        raise InputError(f"{path} has several parts for each time. Merge the blocks in ParaView.")
    paths = [path.resolve().parent / entry.attrib["file"] for entry in entries]
    return read_series(paths, np.array([float(entry.attrib["timestep"]) for entry in entries]))


def read_series(paths: Sequence[Path], times: np.ndarray | None = None) -> Contents:
    mesh, fields, stamp = _read(paths[0])
    if times is None and stamp is not None:
        times = np.array([_read(path)[2] for path in paths], float)

    def field(path: Path, name: str) -> np.ndarray:
        found = _read(path)[1]
        if name not in found:
            raise InputError(f"{path} has no field {name!r}. It has: {', '.join(found)}.")
        return found[name]

    names = [str(path) for path in paths]
    arrays = {
        name: stacked([partial(field, path, name) for path in paths], values.shape, names)
        for name, values in fields.items()
    }
    return Contents(arrays, times, time_first=True, mesh=mesh)


def _read(path: Path) -> tuple[Mesh, dict[str, np.ndarray], float | None]:
    import meshio

    with reading(path, "VTK"), contextlib.redirect_stderr(io.StringIO()):
        check_size((path.stat().st_size // 2,), f"Parsing {path}")
        if path.suffix.lower() not in (".vtu", ".vtk"):
            raise InputError(f"{path} is not .vtu or .vtk. Save it as an unstructured grid.")
        stored = (meshio.vtk if path.suffix.lower() == ".vtk" else meshio.vtu).read(str(path))
        fields = {name: np.concatenate(blocks) for name, blocks in stored.cell_data.items()}
    fields.update(stored.point_data)
    scalars = {k: v[:, 0] for k, v in fields.items() if v.shape[1:] == (1,)}
    stamps = [
        float(np.ravel(stored.field_data[k])[0]) for k in _TIME_NAMES if k in stored.field_data
    ]
    mesh = Mesh(stored.points, [(block.type, block.data) for block in stored.cells])
    return mesh, fields | scalars, next(iter(stamps), None)
