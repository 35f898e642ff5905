"""Runs whose features are first moved to the same places, so that a sum does not blur them."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline

from ddvms_jax.arrays import cast, mapped, namespace
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice, Resampling
from ddvms_jax.coordinates.moving.motions import AXES
from ddvms_jax.coordinates.moving.sites import Sites
from ddvms_jax.data.rows import spans
from ddvms_jax.data.storable import Storable
from ddvms_jax.responses.interface import Query, Response, Solution
from ddvms_jax.responses.interpolated import Interpolated

#: In the units of the mesh, for each spline of a slide.
Amounts = Float[Any, "batch splines"]
Lines = Float[Any, "lines points"]

#: No cell is squeezed to less than this share of its size, so a slide can be undone.
_THINNEST = 0.02
#: The numbers that a stencil and the copies of a field take, for each of its values.
ROOM = 32


@final
@dataclass(frozen=True)
class Slide(Storable, tag="Slide"):
    """Moves points along one `axis`, by a product of B-splines, with these `counts` on the axes.

    With one spline along it, each line moves as a whole. Otherwise the ends stay.
    """

    axis: int
    counts: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    @property
    def is_rigid(self) -> bool:
        return self.counts[self.axis] == 1

    def pull(self, lattice: Lattice, fields: Fields, amounts: Amounts) -> Fields:
        """From the fields as they are seen, to those whose features are in the common places."""
        return self._read(lattice, fields, self._place(lattice, amounts))

    def push(self, lattice: Lattice, fields: Fields, amounts: Amounts) -> Fields:
        """The inverse of `pull`."""
        places, x = self._place(lattice, amounts), lattice.axes[self.axis].points
        if self.is_rigid:
            return self._read(lattice, fields, 2 * x - places)
        back = mapped(partial(namespace(places).interp, x, fp=x), places)
        return self._read(lattice, fields, back)

    def list_splines(self, lattice: Lattice) -> Float[np.ndarray, "splines *points"]:
        return _list_splines(self, lattice)

    def __str__(self) -> str:
        return f"{'shifted' if self.size == 1 else 'warped'} along {AXES[self.axis]}"

    def _place(self, lattice: Lattice, amounts: Amounts) -> Lines:
        """Where the points of each line are seen. With one spline, one line stands for a field."""
        xp, axis = namespace(amounts), lattice.axes[self.axis]
        if self.size == 1:
            return axis.points + amounts
        moves = xp.tensordot(amounts, self.list_splines(lattice), 1)
        places = axis.points + xp.moveaxis(moves, self.axis + 1, -1).reshape(-1, axis.count)
        if self.is_rigid:
            return places
        widths = xp.maximum(xp.diff(places), _THINNEST * axis.spacing)
        sums = xp.pad(xp.cumsum(widths, axis=1), ((0, 0), (1, 0)))
        return axis.first + np.ptp(axis.points) * sums / sums[:, -1:]

    def _read(self, lattice: Lattice, fields: Fields, places: Lines) -> Fields:
        xp, along = namespace(fields, places), 1 if self.size == 1 else -2
        lines = xp.moveaxis(fields, self.axis + 1, along)
        stencil = lattice.axes[self.axis].interpolate(cast(places, fields.dtype))
        read = Resampling((stencil,))(lines.reshape(*places.shape, -1))
        return xp.moveaxis(read.reshape(lines.shape), along, self.axis + 1)


@lru_cache(32)
def _list_splines(slide: Slide, lattice: Lattice) -> Float[np.ndarray, "splines *points"]:
    factors = []
    for index, (axis, count) in enumerate(zip(lattice.axes, slide.counts, strict=True)):
        ends = int(index == slide.axis and count > 1)
        degree = min(count + 2 * ends - 1, 3)
        knots = np.pad(np.linspace(0, 1, count + 2 * ends - degree + 1), degree, "edge")
        values = BSpline.design_matrix(np.linspace(0, 1, axis.count), knots, degree).toarray()
        factors.append(values.T[ends : ends + count])
    return reduce(np.kron, factors).reshape(slide.size, *lattice.shape)


@final
class Warped(Response, tag="Warped"):
    """The aligned `values` and the `amounts` of the `slides` are each interpolated."""

    values: Interpolated
    amounts: tuple[Interpolated, ...]
    slides: tuple[Slide, ...] = eqx.field(static=True)
    sites: Sites = eqx.field(static=True)

    @property
    def r(self) -> int:
        return self.values.r

    def __call__(self, query: Query) -> Solution:
        lattice, values = self.sites.lattice, self.values(query)
        fields = values.reshape(len(values), *lattice.shape, -1)
        amounts = [x(query) for x in self.amounts]
        onto, parts = lattice.resample(self.sites.points), []
        for rows in spans(0, len(values), ROOM * values.shape[1]):
            seen = fields[rows]
            for slide, each in zip(self.slides[::-1], amounts[::-1], strict=True):
                seen = slide.push(lattice, seen, each[rows])
            parts.append(self.sites.to_states(cast(onto(seen), values.dtype)))
        return namespace(*parts).vstack(parts)
