"""A .vtu or .vtk file without VTK's own library. What meshio would misread is refused."""

import base64
import contextlib
import io
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.formats.align.steps import Step, cell_names, placed
from ddvms_jax.formats.contents import INSTALL

_TIME_NAMES = ("TimeValue", "TIME", "time")


def read_step(path: Path) -> Step:
    import meshio

    raw, suffix = path.read_bytes(), path.suffix.lower()
    head = raw.partition(b"<AppendedData")[0]
    if suffix not in (".vtu", ".vtk") or head.count(b"<Piece") > 1 or b"vtkGhostType" in head:
        raise InputError(f"{path} is not one plain piece of an unstructured grid. {INSTALL}")
    try:
        with contextlib.redirect_stderr(io.StringIO()), tempfile.TemporaryDirectory() as folder:
            if re.search(rb'<AppendedData[^>]*"raw"', raw):
                Path(folder, "inline.vtu").write_bytes(_inline(raw))
                stored = meshio.vtu.read(str(Path(folder, "inline.vtu")))
            else:
                stored = (meshio.vtk if suffix == ".vtk" else meshio.vtu).read(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot read {path} with meshio: {first_line(error)}. {INSTALL}"
        ) from error
    mesh = Mesh(stored.points, [(block.type, block.data) for block in stored.cells])
    declared = re.search(rb'NumberOfCells="\s*(\d+)|\nCELL_TYPES\s+(\d+)', raw)
    lost = declared is not None and int(declared[1] or declared[2]) != mesh.cell_count
    if lost or any(kind.startswith("polyhedron") for kind, _ in mesh.cells):
        if stored.cell_data:
            raise InputError(f"meshio would drop or reorder the cells of {path}. {INSTALL}")
        mesh = Mesh(stored.points, [("vertex", np.arange(len(stored.points))[:, None])])
    on_cells = {name: np.concatenate(blocks) for name, blocks in stored.cell_data.items()}
    fields, about = placed(stored.point_data, on_cells)
    stamps = [
        float(np.ravel(stored.field_data[k])[0]) for k in _TIME_NAMES if k in stored.field_data
    ]
    return Step(
        fields,
        lambda: mesh,
        stored.points,
        next(iter(stamps), None),
        about,
        cell_names(stored.point_data, on_cells),
        lambda: mesh.stored()["corners"],
    )


def _inline(raw: bytes) -> bytes:
    """Raw appended data, moved into its arrays. meshio confuses the offsets when it does that."""
    head, _, rest = raw.partition(b"<AppendedData")
    root, data = ElementTree.fromstring(head + b"</VTKFile>"), rest[rest.index(b"_") + 1 :]
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    for array in root.iterfind(".//DataArray[@format='appended']"):
        start = int(array.attrib.pop("offset"))
        count = int(np.frombuffer(data, word, 1, start)[0])
        if root.get("compressor"):
            header = np.frombuffer(data, word, 3 + count, start)
            stop = (middle := start + header.nbytes) + int(header[3:].sum())
            parts = [data[start:middle], data[middle:stop]]
        else:
            parts = [data[start : (stop := start + word.itemsize + count)]]
        if stop > len(data):
            raise ValueError("it ends within an array")
        array.text = b"".join(map(base64.b64encode, parts)).decode()
        array.set("format", "binary")
    return ElementTree.tostring(root)
