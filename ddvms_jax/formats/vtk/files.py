"""VTK files with one snapshot each: as a series, or listed in a .pvd or .series index."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align.steps import Step, stepwise
from ddvms_jax.formats.contents import INSTALL, Contents, ReadOptions, library
from ddvms_jax.formats.vtk import library as vtk_library
from ddvms_jax.formats.vtk import with_meshio as vtk_meshio
from ddvms_jax.storage.files import reading

_KINDS = {"vtu": "UnstructuredGrid", "vtp": "PolyData", "vts": "StructuredGrid"}
_KINDS |= {"vtr": "RectilinearGrid", "vti": "ImageData"}
_READERS = {
    f".{p}{key}": f"vtkXML{p.upper()}{kind}Reader"
    for key, kind in _KINDS.items()
    for p in ("", "p")
}
_READERS |= {
    ".vtm": "vtkXMLMultiBlockDataReader",
    ".vtpc": "vtkXMLPartitionedDataSetCollectionReader",
}
_READERS |= {".vtpd": "vtkXMLPartitionedDataSetReader"}

SUFFIXES = (*_READERS, ".vtk")
#: These only list the files that hold their pieces.
GATHERING = tuple(suffix for suffix in _READERS if suffix[1:] not in _KINDS)

_HEAD = 2**16
_COUNTS = re.compile(
    rb'NumberOf(?:Points|Cells)="\s*(\d+)|\n(?:POINTS|CELLS|POINT_DATA|CELL_DATA) +(\d+)'
)


def read_one(path: Path, options: ReadOptions) -> Contents:
    if options.last_only:
        return read_series([[path.absolute()]])
    raise InputError(
        f"{path} is a single snapshot. Give the .pvd file, the folder, or a pattern like 'u_*.vtu'."
    )


def read_collection(path: Path, options: ReadOptions) -> Contents:
    entries = ElementTree.parse(path).findall(".//DataSet")
    if not entries:
        raise ValueError("it lists no data sets")
    parts: list[dict[Any, Path]] = []
    times: list[float] = []
    timed = all("timestep" in entry.attrib for entry in entries)
    several = len({_part(entry) for entry in entries}) > 1
    for entry in (
        sorted(entries, key=lambda x: float(x.attrib["timestep"])) if several and timed else entries
    ):
        time = float(entry.get("timestep", len(times)))
        if not (several and times and time == times[-1]):
            times.append(time)
            parts.append({})
        parts[-1][_part(entry)] = path.absolute().parent / entry.attrib["file"].replace("\\", "/")
    if (
        several
        and all(len(pieces) == 1 for pieces in parts)
        and len({key for pieces in parts for key in pieces}) < len(parts)
    ):
        raise InputError(f"{path} has other parts at each time. List one of them.")
    groups = [[pieces[key] for key in sorted(pieces)] for pieces in parts]
    return read_series(groups, np.array(times) if timed else None)


def _part(entry: ElementTree.Element) -> tuple[int, str]:
    return int(entry.get("part") or 0), entry.get("group", "")


def read_index(path: Path, options: ReadOptions) -> Contents:
    entries = json.loads(path.read_text(encoding="utf-8-sig"))["files"]
    groups = [[path.absolute().parent / entry["name"]] for entry in entries]
    return read_series(groups, np.array([entry["time"] for entry in entries], float))


def read_series(groups: Sequence[Sequence[Path]], times: np.ndarray | None = None) -> Contents:
    """Each group holds the parts of one snapshot."""
    first = _read(groups[0])
    parallel = groups[0][0].suffix.lower() == ".pvtu"
    if times is None and (start := _time_of(groups[0][0]) if parallel else first.time) is not None:
        times = np.array([start, *(_time_of(group[0]) for group in groups[1:])], float)
    labels = [str(group[0]) for group in groups]
    contents = stepwise(lambda index: _read(groups[index]) if index else first, labels, times)
    files = tuple(file for group in groups for path in group for file in _with_pieces(path))
    return replace(
        contents, files=files, kind=f"{len(groups):,} steps of VTK ({groups[0][0].suffix})"
    )


def _read(paths: Sequence[Path]) -> Step:
    for path in paths:
        with reading(path, "VTK"):
            for piece in _with_pieces(path):
                _check_declared_size(piece)
    with reading(paths[0], "VTK"):
        if library("vtkmodules.vtkIOXML") is not None:
            return vtk_library.as_step([_output(path) for path in paths])
        if len(paths) > 1:
            raise InputError(f"{paths[0]} is one of several parts of a snapshot. {INSTALL}")
        return vtk_meshio.read_step(paths[0])


def _output(path: Path) -> Any:
    """The pieces say themselves what they hold. FEniCS's index misstates that."""
    if path.suffix.lower() != ".pvtu":
        return vtk_library.output(_reader(path))
    if not (pieces := list(_with_pieces(path))[1:]):
        raise ValueError("it lists no pieces")
    return vtk_library.append_pieces([vtk_library.output(_reader(piece)) for piece in pieces])


def _reader(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a VTK file. Use one of: {' '.join(SUFFIXES)}.")
    if suffix == ".vtk":
        reader = vtk_library.vtk("IOLegacy").vtkGenericDataObjectReader()
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    else:
        reader = getattr(vtk_library.vtk("IOXML"), _READERS[suffix])()
    reader.SetFileName(str(path))
    return reader


def _time_of(path: Path) -> float | None:
    """From the start of the file where that is possible, so that it is not parsed twice."""
    with reading(path, "VTK"), path.open("rb") as file:
        head = file.read(_HEAD)
        stamp = rb"(?:TimeValue|TIME|time|Time)"
        if found := re.search(rb'Name="%b"[^>]*format="ascii"[^>]*>\s*([-+\d.eE]+)' % stamp, head):
            return float(found[1])
        if found := re.search(rb"\n%b 1 1 (float|double)\r?\n(.{32})" % stamp, head, re.S):
            kind = ">f4" if found[1] == b"float" else ">f8"
            binary = re.search(rb"\nBINARY\s", head[:400])
            return float(np.frombuffer(found[2], kind, 1)[0] if binary else found[2].split()[0])
        can_peek = path.suffix.lower() in _READERS and library("vtkmodules.vtkIOXML")
        with suppress(ValueError):
            if can_peek and (steps := vtk_library.time_steps(_reader(path))) is not None:
                return float(steps[0])
    return _read([path]).time


def _with_pieces(path: Path) -> Iterator[Path]:
    yield path
    if path.suffix.lower() in GATHERING and path.is_file():
        for name in re.findall(
            r'\b(?:Source|file)=["\']([^"\']+)', path.read_text(errors="replace")
        ):
            if (piece := path.parent / name).resolve() != path.resolve():
                yield from _with_pieces(piece)


def _check_declared_size(path: Path) -> None:
    check_size((path.stat().st_size // 2,), f"Parsing {path}")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    counts = [int(xml or legacy) for xml, legacy in _COUNTS.findall(head)]
    for extent in re.findall(rb'WholeExtent="([-\d\s]+)"', head):
        counts.append(math.prod((np.diff(np.array(extent.split(), int))[::2] + 1).tolist()))
    check_size((max(counts, default=0), 3), f"The mesh of {path}")
