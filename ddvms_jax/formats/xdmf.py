"""XDMF time series. meshio reads only the layout that it writes: no hyperslabs, no XInclude."""

import math
import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import Contents, ReadOptions, stacked
from ddvms_jax.storage.files import read_array, reading

#: meshio's name for a cell: XDMF's name, its code in mixed topologies, and its number of nodes.
CELL_TYPES = {
    "vertex": ("Polyvertex", 1, 1),
    "line": ("Polyline", 2, 2),
    "triangle": ("Triangle", 4, 3),
    "quad": ("Quadrilateral", 5, 4),
    "tetra": ("Tetrahedron", 6, 4),
    "pyramid": ("Pyramid", 7, 5),
    "wedge": ("Wedge", 8, 6),
    "hexahedron": ("Hexahedron", 9, 8),
    "line3": ("Edge_3", 34, 3),
    "quad9": ("Quadrilateral_9", 35, 9),
    "triangle6": ("Triangle_6", 36, 6),
    "quad8": ("Quadrilateral_8", 37, 8),
    "tetra10": ("Tetrahedron_10", 38, 10),
    "hexahedron20": ("Hexahedron_20", 48, 20),
    "hexahedron27": ("Hexahedron_27", 50, 27),
}


def read(path: Path, options: ReadOptions) -> Contents:
    path = path.resolve()
    check_size((path.stat().st_size,), f"Parsing {path}", "Keep the heavy data in HDF5")
    root = ElementTree.parse(path).getroot()
    steps: dict[str, list[tuple[float, Element]]] = defaultdict(list)
    for series in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        grids = series.findall("Grid")
        for time, grid in zip(_times(series, grids, path), grids, strict=True):
            if grid.find("Grid") is not None:
                raise InputError(f"{path} has several blocks for each time. Merge them first.")
            for attribute in grid.iterfind("Attribute"):
                if attribute.get("Center", "Node") in ("Node", "Cell"):
                    steps[attribute.attrib["Name"]].append((time, attribute[0]))
    if not steps:
        raise ValueError("it has no temporal collection with fields on nodes or cells")
    times = max(([time for time, _ in items] for items in steps.values()), key=len)
    arrays = {}
    for name, items in steps.items():
        if [time for time, _ in items] == times:
            frames = [partial(_field, item, path) for _, item in items]
            labels = [f"{path} at t = {time:g}" for time in times]
            arrays[name] = stacked(frames, frames[0]().shape, labels)
    return Contents(arrays, np.array(times), time_first=True, mesh=_mesh(root, path))


def _times(series: Element, grids: list[Element], path: Path) -> list[float]:
    shared = series.find("Time")
    if shared is None:
        return [float(grid.findall("Time")[0].attrib["Value"]) for grid in grids]
    values = _values(shared[0], path).ravel()
    if shared.get("TimeType") == "HyperSlab":
        values = values[0] + values[1] * np.arange(len(grids))
    return values.tolist()


def _field(item: Element, path: Path) -> np.ndarray:
    with reading(path, "XDMF"):
        values = _values(item, path)
    return values[..., 0] if values.ndim > 1 and values.shape[-1] == 1 else values


def _values(item: Element, path: Path) -> np.ndarray:
    shape = tuple(map(int, item.attrib["Dimensions"].split()))
    check_size(shape, f"An array in {path}")
    if item.get("ItemType", item.get("Type", "")).lower() == "hyperslab":
        values = _from_hdf5(item[1].text or "", path, _values(item[0], path))
    elif item.get("Format", "XML") == "XML":
        values = np.array((item.text or "").split(), float)
    elif item.get("Format") == "HDF":
        source, _, selection = (item.text or "").partition("|")
        rows = [row.split() for row in selection.split(":")[:3]]
        values = _from_hdf5(source, path, np.array(rows, int) if selection else None)
    else:
        raise InputError(f"{path} keeps its data as {item.get('Format')}. Write HDF or XML data.")
    if values.size != math.prod(shape):
        raise ValueError(f"an array declared as {shape} has {values.size} values")
    return values.reshape(shape)


def _from_hdf5(source: str, path: Path, selection: np.ndarray | None) -> np.ndarray:
    """`selection` has rows of starts, strides and counts."""
    name, _, dataset = source.strip().rpartition(":")
    heavy = path.parent / name
    with reading(heavy, "HDF5"), h5py.File(heavy, "r") as file:
        if selection is None:
            return read_array(file[dataset])
        columns = selection.reshape(3, -1).astype(int).T
        check_size(tuple(columns[:, 2]), f"An array in {path}")
        return file[dataset][tuple(slice(a, a + step * n, step) for a, step, n in columns)]


def _mesh(root: Element, path: Path) -> Mesh | None:
    """The first mesh in the file, which later steps include. None if it is not unstructured."""
    geometry, topology = root.find(".//Geometry"), root.find(".//Topology")
    if geometry is None or topology is None or len(geometry) != 1 or len(topology) != 1:
        return None
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    points = _values(geometry[0], path).reshape(-1, len(layout))
    nodes = _values(topology[0], path).astype(int).ravel()
    if kind == "mixed":
        cells = _mixed_cells(nodes)
        return Mesh(points, cells) if cells else None
    for name, (xdmf_name, _, count) in CELL_TYPES.items():
        if kind in (xdmf_name.lower(), re.sub(r"(...)\w*_", r"\1_", xdmf_name.lower())):
            return Mesh(points, [(name, nodes.reshape(-1, count))])
    return None


def _mixed_cells(nodes: np.ndarray) -> list[tuple[str, np.ndarray]]:
    by_code = {code: (name, count) for name, (_, code, count) in CELL_TYPES.items()}
    blocks: list[tuple[str, list[np.ndarray]]] = []
    position = 0
    while position < len(nodes):
        if nodes[position] not in by_code:
            return []
        name, count = by_code[nodes[position]]
        # Points and lines also state their number of nodes.
        position += 2 if nodes[position] <= 2 else 1
        if not blocks or blocks[-1][0] != name:
            blocks.append((name, []))
        blocks[-1][1].append(nodes[position : position + count])
        position += count
    return [(name, np.array(rows)) for name, rows in blocks]
