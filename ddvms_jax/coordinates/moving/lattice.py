"""An even grid, and the values of fields between its points. NumPy and JAX share this code."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.data.storable import Storable

#: A batch of fields. After the batch come the axes of the points, and then one of components.
Fields = Float[Any, "batch *points components"]
#: An array for each coordinate. They broadcast to (batch, *points), as those of `np.ogrid` do.
Points = tuple[AnyArray, ...]

#: A quintic goes through these neighbours. It misses a wave of ten cells by 3e-4.
_NEIGHBOURS = np.arange(-2, 4)
_QUINTICS = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))


class Stencil(NamedTuple):
    """Weighted sums of the rows of a table."""

    rows: Int[AnyArray, "*sums terms"]
    weights: Float[AnyArray, "*sums terms"]

    def blend(self, table: Float[AnyArray, "rows columns"]) -> Float[AnyArray, "*sums columns"]:
        if (xp := namespace(table, *self)) is not np:
            return (self.weights[..., None] * xp.asarray(table)[self.rows]).sum(axis=-2)
        *shape, terms = self.rows.shape
        firsts = np.arange(0, self.rows.size + 1, terms, dtype=self.rows.dtype)
        parts = self.weights.ravel(), self.rows.ravel(), firsts
        return (csr_array(parts, (len(firsts) - 1, len(table))) @ table).reshape(*shape, -1)


class Resampling(NamedTuple):
    """From fields on a lattice to their values elsewhere.

    It has a stencil for each axis, or one for all at once. Each has a batch axis, which may be 1.
    """

    stencils: tuple[Stencil, ...]

    def __call__(self, fields: Fields) -> Fields:
        xp = namespace(fields, *self.stencils[0])
        if len(self.stencils) == 1:
            return _blend_each(self.stencils[0], fields.reshape(len(fields), -1, fields.shape[-1]))
        for axis, stencil in enumerate(self.stencils, 1):
            fields = xp.moveaxis(_blend_each(stencil, xp.moveaxis(fields, axis, 1)), 1, axis)
        return fields


def _blend_each(stencil: Stencil, tables: AnyArray) -> AnyArray:
    """Along the second axis. A batch of one stencil, or of one table, serves all of the other."""
    (count, length, *rest), (rows, weights) = tables.shape, stencil
    if count > 1:
        firsts = length * np.arange(count, dtype=np.int32).reshape(-1, *[1] * (rows.ndim - 1))
        rows = rows + firsts
        weights = namespace(weights).broadcast_to(weights, rows.shape)
    blended = Stencil(rows, weights).blend(tables.reshape(count * length, -1))
    return blended.reshape(*rows.shape[:-1], *rest)


@final
@dataclass(frozen=True)
class Axis(Storable, tag="LatticeAxis"):
    """Beyond its ends a field repeats if it is a `ring`, and otherwise keeps its last value."""

    first: float
    spacing: float
    count: int
    ring: bool = False

    @property
    def length(self) -> float:
        return self.spacing * (self.count - (not self.ring))

    @property
    def points(self) -> Float[np.ndarray, " count"]:
        return self.first + self.spacing * np.arange(self.count)

    def coarsen(self, count: int) -> "Axis":
        if count >= self.count:
            return self
        return replace(self, spacing=self.length / (count - (not self.ring)), count=count)

    def lies_beyond(self, x: Any) -> Bool[np.ndarray, "2 ..."]:
        """The first end, and the last, by over half a cell."""
        cells = (x - self.first) / self.spacing + 0.5
        return np.array([cells < 0, cells > self.count]) & (not self.ring)

    def interpolate(self, x: AnyArray) -> Stencil:
        xp, cells = namespace(x), (x - self.first) / self.spacing
        cells = cells % self.count if self.ring else xp.clip(cells, 0, self.count - 1)
        below = xp.floor(xp.nan_to_num(cells))
        share, powers = cells - below, [xp.ones_like(cells)]
        for _ in _NEIGHBOURS[1:]:
            powers.append(powers[-1] * share)
        weights = xp.stack(powers, axis=-1) @ _QUINTICS.astype(cells.dtype)
        return Stencil(self._find_rows(below, _NEIGHBOURS), weights)

    def blur(self, onto: "Axis") -> Stencil:
        """By a Gaussian of one of that axis's cells, so that even a jump can be interpolated."""
        cells, width = (onto.points - self.first) / self.spacing, onto.spacing / self.spacing
        offsets = np.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1)
        nearest = cells.round()
        weights = np.exp(-(((nearest - cells)[:, None] + offsets) ** 2) / (2 * width**2))
        weights /= weights.sum(axis=1, keepdims=True)
        return Stencil(self._find_rows(nearest, offsets)[None], weights[None])

    def _find_rows(self, cells: AnyArray, offsets: np.ndarray) -> AnyArray:
        rows = cells.astype(np.int32)[..., None] + offsets.astype(np.int32)
        return rows % self.count if self.ring else rows.clip(0, self.count - 1)


@final
@dataclass(frozen=True)
class Lattice(Storable, tag="Lattice"):
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def points(self) -> Points:
        return np.ix_(np.zeros(1), *(axis.points for axis in self.axes))[1:]

    def coarsen(self, most: int) -> "Lattice":
        """To about so many points."""
        share = (most / math.prod(self.shape)) ** (1 / len(self.axes))
        return Lattice(tuple(x.coarsen(max(round(share * x.count), 8)) for x in self.axes))

    def resample(self, points: Points) -> Resampling:
        """To these points. If they are a grid too, the axes are taken in turn, which is quicker."""
        pairs, count = list(zip(self.axes, points, strict=True)), len(self.axes)
        if all(x.ndim == count + 1 and x[0].size == x.shape[k] for k, x in enumerate(points, 1)):
            return Resampling(tuple(axis.interpolate(x.reshape(len(x), -1)) for axis, x in pairs))
        stencils = [(axis.interpolate(x), axis.count) for axis, x in pairs]
        return Resampling((reduce(_cross, stencils)[0],))

    def lacks(self, points: Points) -> Bool[np.ndarray, "batch *points 1"]:
        """Whether each lies outside."""
        ends = (x.any(axis=0) for x in map(Axis.lies_beyond, self.axes, points))
        return np.asarray(reduce(np.logical_or, ends))[..., None]

    def blur(self, onto: "Lattice") -> Resampling:
        return Resampling(tuple(map(Axis.blur, self.axes, onto.axes)))

    def slopes(self, fields: Fields) -> list[Fields]:
        """Along each axis, to the fourth order."""
        xp, slopes = namespace(fields), []
        for k, axis in enumerate(self.axes, 1):
            padding = [(2 * (k == other),) * 2 for other in range(fields.ndim)]
            padded = xp.pad(fields, padding, "wrap" if axis.ring else "edge")
            before = [slice(None)] * k
            a, b, c, d = (padded[(*before, slice(i, i + axis.count))] for i in (0, 1, 3, 4))
            slopes.append((8 * (c - b) + a - d) / (12 * axis.spacing))
        return slopes


def _cross(first: tuple[Stencil, int], second: tuple[Stencil, int]) -> tuple[Stencil, int]:
    """The stencil of two axes, flattened. Each comes with its number of rows."""
    (outer, count), (inner, length) = first, second
    rows = outer.rows[..., None] * length + inner.rows[..., None, :]
    weights = outer.weights[..., None] * inner.weights[..., None, :]
    return Stencil(*(x.reshape(*rows.shape[:-2], -1) for x in (rows, weights))), count * length
