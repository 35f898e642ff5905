"""Where each unknown of a state lies, and the ways between a state and fields on a lattice."""

import math
from dataclasses import dataclass, replace
from typing import Any, final

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import namespace
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice, Points, Stencil
from ddvms_jax.data.storable import Storable

States = Float[Any, "batch unknowns"]


@final
@dataclass(frozen=True, eq=False)
class Sites(Storable, tag="Sites"):
    """The unknowns are some components at each of the `points`, in this `order`.

    On the `lattice`, a field is in units of each component's scale. Its value at a point there is a
    sum of the unknowns in `rows`, with `weights`. With none, it is the one unknown in that row.
    """

    points: Points
    order: Int[np.ndarray, " unknowns"]
    scales: Float[np.ndarray, " components"]
    lattice: Lattice
    rows: Int[np.ndarray, "*lattice components terms"]
    weights: Float[np.ndarray, "*lattice 1 terms"] | None = None

    def to_fields(self, states: States) -> Fields:
        if self.weights is None:
            return states[:, self.rows[..., 0]] / self.scales
        stencil = Stencil(self.rows, np.broadcast_to(self.weights, self.rows.shape))
        return namespace(states).moveaxis(stencil.blend(states.T), -1, 0) / self.scales

    def to_states(self, at_points: Fields) -> States:
        scaled = at_points * self.scales.astype(at_points.dtype)
        return scaled.reshape(len(at_points), -1)[:, self.order]

    def at_unknowns(self, rows: Int[np.ndarray, " rows"]) -> "Sites":
        """With only the way to these unknowns."""
        places, components = np.divmod(self.order[rows], len(self.scales))
        shape = np.broadcast_shapes(*(x.shape for x in self.points))
        index = np.unravel_index(places, shape)
        points = tuple(np.broadcast_to(x, shape)[index][None] for x in self.points)
        order = np.arange(len(rows)) * len(self.scales) + components
        return replace(self, points=points, order=order, rows=self.rows[:0], weights=None)

    @property
    def count(self) -> int:
        return math.prod(np.broadcast_shapes(*(x.shape for x in self.points)))
