"""Write predictions and modes for other programs."""

import copy
import csv
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import scipy.io

from ddvms_jax.data import checks
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import spans
from ddvms_jax.data.sources import Sources
from ddvms_jax.errors import InputError
from ddvms_jax.formats.vtu_writer import VtuWriter
from ddvms_jax.formats.xdmf import CELL_TYPES
from ddvms_jax.progress import progress_bar
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

_MATLAB_BYTES = 2**31
#: With the times, as many as a spreadsheet opens.
_MOST_COLUMNS = 2**14 - 1


def export(data: Any, path: files.PathLike, *, name: str = "u", mesh: Mesh | None = None) -> None:
    """Write `Snapshots`, or the modes of a `Basis`, in the format that the suffix names.

    .h5, .npy, .mat and .csv need nothing more. .xdmf and .pvd, for ParaView, need a mesh and call
    the field `name`, unless it has several variables. Modes are a series with times 1, 2, ...
    """
    series = _modes_as_series(data) if hasattr(data, "modes") else copy.copy(data)
    if not isinstance(series, Snapshots):
        raise InputError("Export Snapshots(prediction, times), or rom.basis for the modes.")
    target = Path(path)
    series.mesh = mesh or series.mesh
    check_exportable(target, series.mesh, data.sources)
    _WRITERS[target.suffix.lower()](series, target, name)


def _modes_as_series(basis: Any) -> Snapshots:
    modes = np.asarray(basis.as_fields(basis.modes.T))
    numbers = np.arange(1, len(modes) + 1)
    return Snapshots(modes, numbers, mesh=basis.mesh, variables=basis.variables)


def check_exportable(path: Path, mesh: Mesh | None, sources: Sources) -> None:
    checks.one_of(path.suffix.lower(), "The output's suffix", _WRITERS)
    files.check_writable(path)
    beside = {".xdmf": [_heavy_file(path)], ".pvd": _piece_folder(path).glob("*.vtu")}
    sources.check_spared(path, *beside.get(path.suffix.lower(), []))
    if mesh is None and path.suffix.lower() in (".xdmf", ".pvd"):
        raise InputError(f"{path.suffix} needs a mesh, and none is known. Pass mesh=, or use .h5.")


def _heavy_file(path: Path) -> Path:
    # Not path.with_suffix(".h5"), which may well be the user's own data.
    return path.with_name(path.name + ".h5")


def _piece_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_vtu")


def _frames(series: Snapshots, outputs: Iterable[Snapshots] = ()) -> Iterator[np.ndarray]:
    """Each flattened state, followed by these outputs."""
    with progress_bar("Writing", len(series)) as advance:
        for rows in spans(0, len(series), series.states.shape[1]):
            for frame in np.hstack([part.states[rows] for part in (series, *outputs)]):
                yield frame
                advance(1)


def _write_npy(series: Snapshots, path: Path, name: str) -> None:
    write_npy(path, (len(series), *series.field_shape), _frames(series))


def write_npy(path: Path, shape: Iterable[int], pieces: Iterable[np.ndarray]) -> None:
    header = {"descr": "<f8", "fortran_order": False, "shape": tuple(shape)}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in pieces:
            file.write(piece.astype("<f8").tobytes())


def _write_csv(series: Snapshots, path: Path, name: str) -> None:
    write_table(path, headings_of(series, name), series.times, _frames(series))


def headings_of(series: Snapshots, name: str) -> list[str]:
    if (count := series.states.shape[1]) > _MOST_COLUMNS:
        raise InputError(f"A table of {count:,} columns is of no use. Use .h5 or .npy.")
    sizes = {x.name: x.size for x in series.variables.members} or {name: count}
    return [k if size == 1 else f"{k} {i}" for k, size in sizes.items() for i in range(size)]


def write_table(
    path: Path, headings: Iterable[str], times: np.ndarray, rows: Iterable[np.ndarray]
) -> None:
    # A spreadsheet would run a heading that starts as a formula does.
    names = [f"'{name}" if name[:1] in "=+-@" else name for name in headings]
    with files.atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["time", *names])
        table.writerows(
            [time, *row.tolist()] for time, row in zip(times.tolist(), rows, strict=True)
        )


def _write_mat(series: Snapshots, path: Path, name: str) -> None:
    if 8 * len(series) * series.states.shape[1] >= _MATLAB_BYTES:
        raise InputError("A .mat variable holds under 2 GB. Use .h5, which MATLAB's h5read opens.")
    states = np.asarray(series.states).reshape(len(series), *series.field_shape)
    arrays: dict[str, Any] = {"states": states, "times": series.times}
    if series.variables:
        flat = states.reshape(len(series), -1)
        arrays["variables"] = {_for_matlab(x.name): x.of(flat) for x in series.variables.members}
    if series.output_series:
        arrays["outputs"] = {_for_matlab(k): np.asarray(x) for k, x in series.outputs.items()}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, arrays, long_field_names=True)


def _for_matlab(name: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:63]


class _Field(NamedTuple):
    """One scalar or vector on a mesh. `unknowns` has a row for each of its points or cells."""

    name: str
    unknowns: np.ndarray
    on_points: bool

    def of(self, frame: np.ndarray) -> np.ndarray:
        """ParaView takes a field for a vector only if it has three components."""
        values = frame[self.unknowns]
        if values.shape[1] == 2:
            return np.pad(values, ((0, 0), (0, 1)))
        return values[:, 0] if values.shape[1] == 1 else values


def _fields(series: Snapshots, name: str) -> list[_Field]:
    mesh, fields = series.mesh, []
    assert mesh is not None
    quantities = series.variables.quantities(series.states.shape[1])
    shapes = {key: members[0].shape for key, members in series.variables.vectors().items()}
    for key, unknowns in quantities.items():
        shape = shapes.get(key, series.field_shape)
        on_points = mesh.holds_on_points(shape)
        rows = unknowns.reshape(len(mesh.points) if on_points else mesh.cell_count, -1)
        fields.append(_Field(key if len(quantities) > 1 else name, rows, on_points))
    first = series.states.shape[1]
    for key, output in _on_the_mesh(series).items():
        on_points, size = mesh.holds_on_points(output.field_shape), output.states.shape[1]
        rows = np.arange(first, first := first + size).reshape(
            len(mesh.points) if on_points else mesh.cell_count, -1
        )
        fields.append(_Field(key, rows, on_points))
    return fields


def _on_the_mesh(series: Snapshots) -> dict[str, Snapshots]:
    """The outputs that are fields on it."""
    assert series.mesh is not None
    counts = {len(series.mesh.points), series.mesh.cell_count} - {1}
    return {
        k: x for k, x in series.output_series.items() if counts & set(np.cumprod(x.field_shape))
    }


def _in_three_dimensions(mesh: Mesh) -> np.ndarray:
    return np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))


def _write_xml(root: Element, path: Path) -> None:
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _write_xdmf(series: Snapshots, path: Path, name: str) -> None:
    fields, mesh = _fields(series, name), series.mesh
    assert mesh is not None
    points = _in_three_dimensions(mesh)
    for kind, _ in mesh.cells:
        checks.one_of(kind, "A cell type", CELL_TYPES)
    heavy = _heavy_file(path)
    root = Element("Xdmf", Version="3.0")
    steps = SubElement(
        SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    with ExitStack() as stack:
        light = stack.enter_context(files.atomic(path))
        file = stack.enter_context(files.create_hdf5(heavy, None))

        def refer(parent: Element, key: str) -> None:
            dataset = file[key]
            kind = "Float" if dataset.dtype.kind == "f" else "Int"
            size = " ".join(map(str, dataset.shape))
            item = SubElement(parent, "DataItem", Format="HDF", DataType=kind, Precision="8")
            item.set("Dimensions", size)
            item.text = f"{heavy.name}:/{key}"

        file["points"], file["cells"] = points, _mixed_topology(mesh)
        cells = str(mesh.cell_count)
        for index, frame in enumerate(_frames(series, _on_the_mesh(series).values())):
            grid = SubElement(steps, "Grid", Name="mesh", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(series.times[index])))
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), "points")
            refer(
                SubElement(grid, "Topology", TopologyType="Mixed", NumberOfElements=cells), "cells"
            )
            for number, field in enumerate(fields):
                key = f"field{number or ''}/{index}"
                file[key] = values = field.of(frame)
                kind = {(): "Scalar", (3,): "Vector"}.get(values.shape[1:], "Matrix")
                attribute = SubElement(grid, "Attribute", Name=field.name, AttributeType=kind)
                attribute.set("Center", "Node" if field.on_points else "Cell")
                refer(attribute, key)
        _write_xml(root, light)


def _mixed_topology(mesh: Mesh) -> np.ndarray:
    blocks = []
    for kind, corners in mesh.cells:
        code = CELL_TYPES[kind][1]
        prefix = np.tile([code, corners.shape[1]] if code <= 3 else [code], (len(corners), 1))
        blocks.append(np.hstack([prefix, corners]).astype(np.int64).ravel())
    return np.concatenate(blocks)


def _write_pvd(series: Snapshots, path: Path, name: str) -> None:
    fields, mesh = _fields(series, name), series.mesh
    assert mesh is not None
    points = _in_three_dimensions(mesh)
    writer = VtuWriter(mesh, points)
    root = Element("VTKFile", type="Collection", version="0.1")
    collection, folder = SubElement(root, "Collection"), _piece_folder(path)
    # Pieces are moved into place only once all are written.
    with files.atomic(path) as index_file, tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        for index, frame in enumerate(_frames(series, _on_the_mesh(series).values())):
            piece = f"{index:06d}.vtu"
            sides = (
                {x.name: x.of(frame) for x in fields if x.on_points == side}
                for side in (True, False)
            )
            writer.write(Path(scratch, piece), *sides)
            time = repr(float(series.times[index]))
            SubElement(collection, "DataSet", timestep=time, file=f"{folder.name}/{piece}")
        _write_xml(root, index_file)
        folder.mkdir(exist_ok=True)
        for written in Path(scratch).iterdir():
            if (folder / written.name).exists():
                shutil.copymode(folder / written.name, written)
            os.replace(written, folder / written.name)


_WRITERS: dict[str, Callable[[Snapshots, Path, str], None]] = {
    ".h5": lambda series, path, _: series.save(path),
    ".hdf5": lambda series, path, _: series.save(path),
    ".npy": _write_npy,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".xdmf": _write_xdmf,
    ".pvd": _write_pvd,
}
