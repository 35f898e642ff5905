"""Write an unstructured grid for ParaView. Unlike meshio, this keeps the order of mixed cells."""

import base64
import re
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ddvms_jax.data.cells import faces
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.vtk.cells import in_vtk_order, vtk_type

Fields = Mapping[str, np.ndarray]


class VtuWriter:
    """The mesh is encoded once, for all the steps."""

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        self._counts = f'NumberOfPoints="{len(points)}" NumberOfCells="{mesh.cell_count}"'
        # In an older file, VTK renumbers the nodes of these. meshio reads no newer one.
        curved = any(re.fullmatch(r"VTK_\w+_HEXAHEDRON", kind) for kind, _ in mesh.cells)
        self._version = "2.2" if curved else "1.0"
        cells = "".join(_encode(name, values) for name, values in _cell_arrays(mesh).items())
        self._mesh = f"<Points>{_encode('Points', points)}</Points><Cells>{cells}</Cells>"

    def write(self, path: Path, on_points: Fields, on_cells: Fields) -> None:
        data = "".join(
            f"<{tag}>{''.join(_encode(*item) for item in fields.items())}</{tag}>"
            for tag, fields in (("PointData", on_points), ("CellData", on_cells))
        )
        path.write_text(
            f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{self._version}" '
            f'byte_order="LittleEndian" header_type="UInt64"><UnstructuredGrid>'
            f"<Piece {self._counts}>{self._mesh}{data}</Piece></UnstructuredGrid></VTKFile>\n",
            encoding="utf-8",
        )


def _cell_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    types, corners, lengths, ends = [], [], [], []
    streams: list[np.ndarray] = []
    written = 0
    for kind, block in mesh.cells:
        rows = np.asarray(block, int)
        if (code := vtk_type(kind, rows.shape[1])) is None:
            raise InputError(f"VTK has no cell type {kind!r}. Use meshio's names, or write .h5.")
        types.append(np.full(len(rows), code, np.uint8))
        if kind != "polyhedron":
            corners.append(in_vtk_order(kind, rows).ravel())
            lengths.append(np.full(len(rows), rows.shape[1]))
            ends.append(np.full(len(rows), -1))
            continue
        owners = [
            np.column_stack([cell_rows.repeat(ids.shape[1]), ids.ravel()])
            for cell_rows, ids in faces(kind, rows)
        ]
        pairs = np.unique(np.vstack(owners), axis=0)
        corners.append(pairs[:, 1])
        lengths.append(np.bincount(pairs[:, 0]))
        streams.append(rows.ravel())
        ends.append(written + rows.shape[1] * np.arange(1, len(rows) + 1))
        written += rows.size
    arrays = {"connectivity": corners, "offsets": lengths, "types": types}
    arrays |= {"faces": streams, "faceoffsets": ends} if streams else {}
    joined = {name: np.concatenate(parts or [np.empty(0, int)]) for name, parts in arrays.items()}
    return joined | {"offsets": np.cumsum(joined["offsets"])}


def _encode(name: str, values: np.ndarray) -> str:
    kind, dtype = {"f": ("Float64", "<f8"), "u": ("UInt8", "u1"), "i": ("Int64", "<i8")}[
        values.dtype.kind
    ]
    raw = np.ascontiguousarray(values, dtype).tobytes()
    text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    attributes = f'type="{kind}" Name={quoteattr(name)}{components} format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>\n"
