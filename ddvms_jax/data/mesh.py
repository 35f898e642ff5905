"""The mesh that a field lives on. It is used for export and pictures only."""

from dataclasses import dataclass
from typing import Self

import h5py
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.files import read_array


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points, and blocks of cells under meshio's names, such as `[("triangle", corners)]`."""

    points: Float[np.ndarray, "points dimension"]
    cells: list[tuple[str, Int[np.ndarray, "_ _"]]]

    @classmethod
    def grid(cls, x: Float[np.ndarray, " nx"], y: Float[np.ndarray, " ny"] | None = None) -> Self:
        """The mesh of a field of shape (nx,) or (nx, ny)."""
        if y is None:
            left = np.arange(len(x) - 1)
            return cls(np.asarray(x)[:, None], [("line", np.column_stack([left, left + 1]))])
        points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        corner = np.arange(len(points)).reshape(len(x), len(y))[:-1, :-1].reshape(-1, 1)
        return cls(points, [("quad", corner + np.array([0, len(y), len(y) + 1, 1]))])


def write_mesh(parent: h5py.Group, mesh: Mesh | None) -> None:
    if mesh is None:
        return
    parent["mesh/points"] = mesh.points
    for index, (kind, corners) in enumerate(mesh.cells):
        parent.create_dataset(f"mesh/cells/{index}", data=corners).attrs["type"] = kind


def read_mesh(parent: h5py.Group) -> Mesh | None:
    if "mesh" not in parent:
        return None
    stored = parent["mesh"].get("cells", {})
    blocks = [stored[str(index)] for index in range(len(stored))]
    cells = [(str(block.attrs["type"]), read_array(block)) for block in blocks]
    return Mesh(read_array(parent["mesh/points"]), cells)
