"""Exodus, through VTK's reader."""

import re
from dataclasses import replace
from pathlib import Path

from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.vtk.databases import open_database, steps_of


def read(path: Path, options: ReadOptions) -> Contents:
    reader = open_database(path, "IOExodus", "vtkExodusIIReader", "Exodus")
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    # The nodes stay in the file's order, and where the file has them.
    reader.SetSqueezePoints(False)
    reader.ApplyDisplacementsOff()
    contents, names = steps_of(reader, path, "Exodus"), _names(path)
    arrays, about = dict(contents.arrays), dict(contents.about)
    # VTK joins the components of a vector or a tensor, and keeps only what their names share.
    for stem, array in contents.arrays.items():
        pattern = re.compile(rf"{re.escape(stem)}_?([xyz]{{1,2}}|\d+)", re.I)
        components = [
            name for name in names if pattern.fullmatch(name) and name not in contents.arrays
        ]
        for index, name in enumerate(components[: array.shape[2]] if len(array.shape) == 3 else ()):
            arrays[name], about[name] = _component(array, index), replace(about[stem], aside=True)
    return replace(contents, arrays=arrays, about=about)


def _names(path: Path) -> list[str]:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        tables = [
            file[key][:] for key in ("name_nod_var", "name_elem_var") if key in file.variables
        ]
    return [
        row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for x in tables for row in x
    ]


def _component(array: StoredArray, index: int) -> StoredArray:
    return replace(
        array, shape=array.shape[:2], read=lambda slab: array.read((*slab, slice(None)))[..., index]
    )
