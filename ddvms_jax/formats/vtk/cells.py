"""Cells in VTK's flat layout, and their translation to and from a `Mesh`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from jaxtyping import Int

from ddvms_jax.data.mesh import Mesh

POLYHEDRON = 42
#: VTK's kinds whose points a mesh holds in another order: its name there, and that order.
_REORDERED = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_REORDERED[13] = ("wedge", [0, 2, 1, 3, 5, 4])


@cache
def _names() -> dict[int, str]:
    from meshio._vtk_common import vtk_to_meshio_type

    return dict(vtk_to_meshio_type) | {2: "vertex", 4: "line", 6: "triangle_strip"}


def vtk_type(kind: str, width: int) -> int | None:
    several = {"vertex": (1, 2), "line": (2, 4)}
    if kind in several and width > several[kind][0]:
        return several[kind][1]
    return next((code for code, name in _names().items() if name == kind), None)


def in_vtk_order(kind: str, rows: np.ndarray) -> np.ndarray:
    """And back again."""
    return rows[:, _REORDERED[13][1]] if kind == "wedge" else rows


@dataclass(frozen=True, eq=False)
class VtkCells:
    """Each cell's type and length, and all their points. A polyhedron has its stream of faces."""

    types: Int[np.ndarray, " cells"]
    lengths: Int[np.ndarray, " cells"]
    corners: Int[np.ndarray, " corners"]

    @classmethod
    def joined(cls, parts: Sequence["VtkCells"]) -> Self:
        return cls(
            *(
                np.concatenate(arrays)
                for arrays in zip(*(vars(x).values() for x in parts), strict=True)
            )
        )

    def taken(self, order: np.ndarray) -> "VtkCells":
        lengths, starts = self.lengths[order], (np.cumsum(self.lengths) - self.lengths)[order]
        shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return VtkCells(self.types[order], lengths, self.corners[np.arange(len(shifts)) + shifts])

    def mesh(self, points: np.ndarray) -> Mesh:
        """A block for each stretch of like cells, so that the cells keep their order."""
        firsts = np.flatnonzero(np.diff(self.types, prepend=-1) | np.diff(self.lengths, prepend=-1))
        edges = np.concatenate([[0], np.cumsum(self.lengths)])[[*firsts, len(self.types)]].tolist()
        blocks = []
        for first, start, stop in zip(firsts.tolist(), edges, edges[1:], strict=False):
            code, rows = int(self.types[first]), self.corners[start:stop]
            rows = rows.reshape(-1, max(self.lengths[first], 1))
            name, order = _REORDERED.get(code, (_names().get(code, f"VTK type {code}"), None))
            blocks.append((name, rows if order is None else rows[:, order]))
        return Mesh(points, blocks)
