"""CGNS, through VTK's reader.

A zone's FlowSolutionPointers say which solution is that of each time. Without them the reader
gives one and the same for all, so it is handed a copy of the file that has them.
"""

import shutil
import tempfile
import weakref
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.numbering import find_numbering
from ddvms_jax.formats.arrays.hdf5 import is_hdf5
from ddvms_jax.formats.arrays.packing import text
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.vtk.databases import open_database, steps_of
from ddvms_jax.storage.files import check_free_space

_NAME_LENGTH = 32


def read(path: Path, options: ReadOptions) -> Contents:
    lacking: dict[str, list[str]] = {}
    timed, copy = True, None
    if is_hdf5(path):
        with h5py.File(path, "r") as file:
            lacking, timed = _lacking_pointers(file, path)
    if lacking:
        say(
            f"{path} has no FlowSolutionPointers. Its solutions were taken in the order of their "
            "numbers."
        )
        copy = _with_pointers(path, lacking)
    reader = open_database(copy or path, "IOCGNSReader", "vtkCGNSReader", "CGNS")
    reader.EnableAllPointArrays()
    reader.EnableAllCellArrays()
    if copy is not None:
        weakref.finalize(reader, shutil.rmtree, copy.parent, ignore_errors=True)
    contents = steps_of(reader, path, "CGNS")
    arrays = contents.arrays.values()
    if not is_hdf5(path) and all(
        x.shape[0] > 1 and np.array_equal(x.step(0), x.step(x.shape[0] - 1)) for x in arrays
    ):
        say(
            f"{path} gives the same fields at its first and last time. It may lack "
            "FlowSolutionPointers."
        )
    if timed:
        return contents
    return replace(contents, about={k: replace(x, times=None) for k, x in contents.about.items()})


def _children(node: h5py.Group, label: str) -> dict[str, h5py.Group]:
    groups = ((name, node.get(name)) for name in node)
    return {
        k: x for k, x in groups if isinstance(x, h5py.Group) and text(x.attrs.get("label")) == label
    }


def _lacking_pointers(file: h5py.File, path: Path) -> tuple[dict[str, list[str]], bool]:
    """The solutions of each such zone, in order, and whether the file has times."""
    lacking, timed = {}, True
    for base in _children(file, "CGNSBase_t").values():
        clocks = [
            x["TimeValues/ data"]
            for x in _children(base, "BaseIterativeData_t").values()
            if "TimeValues" in x
        ]
        timed = timed and bool(clocks)
        for zone in _children(base, "Zone_t").values():
            if any(
                "Pointers" in name and "FlowSolution" in name
                for x in _children(zone, "ZoneIterativeData_t").values()
                for name in x
            ):
                continue
            alike = defaultdict(list)
            for name, solution in _children(zone, "FlowSolution_t").items():
                arrays = _children(solution, "DataArray_t")
                alike[
                    frozenset((k, x[" data"].shape) for k, x in arrays.items() if " data" in x)
                ].append(name)
            series = [names for names in alike.values() if len(names) > 1]
            count = clocks[0].size if clocks else max(map(len, series), default=1)
            if not alike or (count == 1 and not series):
                continue
            found = (
                find_numbering(series[0]) if len(series) == 1 and len(series[0]) == count else None
            )
            if found is None:
                raise InputError(
                    f"{path} has {count} time(s) and {sum(map(len, alike.values()))} solution(s) "
                    "in "
                    f"{zone.name}, but no FlowSolutionPointers to match them. Add those."
                )
            lacking[zone.name] = [series[0][index] for index in found.order]
    return lacking, timed


def _with_pointers(path: Path, solutions: dict[str, list[str]]) -> Path:
    check_free_space(path.stat().st_size, Path(tempfile.gettempdir(), f"a copy of {path.name}"))
    copy = Path(shutil.copyfile(path, Path(tempfile.mkdtemp(), path.name)))
    with h5py.File(copy, "r+") as file:
        for key, names in solutions.items():
            zone, count = file[key], np.array([len(names)], "i4")
            table = np.array([list(x.encode().ljust(_NAME_LENGTH)) for x in names], "i1")
            iterative = next(iter(_children(zone, "ZoneIterativeData_t").values()), None)
            iterative = (
                _node(zone, "ZoneIterativeData", "ZoneIterativeData_t")
                if iterative is None
                else iterative
            )
            _node(iterative, "FlowSolutionPointers", "DataArray_t", table, "C1")
            clock = next(iter(_children(zone.parent, "BaseIterativeData_t").values()), None)
            clock = (
                _node(zone.parent, "Steps", "BaseIterativeData_t", count, "I4")
                if clock is None
                else clock
            )
            if "TimeValues" not in clock:
                _node(clock, "TimeValues", "DataArray_t", np.arange(len(names), dtype=float), "R8")
    return copy


def _node(
    parent: h5py.Group, name: str, label: str, data: np.ndarray | None = None, kind: str = "MT"
) -> h5py.Group:
    group = parent.create_group(name, track_order=True)
    for key, value, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        group.attrs.create(key, value.encode(), dtype=f"S{size}")
    group.attrs["flags"] = np.array([1], "i4")
    if data is not None:
        group[" data"] = data
    return group
