"""The mesh that a field lives on. It is used for export and pictures only."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.pieces import Piece
from ddvms_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Mesh(Piece):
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

    @property
    def cell_count(self) -> int:
        return sum(len(corners) for _, corners in self.cells)

    def holds_on_points(self, shape: tuple[int, ...]) -> bool:
        """Whether a field of this shape lies on the points. If not, it lies on the cells."""
        sizes = np.cumprod(shape)
        if len(self.points) not in sizes and self.cell_count not in sizes:
            raise InputError(
                f"A field of shape {shape} fits neither the mesh's {len(self.points)} points nor "
                f"its {self.cell_count} cells. Put components last, or pass the right mesh."
            )
        return len(self.points) in sizes

    @classmethod
    def from_parts(cls, parts: dict[str, Any]) -> Self:
        return cls(parts["points"], list(parts["cells"]))
