"""Tecplot's text format. VTK's reader of it drops the times, and cannot share variables."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.columns import leading_positions, point_mesh
from ddvms_jax.formats.contents import About, Contents, ReadOptions, say
from ddvms_jax.formats.decoding import decoded, read_text
from ddvms_jax.formats.steps import Step, stepwise

_ZONE = re.compile(r"^\s*ZONE\b", re.I | re.M)
_NUMBERS = re.compile(r"^[ \t]*[-+.\d]", re.M)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_ELEMENTS = {
    "LINESEG": ("line", 2),
    "TRIANGLE": ("triangle", 3),
    "QUADRILATERAL": ("quad", 4),
    "TETRAHEDRON": ("tetra", 4),
    "BRICK": ("hexahedron", 8),
}


@dataclass(frozen=True, eq=False)
class _Zone:
    columns: list[np.ndarray]
    cells: tuple[str, np.ndarray] | None
    time: float | None


def claims(head: bytes) -> bool:
    text = decoded(head)
    return head.startswith(b"#!TDV") or bool(
        re.search(r"^\s*VARIABLES\s*=", text, re.I | re.M) and _ZONE.search(text)
    )


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        if file.read(5) == b"#!TDV":
            raise InputError(f"{path} is binary Tecplot. Write it as text (.dat), or as VTK.")
    head, *texts = _ZONE.split(re.sub(r"^\s*#.*", "", read_text(path), flags=re.M))
    listed = re.split(
        r"^\s*(?:DATASETAUX|FILETYPE|TITLE)",
        re.split(r"VARIABLES\s*=", head, flags=re.I)[1],
        flags=re.I | re.M,
    )[0]
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', listed)]
    zones: list[_Zone] = []
    for text in texts:
        zones.append(_zone(text, len(names), zones))
    moments = defaultdict(list)
    timed = all(zone.time is not None for zone in zones)
    alike = len({len(zone.columns[0]) for zone in zones}) == 1 and leading_positions(names) > 0
    alike = alike and np.array_equal(zones[0].columns[0], zones[-1].columns[0])
    for index, zone in enumerate(zones):
        moments[zone.time if timed else index * alike].append(zone)
    if not timed and len(moments) > 1:
        say(f"The zones of {path} have no SOLUTIONTIME, and each was taken for one snapshot.")
    steps, times = list(moments.values()), np.array(list(moments), float) if timed else None
    labels = [f"{path}, zone {zones.index(own[0]) + 1}" for own in steps]
    return stepwise(lambda index: _step(steps[index], names), labels, times)


def _zone(text: str, count: int, earlier: list[_Zone]) -> _Zone:
    start = found.start() if (found := _NUMBERS.search(text)) else len(text)
    given = {key.upper(): value.upper() for key, value in _SETTING.findall(text[:start])}
    body = re.split(r"^\s*(?:TEXT|GEOMETRY)\b", text[start:], flags=re.I | re.M)[0]
    values = _numbers(body)
    element = _ELEMENTS.get(given.get("ZONETYPE", given.get("ET", "")).removeprefix("FE"))
    if "POLY" in given.get("ZONETYPE", ""):
        raise InputError("Tecplot zones of polygons or polyhedra are not read. Write them as VTK.")
    if element is None:
        shape = (
            [int(given.get(key, 1)) for key in "KJI"] if "I" in given else [len(values) // count]
        )
        nodes, cells = math.prod(shape), math.prod(n - 1 for n in shape if n > 1)
    else:
        nodes, cells = (
            int(given.get("NODES", given.get("N", 0))),
            int(given.get("ELEMENTS", given.get("E", 0))),
        )
    check_size((max(nodes, cells), 8), "A Tecplot zone")
    shared = {
        k: int(zone or len(earlier)) - 1
        for ks, zone in _sets(given.get("VARSHARELIST", ""))
        for k in ks
    }
    centred = {
        k
        for ks, where in _sets(given.get("VARLOCATION", ""))
        if where.startswith("CELL")
        for k in ks
    }
    own = [k for k in range(count) if k not in shared]
    edges = np.cumsum([0, *(cells if k in centred else nodes for k in own)])
    reuse = given.get("CONNECTIVITYSHAREZONE")
    if len(values) != edges[-1] + (0 if element is None or reuse else cells * element[1]):
        raise ValueError(
            f"zone {len(earlier) + 1} has {len(values)} numbers, which its heading does not explain"
        )
    # Tecplot's own default is BLOCK, but files that state nothing have a point on each line.
    packing = given.get("DATAPACKING", given.get("F"))
    by_point = (
        "POINT" in packing
        if packing
        else len(_numbers(body.strip().partition("\n")[0])) == len(own)
    )
    data = values[: edges[-1]]
    parts = data.reshape(nodes, -1).T if by_point and own else np.split(data, edges[1:-1])
    columns = dict(zip(own, parts, strict=False)) | {
        k: earlier[z].columns[k] for k, z in shared.items()
    }
    if element is None:
        block = _structured([n for n in shape if n > 1])
    elif reuse:
        block = earlier[int(reuse) - 1].cells
    else:
        block = element[0], values[edges[-1] :].astype(int).reshape(cells, -1) - 1
    time = float(given["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in given else None
    return _Zone([columns[k] for k in range(count)], block, time)


def _numbers(text: str) -> np.ndarray:
    """3*0.5 stands for three such values."""
    words = text.replace(",", " ").replace("D", "E").replace("d", "e").split()
    if "*" not in text:
        return np.array(words, float)
    counts, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
    repeats = [int(count or 1) for count in counts]
    check_size((sum(repeats),), "A Tecplot zone")
    return np.repeat(np.array(values, float), repeats)


def _sets(setting: str) -> list[tuple[list[int], str]]:
    """([1-2,4]=X) as the variables from 0, and X."""
    found = []
    for members, value in re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\w+))?", setting):
        spans = [[int(end) for end in span.split("-")] for span in members.split(",")]
        found.append(([k for span in spans for k in range(span[0] - 1, span[-1])], value))
    return found


def _structured(shape: list[int]) -> tuple[str, np.ndarray] | None:
    if not shape:
        return None
    kind, corners = Mesh.grid(*(np.arange(n) for n in shape[-2:])).cells[0]
    if len(shape) < 3:
        return kind, corners
    layer = shape[1] * shape[2]
    bricks = np.hstack([corners, corners + layer]) + layer * np.arange(shape[0] - 1)[:, None, None]
    return "hexahedron", bricks.reshape(-1, 8)


def _step(zones: list[_Zone], names: list[str]) -> Step:
    fields = {
        name: np.concatenate([zone.columns[k] for zone in zones]) for k, name in enumerate(names)
    }
    positions = names[: min(leading_positions(names), 3)]
    if not positions or len(positions) == len(names):
        return Step(fields)
    points = np.column_stack([fields[name] for name in positions])
    firsts = np.cumsum([0, *(len(zone.columns[0]) for zone in zones)])
    cells = [
        (z.cells[0], z.cells[1] + first) for z, first in zip(zones, firsts, strict=False) if z.cells
    ]
    listed = len(positions) > 1 and all(kind == "line" for kind, _ in cells)
    mesh = point_mesh(points) if listed else Mesh(points, cells)
    return Step(fields, lambda: mesh, points, about=dict.fromkeys(positions, About(aside=True)))
