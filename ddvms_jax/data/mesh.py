"""The mesh that a field lives on. It is used for export, pictures and weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Mesh(Storable, tag="Mesh"):
    """Points, and blocks of cells under meshio's names, such as `[("triangle", corners)]`.

    A row of a "polyhedron" block holds the number of faces, then each face's length and points. In
    a `geographic` mesh, the points are longitudes and latitudes in degrees.
    """

    points: Float[np.ndarray, "points dimension"]
    cells: list[tuple[str, Int[np.ndarray, "_ _"]]]
    geographic: bool = False

    def __post_init__(self) -> None:
        # Runs and models share one mesh, which must not follow the caller's arrays.
        cells = [(kind, _frozen_copy(corners)) for kind, corners in self.cells]
        vars(self).update(points=_frozen_copy(self.points), cells=cells)

    @classmethod
    def grid(
        cls,
        x: Float[np.ndarray, " nx"],
        y: Float[np.ndarray, " ny"] | None = None,
        z: Float[np.ndarray, " nz"] | None = None,
    ) -> Self:
        """The mesh of a field of shape (nx,), (nx, ny) or (nx, ny, nz)."""
        if y is None:
            left = np.arange(len(x) - 1)
            return cls(np.asarray(x)[:, None], [("line", np.column_stack([left, left + 1]))])
        if z is not None:
            points = np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1).reshape(-1, 3)
            corner = np.arange(len(points)).reshape(len(x), len(y), len(z))[:-1, :-1, :-1]
            base = len(z) * np.array([0, len(y), len(y) + 1, 1])
            return cls(points, [("hexahedron", corner.reshape(-1, 1) + np.append(base, base + 1))])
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
        return next(x for x in sizes if x in (len(self.points), self.cell_count)) == len(
            self.points
        )

    def stored(self) -> dict[str, Any]:
        """In a few arrays, since a mixed mesh can have as many blocks as cells."""
        kinds = tuple(dict.fromkeys(kind for kind, _ in self.cells))
        blocks = [(kinds.index(kind), *np.shape(rows)) for kind, rows in self.cells]
        corners = np.concatenate([np.empty(0, int), *(np.ravel(rows) for _, rows in self.cells)])
        arrays = {"points": self.points, "blocks": np.array(blocks, int), "corners": corners}
        return arrays | {"kinds": kinds, "geographic": self.geographic}

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        blocks = parts["blocks"].reshape(-1, 3)
        pieces = np.split(parts["corners"], np.cumsum(blocks[:, 1] * blocks[:, 2]))
        rows = zip(blocks.tolist(), pieces, strict=False)
        cells = [(parts["kinds"][kind], piece.reshape(shape)) for (kind, *shape), piece in rows]
        return cls(parts["points"], cells, parts["geographic"])

    def by_kind(self) -> Iterator[tuple[str, Int[np.ndarray, "_ _"], Int[np.ndarray, " _"]]]:
        """All cells of one kind and width together, with their positions among the cells."""
        groups: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray]]] = {}
        first = 0
        for kind, rows in self.cells:
            block = (np.asarray(rows), np.arange(first, first := first + len(rows)))
            groups.setdefault((kind, block[0].shape[1]), []).append(block)
        for (kind, _), blocks in groups.items():
            corners, positions = map(np.concatenate, zip(*blocks, strict=True))
            yield kind, corners, positions


def _frozen_copy(values: Any) -> np.ndarray:
    array = np.array(values)
    array.flags.writeable = False
    return array
