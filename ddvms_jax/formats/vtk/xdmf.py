"""XDMF time series. meshio reads only the layout that it writes: no hyperslabs, no XInclude."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align.clock import SourceClock
from ddvms_jax.formats.align.steps import LazyFields, Step, cell_names, name_apart, stepwise
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.formats.vtk.cells import in_vtk_order
from ddvms_jax.storage.files import read_array, reading

#: meshio's name for a cell: XDMF's name, its code in mixed topologies, and its number of nodes if
#: that is fixed.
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
    "polygon": ("Polygon", 3, 0),
    "polyhedron": ("Polyhedron", 16, 0),
}
_SIMPLEST = (("CG", "1"), ("Q", "1"), ("DG", "0"), ("DQ", "0"))


def read(path: Path, options: ReadOptions) -> Contents:
    path = path.resolve()
    check_size((path.stat().st_size,), f"Parsing {path}", "Keep the heavy data in HDF5")
    root = ElementTree.parse(path).getroot()
    moments: dict[float, list[Element]] = defaultdict(list)
    for series in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        grids = series.findall("Grid")
        times = _times(series, grids, path)
        for row in SourceClock(str(path)).rows_in_order(np.array(times)).tolist():
            if grids[row].find("Grid") is not None:
                raise InputError(f"{path} has several blocks for each time. Merge them first.")
            if row and times[row] == times[row - 1] and grids[row - 1] in moments[times[row]]:
                raise InputError(f"The times of {path} must increase, but {times[row]:g} repeats.")
            moments[times[row]].append(grids[row])
    if not moments and (stamp := root.find(".//Grid/Time")) is not None:
        moments[float(stamp.get("Value", 0))] = root.findall(".//Grid[Attribute]")[:1]
    if not moments and options.last_only:
        if len(grids := root.findall(".//Grid[Attribute]")) > 1:
            raise InputError(f"{path} has several blocks and no times. Merge them first.")
        moments[0.0] = grids
    times, mesh = sorted(moments), cache(partial(_mesh, root, path))
    first_unknowns = cache(partial(_unknowns_by_cell, path=path))
    named = [_name_attributes(moments[time]) for time in times]
    present = defaultdict(list)
    for index, (attributes, *_) in enumerate(named):
        for name in attributes:
            present[name].append(index)
    if not present:
        raise ValueError("it has no temporal collection with fields on nodes or cells")

    def load(index: int) -> Step:
        grid, (attributes, about, on_cells) = moments[times[index]][0], named[index]
        grid_mesh = (
            mesh if grid.find("Geometry") is None else cache(partial(_mesh, grid, path, root))
        )

        def field(name: str) -> np.ndarray:
            attribute = attributes[name]
            with reading(path, "XDMF"):
                if attribute.get("ItemType") != "FiniteElementFunction":
                    values = _values(attribute[0], path)
                elif (found := _on_the_mesh(attribute, path, grid_mesh())) is not None:
                    values = found
                else:
                    values = _renumber(
                        attribute, path, first_unknowns(named[present[name][0]][0][name])
                    )
            plain = (
                [n for n in values.shape[1:] if n > 1]
                if attribute.get("AttributeType") == "Matrix"
                else values.shape[1:]
            )
            values = values.reshape(len(values), *plain)
            return values[..., 0] if values.ndim > 1 and values.shape[-1] == 1 else values

        def array(tag: str) -> np.ndarray | None:
            found = root.find(f".//{tag}") if (element := grid.find(tag)) is None else element
            with reading(path, "XDMF"):
                return _values(found[0], path) if found is not None and len(found) == 1 else None

        points = array("Geometry")
        points = (
            points
            if points is None or points.ndim == 2
            else points.reshape(-1, 3 - (_layout(root) == "XY"))
        )
        return Step(
            LazyFields(attributes, field),
            grid_mesh,
            points,
            None,
            about,
            on_cells,
            partial(array, "Topology"),
        )

    contents = stepwise(
        load, [f"{path} at t = {time:g}" for time in times], np.array(times), present
    )
    heavy = (item.text or "" for item in root.iter("DataItem") if item.get("Format") == "HDF")
    names = {text.partition("|")[0].strip().rpartition(":")[0] for text in heavy}
    return replace(contents, files=tuple(path.parent / name for name in names))


def _name_attributes(
    grids: list[Element],
) -> tuple[dict[str, Element], dict[str, About], frozenset[str]]:
    attributes = [attribute for grid in grids for attribute in grid.iterfind("Attribute")]
    on_cells = {
        x.attrib["Name"]: x
        for x in attributes
        if x.get("Center") == "Cell" or x.get("ElementDegree") == "0"
    }
    others = (x for x in attributes if x.get("Center", "Node") == "Node" or x.get("ElementFamily"))
    on_points = {x.attrib["Name"]: x for x in others if x not in on_cells.values()}
    return *name_apart(on_points, on_cells), cell_names(on_points, on_cells)


def _on_the_mesh(attribute: Element, path: Path, mesh: Mesh | None) -> np.ndarray | None:
    """FEniCS lists each cell's unknowns, then their values. The simplest elements fit the mesh."""
    element = (attribute.get("ElementFamily"), attribute.get("ElementDegree"))
    if mesh is None or len(mesh.cells) != 1 or element not in _SIMPLEST:
        return None
    unknowns, values = (_values(item, path).ravel() for item in attribute[:2])
    corners = mesh.cells[0][1]
    if element[1] == "0":
        return values[unknowns.astype(int)].reshape(len(corners), -1)
    if mesh.cells[0][0] in ("quad", "hexahedron"):
        # Its unknowns are in tensor order, and the cell's corners go round.
        corners = corners[:, [0, 1, 3, 2, 4, 5, 7, 6][: corners.shape[1]]]
    by_cell = unknowns.astype(int).reshape(len(corners), -1, corners.shape[1]).swapaxes(1, 2)
    at_points = np.zeros((len(mesh.points), by_cell.shape[2]), int)
    at_points[corners] = by_cell
    return values[at_points] if np.array_equal(at_points[corners], by_cell) else None


def _unknowns_by_cell(attribute: Element, path: Path) -> np.ndarray | None:
    """With the cells in the order of their own numbers, which no partition changes."""
    if len(attribute) < 4:
        return None
    unknowns, cells = (_values(attribute[k], path).ravel().astype(int) for k in (0, 3))
    return unknowns.reshape(len(cells), -1)[np.argsort(cells)]


def _renumber(attribute: Element, path: Path, first: np.ndarray | None) -> np.ndarray:
    """Any other element, with its unknowns numbered as in the first checkpoint."""
    values, numbers = _values(attribute[1], path).ravel(), _unknowns_by_cell(attribute, path)
    if first is None or numbers is None or numbers.shape != first.shape:
        return values
    result = values.copy()
    result[first] = values[numbers]
    return result


def _layout(root: Element) -> str:
    geometry = root.find(".//Geometry")
    return "" if geometry is None else geometry.get("GeometryType", geometry.get("Type", "XYZ"))


def _times(series: Element, grids: list[Element], path: Path) -> list[float]:
    shared = series.find("Time")
    if shared is None:
        return [float(grid.findall("Time")[0].attrib["Value"]) for grid in grids]
    values = _values(shared[0], path).ravel()
    if shared.get("TimeType") == "HyperSlab":
        values = values[0] + values[1] * np.arange(len(grids))
    return values.tolist()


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


def _mesh(grid: Element, path: Path, root: Element | None = None) -> Mesh | None:
    """The first one within `grid`. None if it is not unstructured."""
    geometry, topology = grid.find(".//Geometry"), grid.find(".//Topology")
    topology = root.find(".//Topology") if topology is None and root is not None else topology
    if geometry is None or topology is None or len(geometry) != 1 or len(topology) != 1:
        return None
    layout = _layout(grid)
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    points = _values(geometry[0], path).reshape(-1, len(layout))
    nodes = _values(topology[0], path).astype(int).ravel()
    if kind == "mixed":
        cells = _mixed_cells(nodes)
        return Mesh(points, cells) if cells else None
    for name, (xdmf_name, _, count) in CELL_TYPES.items():
        if count and kind in (xdmf_name.lower(), re.sub(r"(...)\w*_", r"\1_", xdmf_name.lower())):
            return Mesh(points, [(name, in_vtk_order(name, nodes.reshape(-1, count)))])
    return None


def _mixed_cells(nodes: np.ndarray) -> list[tuple[str, np.ndarray]]:
    by_code = {code: (name, count) for name, (_, code, count) in CELL_TYPES.items()}
    blocks: list[tuple[str, list[np.ndarray]]] = []
    position = 0
    while position < len(nodes):
        if nodes[position] not in by_code:
            return []
        name, count = by_code[nodes[position]]
        # Points, lines and polygons also state their number of nodes.
        counted, position = nodes[position] <= 3, position + 1
        if counted:
            count, position = nodes[position], position + 1
        elif name == "polyhedron":
            count = 1
            for _ in range(nodes[position]):
                count += 1 + nodes[position + count]
        if not blocks or (blocks[-1][0], len(blocks[-1][1][0])) != (name, count):
            blocks.append((name, []))
        blocks[-1][1].append(nodes[position : position + count])
        position += count
    return [(name, in_vtk_order(name, np.array(rows))) for name, rows in blocks]
