"""One zone of a Tecplot text file, in today's syntax or the older one."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align.columns import leading_positions

Block = tuple[str, np.ndarray]

_NUMBERS = re.compile(r"^[ \t]*(?:[-+.\d]|nan\b)", re.M | re.I)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_ELEMENTS = {
    "LINESEG": ("line", 2),
    "TRIANGLE": ("triangle", 3),
    "QUADRILATERAL": ("quad", 4),
    "TETRAHEDRON": ("tetra", 4),
    "BRICK": ("hexahedron", 8),
}


@dataclass(frozen=True, eq=False)
class Zone:
    """`centred` are the variables on its cells. A passive variable is NaN. Strand 0 is none."""

    number: int
    columns: dict[str, np.ndarray]
    centred: frozenset[str]
    nodes: int
    cells: Block | None
    time: float | None
    strand: int

    @classmethod
    def parse(cls, text: str, names: Sequence[str], earlier: Sequence["Zone"]) -> Self:
        start = found.start() if (found := _NUMBERS.search(text, text.find("\n"))) else len(text)
        settings = re.sub(r'AUXDATA\s+\S+\s*=\s*"[^"]*"', "", text[:start], flags=re.I)
        given = {key.upper(): value.upper().strip('"') for key, value in _SETTING.findall(settings)}
        if "POLY" in given.get("ZONETYPE", ""):
            raise InputError(
                "Tecplot zones of polygons or polyhedra are not read. Write them as VTK."
            )
        element = _ELEMENTS.get(given.get("ZONETYPE", given.get("ET", "")).removeprefix("FE"))
        shared, passive, centred, reuse = _find_borrowed(given, len(earlier))
        listed, values = (
            [k for k in range(len(names)) if k not in {*shared, *passive}],
            _numbers(text[start:]),
        )
        if element is None:
            shape = (
                [int(given.get(x, 1)) for x in "KJI"]
                if {*"IJK"} & {*given}
                else [len(values) // len(listed)]
            )
            nodes, cells = math.prod(shape), math.prod(n - 1 for n in shape if n > 1)
        else:
            nodes, cells = (
                int(given.get(key, given.get(key[0], 0))) for key in ("NODES", "ELEMENTS")
            )
        check_size((max(nodes, cells), 8), "A Tecplot zone")
        sizes = [cells if k in centred else nodes for k in range(len(names))]
        edges = np.cumsum([0, *(sizes[k] for k in listed)])
        if len(values) != edges[-1] + (0 if element is None or reuse else cells * element[1]):
            raise ValueError(
                f"zone {len(earlier) + 1} has {len(values)} numbers, which its heading does not "
                "explain"
            )
        # Tecplot's own default is BLOCK, but files that state nothing have a point on each line.
        packing, first_line = (
            given.get("DATAPACKING", given.get("F")),
            text[start:].strip().partition("\n")[0],
        )
        by_point = (
            "POINT" in packing
            if packing
            else not centred and len(_numbers(first_line)) == len(listed)
        )
        data = values[: edges[-1]]
        parts = data.reshape(nodes, -1).T if by_point and listed else np.split(data, edges[1:-1])
        columns = dict(zip(listed, parts, strict=False)) | {
            k: np.full(sizes[k], np.nan) for k in passive
        }
        columns |= {k: earlier[zone].columns[names[k]] for k, zone in shared.items()}
        if element is None:
            block = _structured_cells([n for n in shape if n > 1])
        elif reuse:
            block = earlier[reuse - 1].cells
        else:
            block = element[0], values[edges[-1] :].astype(int).reshape(cells, -1) - 1
        time = float(given["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in given else None
        return cls(
            len(earlier) + 1,
            {name: columns[k] for k, name in enumerate(names)},
            frozenset(names[k] for k in centred),
            nodes,
            block,
            time,
            int(given.get("STRANDID", 0)),
        )

    @property
    def positions(self) -> list[str]:
        """The variables that are coordinates, in an order that no file changes."""
        names = list(self.columns)
        leading = names[: leading_positions(names)] or [x for x in names if leading_positions([x])]
        axes = [name for name in leading if name.lower()[0] in "xyz"]
        return sorted(axes, key=str.lower)[:3] if len(axes) == len(leading) else leading[:3]

    def same_grid(self, other: "Zone") -> bool:
        if self.strand and other.strand:
            return self.strand == other.strand
        pairs = ((self.columns[name], other.columns.get(name, ())) for name in self.positions)
        return bool(self.positions) and all(np.array_equal(*pair) for pair in pairs)


def _find_borrowed(
    given: dict[str, str], before: int
) -> tuple[dict[int, int], set[int], set[int], int]:
    """The zone that each shared variable is from, the passive and the centred variables, and the
    zone, from 1, whose cells it has.
    """
    shared = {
        k: int(zone or before) - 1 for ks, zone in _sets(given.get("VARSHARELIST", "")) for k in ks
    }
    duplicated = re.findall(r"\w+", given.get("D", ""))
    shared |= {int(word) - 1: before - 1 for word in duplicated if word.isdigit()}
    passive = {k for ks, _ in _sets(given.get("PASSIVEVARLIST", "")) for k in ks}
    places = given.get("VARLOCATION", "")
    centred = {k for ks, where in _sets(places) if where.startswith("CELL") for k in ks}
    if "[" not in places:
        centred = {
            k for k, where in enumerate(re.findall(r"\w+", places)) if where.startswith("CELL")
        }
    reuse = int(given.get("CONNECTIVITYSHAREZONE", before if "FECONNECT" in duplicated else 0))
    return shared, passive, centred, reuse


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


def _structured_cells(shape: list[int]) -> tuple[str, np.ndarray] | None:
    if not shape:
        return None
    kind, corners = Mesh.grid(*(np.arange(n) for n in shape[-2:])).cells[0]
    # Tecplot's first index runs fastest, so the corners go round the other way.
    corners = corners[:, [0, 3, 2, 1]] if kind == "quad" else corners
    if len(shape) < 3:
        return kind, corners
    layer = shape[1] * shape[2]
    bricks = np.hstack([corners, corners + layer]) + layer * np.arange(shape[0] - 1)[:, None, None]
    return "hexahedron", bricks.reshape(-1, 8)
