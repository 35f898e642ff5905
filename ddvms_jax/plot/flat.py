"""A mesh as polygons in a plane, if it lies in one or is one cell thick."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.cells import faces
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError

_CURVED = {"triangle6": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}


class Flat(NamedTuple):
    """Polygons of one length in each block, with the cell that each belongs to."""

    points: Float[np.ndarray, "points 2"]
    labels: list[str]
    blocks: list[tuple[Int[np.ndarray, " polygons"], Int[np.ndarray, "polygons corners"]]]

    def triangles(self) -> Int[np.ndarray, "triangles 3"] | None:
        fans = [
            rows[:, [0, k, k + 1]] for _, rows in self.blocks for k in range(1, rows.shape[1] - 1)
        ]
        return np.vstack(fans) if fans else None


def varying_axes(mesh: Mesh) -> np.ndarray:
    extents = np.ptp(mesh.points, axis=0)
    return np.flatnonzero(extents > 1e-9 * extents.max())


def flat(mesh: Mesh) -> Flat:
    axes, front = varying_axes(mesh).tolist(), np.ones(len(mesh.points), bool)
    for axis in axes[::-1] if len(axes) == 3 else ():
        depth = (mesh.points[:, axis] - mesh.points[:, axis].min()) / np.ptp(mesh.points[:, axis])
        if np.all(np.minimum(depth, 1 - depth) < 1e-4):
            axes.remove(axis)
            front = depth < 0.5
            break
    if len(axes) != 2:
        raise InputError("Only meshes that are flat, or one cell thick, are drawn. Use ParaView.")
    blocks = []
    for kind, rows, positions in mesh.by_kind():
        parts = [(np.arange(len(rows)), rows[:, part]) for part in _CURVED.get(kind, [])]
        for owners, polygons in parts or faces(kind, rows):
            if (seen := front[polygons].all(axis=1)).any():
                blocks.append((positions[owners[seen]], polygons[seen]))
    labels = ["longitude", "latitude"] if mesh.geographic else ["xyz"[axis] for axis in axes]
    return Flat(mesh.points[:, axes], labels, blocks)
