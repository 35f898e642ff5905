"""Among the arrays of a file with no time: which are fields, and which say where those lie."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.columns import leading_positions, point_mesh
from ddvms_jax.formats.align.fields import short_name
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import Contents
from ddvms_jax.formats.study.run import parameter_names

_POINTS = re.compile(r"points|nodes|vertices|coord(inate)?s?|xyz?", re.I)
_TOPOLOGY = re.compile(r"cells|elements|faces|triangles|conn(ectivity)?|topology", re.I)


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length > 1)


def find_fields(contents: Contents, choices: Choices, source: str) -> list[str]:
    """The states that the caller names, or else every array that has no other use."""
    if choices.states is not None:
        return resolve.state_names(contents, choices, source)
    named = (*choices.outputs, *parameter_names(choices.parameters))
    taken = {key for name in named for key in resolve.matches(contents, name)}
    taken |= {*resolve.named_clocks(contents)}
    taken |= {key for x in contents.about.values() if x.labels for key in x.labels.coordinates}
    names = [
        name
        for name, array in contents.arrays.items()
        if long_axes(array.shape) and not (contents.of(name).aside or name in taken)
    ]
    stepped = [
        x for x in names if contents.of(x).axis is not None and len(contents.arrays[x].shape) > 1
    ]
    values = [x for x in names if not (_is_place(x) or _TOPOLOGY.fullmatch(short_name(x)))]
    # With nothing beside it, x is the solution.
    return stepped or (["states"] if "states" in names else values or names[:1] * (len(names) == 1))


def _is_place(name: str) -> bool:
    return bool(_POINTS.fullmatch(short_name(name)) or leading_positions([short_name(name)]))


@dataclass(frozen=True, eq=False)
class Places:
    """Each of the `coordinates` is an axis of a grid, or has a value for every point.

    They `are_listed` if one array holds them all, under a name such as "points".
    """

    coordinates: list[np.ndarray]
    are_listed: bool = False

    @classmethod
    def of(cls, contents: Contents, fields: Sequence[str]) -> Self:
        names = sorted(
            (x for x in contents.arrays if _is_place(x) and x not in fields), key=str.lower
        )
        arrays = {x: contents.arrays[x].load(x).squeeze().real for x in names}
        for name, points in arrays.items():
            if _POINTS.fullmatch(short_name(name)) and points.ndim and min(points.shape) > 0:
                rows = points.reshape(len(points), -1)
                if min(rows.shape) <= 3:
                    return cls(list(rows.T if rows.shape[1] <= 3 else rows), are_listed=True)
        return cls([x for x in arrays.values() if x.size > 1][:3])

    def span(self, shape: tuple[int, ...]) -> bool:
        """Whether they account for every axis of this shape."""
        sizes = [x.size for x in self.coordinates]
        return set(sizes) == {math.prod(shape)} or sorted(sizes) == sorted(shape)

    def make_mesh(self, shape: tuple[int, ...]) -> Mesh | None:
        """For a field of this shape, with any components last."""
        lines = [1.0 * x.ravel() for x in self.coordinates]
        sizes, count = tuple(map(len, lines)), len(lines)
        if count > 1 and shape[:count] == sizes:
            return Mesh.grid(*lines)
        if count > 1 and shape[:count] == sizes[::-1]:
            grid = Mesh.grid(*lines[::-1])
            return Mesh(grid.points[:, ::-1], grid.cells)
        if len(set(sizes)) == 1 and sizes[0] in np.cumprod(shape):
            return point_mesh(np.column_stack(lines))
        return None
