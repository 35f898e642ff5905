"""Series for ParaView: .xdmf and .pvd."""

import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.cells import in_three_dimensions, right_handed
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.formats.export.fields import mesh_fields, mesh_frames
from ddvms_jax.formats.export.vtu import VtuWriter
from ddvms_jax.formats.vtk.cells import in_vtk_order
from ddvms_jax.formats.vtk.xdmf import CELL_TYPES
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files


def heavy_file(path: Path) -> Path:
    # Not path.with_suffix(".h5"), which may well be the user's own data.
    return path.with_name(path.name + ".h5")


def piece_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_vtu")


def _write_xml(root: Element, path: Path) -> None:
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_xdmf(series: Snapshots, path: Path, name: str | None, padded: bool = True) -> None:
    fields, mesh = mesh_fields(series, name, padded), _mesh_of(series)
    points = in_three_dimensions(mesh)
    for kind, _ in mesh.cells:
        checks.one_of(kind, "A cell type", CELL_TYPES)
    heavy = heavy_file(path)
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
        for index, frame in enumerate(mesh_frames(series)):
            grid = SubElement(steps, "Grid", Name="mesh", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(series.times[index])))
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), "points")
            refer(
                SubElement(grid, "Topology", TopologyType="Mixed", NumberOfElements=cells), "cells"
            )
            for number, field in enumerate(fields):
                key = f"field{number or ''}/{index}"
                values = field.of(frame)
                kind = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}.get(
                    values.shape[1:], "Matrix"
                )
                # VTK takes the last two lengths of a matrix for its rows and columns.
                file[key] = values[:, None] if kind == "Matrix" else values
                attribute = SubElement(grid, "Attribute", Name=field.name, AttributeType=kind)
                attribute.set("Center", "Node" if field.on_points else "Cell")
                refer(attribute, key)
        _write_xml(root, light)


def _mixed_topology(mesh: Mesh) -> np.ndarray:
    blocks = []
    for kind, corners in mesh.cells:
        code = CELL_TYPES[kind][1]
        prefix = np.tile([code, corners.shape[1]] if code <= 3 else [code], (len(corners), 1))
        blocks.append(
            np.hstack([prefix, in_vtk_order(kind, np.asarray(corners))]).astype(np.int64).ravel()
        )
    return np.concatenate(blocks)


def write_pvd(series: Snapshots, path: Path, name: str | None, padded: bool = True) -> None:
    fields, mesh = mesh_fields(series, name, padded), _mesh_of(series)
    points = in_three_dimensions(mesh)
    writer = VtuWriter(mesh, points)
    root = Element("VTKFile", type="Collection", version="0.1")
    collection, folder = SubElement(root, "Collection"), piece_folder(path)
    # Pieces are moved into place only once all are written.
    with files.atomic(path) as index_file, tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        for index, frame in enumerate(mesh_frames(series)):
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


def _mesh_of(series: Snapshots) -> Mesh:
    assert series.mesh is not None
    return right_handed(series.mesh)
