"""Run one of VTK's own readers, and turn what it gives into a step. No display is needed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.formats.align.steps import Step, cell_names, placed
from ddvms_jax.formats.vtk.cells import POLYHEDRON, VtkCells

_TIME_NAMES = ("TimeValue", "TIME", "time", "Time")
#: Arrays that readers and partitioners add.
_BOOKKEEPING = re.compile(r"vtk[A-Z]\w*|ObjectId|(Global|Pedigree)(Node|Element)Id|cellID|patchID")
#: Beyond this many cells, the corners alone would take over a gigabyte.
_MOST_CELLS = 2 * 10**7


def vtk(module: str) -> Any:
    return import_module(f"vtkmodules.vtk{module}")


@contextmanager
def raise_vtk_errors() -> Iterator[None]:
    """VTK prints its errors and carries on. Here they raise, and nothing is printed."""
    core = vtk("CommonCore")
    window, before = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    for report in re.split(r"\n\s*\n", window.GetOutput()):
        if report.lstrip().startswith("ERROR") or "Error reading" in report:
            raise ValueError(
                re.sub(r"^\w+ ?\(0x\w+\): ", "", " ".join(report.strip().splitlines()[1:]))
            )


def time_steps(reader: Any) -> np.ndarray | None:
    with raise_vtk_errors():
        reader.UpdateInformation()
    key = vtk("CommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    information = reader.GetOutputInformation(0)
    return np.array(information.Get(key), float) if information.Has(key) else None


def output(reader: Any, time: float | None = None) -> Any:
    with raise_vtk_errors():
        reader.Update() if time is None else reader.UpdateTimeStep(time)
    return reader.GetOutputDataObject(0)


def as_step(outputs: Sequence[Any], order: np.ndarray | None = None) -> Step:
    """The blocks of the highest dimension, as one mesh. `order` rearranges their cells."""
    blocks = [_without_ghosts(block) for data in outputs for block in _leaves(data)]
    if not blocks:
        raise ValueError("it holds no points")
    if len(blocks) > 1:
        dimensions = [
            block.GetCell(0).GetCellDimension() if block.GetNumberOfCells() else 0
            for block in blocks
        ]
        blocks = [
            block
            for block, dimension in zip(blocks, dimensions, strict=True)
            if dimension == max(dimensions)
        ]
    points = [_points(block) for block in blocks]
    # The element blocks of a database share its nodes.
    shared = all(np.array_equal(points[0], other) for other in points[1:])
    on_points = _fields([block.GetPointData() for block in (blocks[:1] if shared else blocks)])
    # A filter that samples a field marks the points that lay outside it.
    valid = [
        block.GetPointData().GetArray("vtkValidPointMask")
        for block in blocks[: 1 if shared else None]
    ]
    if None not in valid and not (inside := np.concatenate(list(map(_array, valid))) > 0).all():
        on_points = {name: np.where(inside, x.T, np.nan).T for name, x in on_points.items()}
    on_cells = _fields([block.GetCellData() for block in blocks])
    if order is not None:
        on_cells = {name: values[order] for name, values in on_cells.items()}
    fields, about = placed(on_points, on_cells)
    notes = [data.GetFieldData() for data in (*outputs, *blocks)]
    stamps = [x.GetTuple1(0) for note in notes for k in _TIME_NAMES if (x := note.GetArray(k))]
    firsts = np.cumsum([0, *(0 if shared else len(part) for part in points)])
    joined = points[0] if shared else np.vstack(points)
    copies = [_shallow(block) for block in blocks]
    return Step(
        fields,
        partial(_mesh, copies, firsts, joined, order),
        joined,
        next(iter(stamps), None),
        about,
        cell_names(on_points, on_cells),
        partial(_connectivity, copies),
    )


def append_pieces(pieces: Sequence[Any]) -> Any:
    """Those of one parallel file, as one grid."""
    joiner = vtk("FiltersCore").vtkAppendFilter()
    for piece in pieces:
        joiner.AddInputData(piece)
    grid = output(joiner)
    grid.GetFieldData().PassData(pieces[0].GetFieldData())
    return grid


def _connectivity(blocks: Sequence[Any]) -> np.ndarray:
    lists = (
        x.GetCells() if x.IsA("vtkUnstructuredGrid") else x.GetPolys()
        for x in blocks
        if x.IsA("vtkUnstructuredGrid") or x.IsA("vtkPolyData")
    )
    return np.concatenate([[], *(_array(x.GetConnectivityArray()) for x in lists if x)])


def _array(array: Any) -> np.ndarray:
    return np.array(import_module("vtkmodules.util.numpy_support").vtk_to_numpy(array))


def _shallow(block: Any) -> Any:
    """A reader fills its output again for the next time."""
    copy = block.NewInstance()
    copy.CopyStructure(block)
    return copy


def _leaves(data: Any) -> Iterator[Any]:
    if data is not None and data.IsA("vtkCompositeDataSet"):
        iterator = data.NewIterator()
        iterator.InitTraversal()
        while not iterator.IsDoneWithTraversal():
            yield from _leaves(iterator.GetCurrentDataObject())
            iterator.GoToNextItem()
    elif data is not None and data.IsA("vtkDataSet") and data.GetNumberOfPoints():
        yield data


def _as_unstructured(block: Any) -> Any:
    if block.IsA("vtkUnstructuredGrid"):
        return block
    converter = vtk("FiltersCore").vtkAppendFilter()
    converter.AddInputData(block)
    return output(converter)


def _without_ghosts(block: Any) -> Any:
    """A piece may repeat its neighbours' cells."""
    ghosts = block.GetCellData().GetArray("vtkGhostType")
    if ghosts is None or not np.any(_array(ghosts) & 1):
        return block
    copy = vtk("CommonDataModel").vtkUnstructuredGrid()
    copy.DeepCopy(_as_unstructured(block))
    copy.RemoveGhostCells()
    return copy


def _points(block: Any) -> np.ndarray:
    """A regular grid stands for its points by its bounds, until a mesh is wanted."""
    if block.IsA("vtkPointSet"):
        return _array(block.GetPoints().GetData())
    if block.IsA("vtkRectilinearGrid"):
        axes = (_array(getattr(block, f"Get{axis}Coordinates")()) for axis in "ZYX")
        return np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    return np.reshape(block.GetBounds(), (3, 2)).T


def _fields(places: Sequence[Any]) -> dict[str, np.ndarray]:
    first = places[0]
    names = [first.GetArrayName(index) for index in range(first.GetNumberOfArrays())]
    found = {
        name: [x.GetArray(name) for x in places]
        for name in names
        if name and not _BOOKKEEPING.fullmatch(name)
    }
    whole = {name: arrays for name, arrays in found.items() if all(x is not None for x in arrays)}
    return {name: np.concatenate([_array(x) for x in arrays]) for name, arrays in whole.items()}


def _mesh(
    blocks: Sequence[Any], firsts: np.ndarray, points: np.ndarray, order: np.ndarray | None
) -> Mesh | None:
    if sum(block.GetNumberOfCells() for block in blocks) > _MOST_CELLS:
        return None
    grids = [_as_unstructured(block) for block in blocks]
    if not all(block.IsA("vtkPointSet") for block in blocks):
        parts = [_points(grid) for grid in grids]
        points, firsts = np.vstack(parts), np.cumsum([0, *map(len, parts)])
    cells = VtkCells.joined(
        [_cells(grid, int(first)) for grid, first in zip(grids, firsts, strict=False)]
    )
    return (cells if order is None else cells.taken(order)).mesh(points.astype(float))


def _cells(grid: Any, first: int) -> VtkCells:
    count = grid.GetNumberOfCells()
    if count == 0:
        return VtkCells(*np.empty((3, 0), int))
    types = np.fromiter(map(grid.GetCellType, range(count)), int, count)
    lengths = np.diff(_array(grid.GetCells().GetOffsetsArray())).astype(int)
    cells = VtkCells(
        types, lengths, _array(grid.GetCells().GetConnectivityArray()).astype(int) + first
    )
    if not len(odd := np.flatnonzero(types == POLYHEDRON)):
        return cells
    streams, ids = [], vtk("CommonCore").vtkIdList()
    for index in odd.tolist():
        grid.GetFaceStream(index, ids)
        stream, at = np.fromiter(map(ids.GetId, range(ids.GetNumberOfIds())), int), 1
        while at < len(stream):
            stream[at + 1 : at + 1 + stream[at]] += first
            at += 1 + stream[at]
        streams.append(stream)
    faces = VtkCells(
        types[odd], np.array([len(stream) for stream in streams]), np.concatenate(streams)
    )
    positions = np.arange(count)
    positions[odd] = count + np.arange(len(odd))
    return VtkCells.joined([cells, faces]).taken(positions)
