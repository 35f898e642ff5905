"""The geometry of a mesh's cells: their faces, and their sizes."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError

Rows = Int[np.ndarray, "cells _"]

_FACES = {
    "tetra": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}
#: The corners that lie next to the first, and the order of all in a mirror image.
_MIRRORED = {
    "tetra": ([1, 2, 3], [0, 2, 1, 3]),
    "wedge": ([2, 1, 3], [0, 2, 1, 3, 5, 4]),
    "pyramid": ([1, 3, 4], [0, 3, 2, 1, 4]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}
_OUTLINES = {"triangle": 3, "quad": 4, "polygon": None}
_DIMENSIONS = {"vertex": 0, "line": 1, "triangle_strip": 2, "polyhedron": 3}
_DIMENSIONS |= dict.fromkeys(_OUTLINES, 2) | dict.fromkeys(_FACES, 3)


def shape_of(kind: str) -> str:
    """A cell of higher order lists its corners first, and has the shape that they give."""
    shape = re.sub(r"VTK_(LAGRANGE|BEZIER)_|\d+$|(?<=TETRA)HEDRON|RILATERAL", "", kind).lower()
    shape = shape.replace("curve", "line")
    if shape not in _DIMENSIONS:
        raise InputError(f"The size of a {kind} cell is unknown. Give the weights yourself.")
    return shape


def dimension(mesh: Mesh) -> int:
    return max(
        (_DIMENSIONS[shape_of(kind)] for kind in {kind for kind, _ in mesh.cells}), default=0
    )


def faces(kind: str, rows: Rows) -> Iterator[tuple[Int[np.ndarray, " cells"], Rows]]:
    """Polygons of one length, and which rows they belong to. A flat cell is its own face."""
    shape, every = shape_of(kind), np.arange(len(rows))
    if shape in _OUTLINES:
        yield every, rows[:, : _OUTLINES[shape]]
    elif shape == "triangle_strip":
        yield from ((every, rows[:, k : k + 3]) for k in range(rows.shape[1] - 2))
    elif shape == "polyhedron":
        at = np.ones(len(rows), int)
        for number in range(rows[:, 0].max()):
            live = every[rows[:, 0] > number]
            lengths = rows[live, at[live]]
            for length in np.unique(lengths):
                of_length = live[lengths == length]
                yield (
                    of_length,
                    rows[of_length[:, None], at[of_length, None] + 1 + np.arange(length)],
                )
            at[live] += 1 + lengths
    else:
        yield from ((every, rows[:, face]) for face in _FACES.get(shape, []))


def cell_sizes(mesh: Mesh) -> Float[np.ndarray, " cells"]:
    """Lengths, areas or volumes. Cells of a lower dimension, such as a boundary's, get zero."""
    points = in_three_dimensions(mesh)
    sizes, highest = np.zeros(mesh.cell_count), dimension(mesh)
    for kind, rows, positions in mesh.by_kind():
        if highest == 0 or _DIMENSIONS[shape_of(kind)] < highest:
            continue
        if highest == 1:
            sizes[positions] = np.linalg.norm(points[rows[:, 1]] - points[rows[:, 0]], axis=1)
        centres = _centres(points, kind, rows) if highest == 3 else None
        for owners, polygons in faces(kind, rows):
            middle = points[polygons].mean(axis=1)
            spokes = points[polygons] - middle[:, None]
            area = np.cross(spokes, np.roll(spokes, -1, axis=1)).sum(axis=1) / 2
            if centres is None:
                sizes[positions[owners]] += np.linalg.norm(area, axis=1)
            else:
                sizes[positions[owners]] += (
                    np.abs(np.sum(area * (middle - centres[owners]), axis=1)) / 3
                )
    return sizes


def point_sizes(mesh: Mesh) -> Float[np.ndarray, " points"]:
    """Lumped masses: each cell's size, shared equally among its points."""
    sizes, lumped = cell_sizes(mesh), np.zeros(len(mesh.points))
    for kind, rows, positions in mesh.by_kind():
        parts = list(faces(kind, rows)) if kind == "polyhedron" else [(np.arange(len(rows)), rows)]
        counts = sum(
            np.bincount(owners, minlength=len(rows)) * ids.shape[1] for owners, ids in parts
        )
        for owners, ids in parts:
            np.add.at(lumped, ids, (sizes[positions] / counts)[owners, None])
    return lumped


def cell_centres(mesh: Mesh) -> Float[np.ndarray, "cells 3"]:
    """The mean of each cell's points, which is enough to tell cells apart."""
    points, centres = in_three_dimensions(mesh), np.zeros((mesh.cell_count, 3))
    for kind, rows, positions in mesh.by_kind():
        plain = kind != "polyhedron"
        centres[positions] = points[rows].mean(axis=1) if plain else _centres(points, kind, rows)
    return centres


def right_handed(mesh: Mesh) -> Mesh:
    """A solid cell whose corners go round the wrong way would have a negative volume."""
    points, cells = in_three_dimensions(mesh), []
    for kind, block in mesh.cells:
        rows = np.asarray(block)
        if kind in _MIRRORED:
            edges, mirrored = _MIRRORED[kind]
            inverted = np.linalg.det(points[rows[:, edges]] - points[rows[:, :1]]) < 0
            rows = np.where(inverted[:, None], rows[:, mirrored], rows)
        cells.append((kind, rows))
    return replace(mesh, cells=cells)


def in_three_dimensions(mesh: Mesh) -> Float[np.ndarray, "points 3"]:
    return np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))


def _centres(points: np.ndarray, kind: str, rows: Rows) -> Float[np.ndarray, "cells 3"]:
    sums, counts = np.zeros((len(rows), 3)), np.zeros((len(rows), 1))
    for owners, polygons in faces(kind, rows):
        sums[owners] += points[polygons].mean(axis=1)
        counts[owners] += 1
    return sums / counts
