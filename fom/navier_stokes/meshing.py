"""Graded triangle meshes from SciPy's Delaunay triangulation, and meshes from files."""

from collections.abc import Callable
from itertools import pairwise
from os import PathLike

import meshio
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import Delaunay
from skfem import MeshTri

Points = Float[np.ndarray, "_ 2"]
PlaneFunction = Callable[[Points], Float[np.ndarray, " _"]]

CHANNEL_LENGTH, CHANNEL_HEIGHT = 2.2, 0.41
CYLINDER_CENTRE, CYLINDER_RADIUS = np.array([0.2, 0.2]), 0.05
STEP_OUTLINE = np.array([[0, 1], [4, 1], [4, 0], [44, 0], [44, 9], [0, 9]], dtype=float)
MIN_TRIANGLES, MAX_TRIANGLES = 200, 500_000
_RELAXATION_SWEEPS = 80


def cylinder_mesh(triangles: int = 8500) -> MeshTri:
    """The channel with a cylinder. Each triangle brings about 12 velocity unknowns."""
    outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [CHANNEL_LENGTH, CHANNEL_HEIGHT]

    def to_cylinder(x: Points) -> np.ndarray:
        return np.linalg.norm(x - CYLINDER_CENTRE, axis=1) - CYLINDER_RADIUS

    def depth(x: Points) -> np.ndarray:
        return np.minimum(np.minimum(x, outline[2] - x).min(axis=1), to_cylinder(x))

    def grading(x: Points) -> np.ndarray:
        return np.minimum(1 + 28 * np.abs(to_cylinder(x)), 4 + 1.2 * x[:, 0])

    size = _size_for(triangles, grading, depth, outline)
    count = max(8, round(2 * np.pi * CYLINDER_RADIUS / size(np.array([[0.25, 0.2]]))[0]))
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    circle = CYLINDER_CENTRE + CYLINDER_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    return _fill(np.vstack([_along(outline, size), circle]), size, depth)


def step_mesh(triangles: int = 17_300) -> MeshTri:
    """The 44 x 9 channel with a unit step that ends at x = 4, refined along the lower wall."""

    def depth(x: Points) -> np.ndarray:
        offset = x - STEP_OUTLINE[1]
        to_step = np.linalg.norm(np.maximum(offset, 0), axis=1) + np.minimum(offset.max(axis=1), 0)
        return np.minimum(np.minimum(x, STEP_OUTLINE[4] - x).min(axis=1), to_step)

    def grading(x: Points) -> np.ndarray:
        lower = 1 + 0.015 * np.abs(x[:, 0] - 4) + 0.9 * np.maximum(x[:, 1] - 2, 0)
        return np.minimum(np.minimum(lower, 1.6 + 1.5 * np.abs(9 - x[:, 1])), 4)

    size = _size_for(triangles, grading, depth, STEP_OUTLINE)
    return _fill(_along(STEP_OUTLINE, size), size, depth)


def read_mesh(path: str | PathLike[str]) -> MeshTri:
    """The triangles of any mesh file that meshio reads. Unused points are dropped."""
    try:
        stored = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on some unreadable files
        raise ValueError(f"Cannot read {path} as a mesh ({error}). Try .msh or .vtu.") from error
    blocks = [block.data[:, :3] for block in stored.cells if block.type.startswith("triangle")]
    if not blocks:
        kinds = sorted({block.type for block in stored.cells})
        raise ValueError(f"{path} has no triangles, only {kinds}. Mesh the domain with triangles.")
    if np.any(stored.points[:, 2:] != stored.points[:1, 2:]):
        raise ValueError(f"{path} is not flat. Give a mesh in the x-y plane.")
    cells = np.vstack(blocks)
    _check_count(len(cells), minimum=1)
    return mesh_from_cells(stored.points[:, :2], cells)


def mesh_from_cells(points: Points, cells: Int[np.ndarray, "_ 3"]) -> MeshTri:
    used, renumbered = np.unique(cells, return_inverse=True)
    corners = renumbered.reshape(cells.shape)
    return MeshTri(np.ascontiguousarray(points[used].T), np.ascontiguousarray(corners.T))


def _check_count(triangles: int, minimum: int = MIN_TRIANGLES) -> None:
    if not minimum <= triangles <= MAX_TRIANGLES:
        raise ValueError(f"Use {minimum} to {MAX_TRIANGLES} triangles, not {triangles}.")


def _lattice(outline: Points, spacing: float) -> Points:
    (x0, y0), (x1, y1) = outline.min(axis=0), outline.max(axis=0)
    x, y = np.meshgrid(np.arange(x0, x1, spacing), np.arange(y0, y1, spacing * np.sqrt(0.75)))
    x[1::2] += spacing / 2
    return np.column_stack([x.ravel(), y.ravel()])


def _size_for(
    triangles: int, grading: PlaneFunction, depth: PlaneFunction, outline: Points
) -> PlaneFunction:
    """Scale a relative edge length so that equilateral triangles number about `triangles`."""
    _check_count(triangles)
    spacing = np.ptp(outline, axis=0).min() / 200
    samples = _lattice(outline, spacing)
    samples = samples[depth(samples) > 0]
    scale = spacing * np.sqrt(2 * np.sum(grading(samples) ** -2.0) / triangles)
    return lambda x: scale * grading(x)


def _along(outline: Points, size: PlaneFunction) -> Points:
    """Points on a closed polygon, its corners included, at the local edge length."""
    sides = []
    fine = np.linspace(0, 1, 4001)
    for start, end in pairwise([*outline, outline[0]]):
        density = np.linalg.norm(end - start) / size(start + fine[:, None] * (end - start))
        edges = np.concatenate([[0], np.cumsum(density[1:] + density[:-1]) * fine[1] / 2])
        marks = np.linspace(0, edges[-1], max(1, round(edges[-1])), endpoint=False)
        sides.append(start + np.interp(marks, edges, fine)[:, None] * (end - start))
    return np.vstack(sides)


def _triangulate(points: Points, depth: PlaneFunction) -> Int[np.ndarray, "_ 3"]:
    cells = Delaunay(points).simplices
    return cells[depth(points[cells].mean(axis=1)) > 1e-9]


def _fill(boundary: Points, size: PlaneFunction, depth: PlaneFunction) -> MeshTri:
    """Scatter interior points at the wanted density, then even them out with repelling springs."""
    spacing = size(boundary).min()
    inner = _lattice(boundary, spacing)
    inner = inner[depth(inner) > 0.45 * size(inner)]
    # Thinning by a running sum keeps the count exact and needs no random numbers.
    quota = np.floor(np.cumsum((spacing / size(inner)) ** 2))
    points = np.vstack([boundary, inner[np.diff(quota, prepend=0) > 0]])
    for sweep in range(_RELAXATION_SWEEPS):
        if sweep % 2 == 0:
            cells = _triangulate(points, depth)
            edges = np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
            edges = np.unique(edges, axis=0)
        vectors = points[edges[:, 1]] - points[edges[:, 0]]
        lengths = np.linalg.norm(vectors, axis=1)
        rest = size(points[edges].mean(axis=1))
        # No BLAS here: its rounding depends on the thread count, and a resumed run needs this mesh.
        rest *= 1.2 * np.sqrt(np.sum(lengths**2) / np.sum(rest**2))
        push = 0.2 * (np.maximum(rest - lengths, 0) / lengths)[:, None] * vectors
        moved = points.copy()
        np.add.at(moved, edges[:, 1], push)
        np.add.at(moved, edges[:, 0], -push)
        allowed = depth(moved) > 0.45 * size(moved)
        allowed[: len(boundary)] = False
        points[allowed] = moved[allowed]
    return mesh_from_cells(points, np.unique(np.sort(_triangulate(points, depth)), axis=0))
