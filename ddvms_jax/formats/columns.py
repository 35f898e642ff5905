"""A table with a row for each point: which columns are its position, and which are values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.variables import Variables
from ddvms_jax.formats.contents import TIME_NAME, About
from ddvms_jax.formats.fields import vectors
from ddvms_jax.formats.steps import Step

_UNIT = r"\s*([(\[].*)?"
_POSITION = re.compile(
    r"([xyzr]|[xyz][ _-]?(coord|pos)\w*|(coord\w*|pos\w*|points)[ _:-]?[xyz012]"
    rf"|lon(gitude)?|lat(itude)?){_UNIT}",
    re.I,
)
_COUNTER = re.compile(r"(point|node|cell)[ _-]?(id|number)|id|index", re.I)
#: A table with more columns than this is a field's own grid, not a list of points.
_MOST_COLUMNS = 12


def leading_positions(headings: Sequence[str]) -> int:
    """How many columns at the start are named as coordinates."""
    named = [bool(_POSITION.fullmatch(name) or _COUNTER.fullmatch(name)) for name in headings]
    return [*named, False].index(False)


def point_mesh(points: np.ndarray) -> Mesh:
    """Points along a line are joined. Others stay a cloud."""
    if np.sum(np.ptp(points, axis=0) > 0) == 1:
        order = np.argsort(points.sum(axis=1))
        return Mesh(points, [("line", np.column_stack([order[:-1], order[1:]]))])
    return Mesh(points, [("vertex", np.arange(len(points))[:, None])])


@dataclass(frozen=True, eq=False)
class Layout:
    """Columns by number. With no `values`, a table is one field as it stands."""

    headings: tuple[str, ...]
    positions: list[int]
    values: list[int]
    clock: int | None = None
    note: str = ""

    @classmethod
    def of(cls, samples: Sequence[np.ndarray], headings: tuple[str, ...], source: str) -> Self:
        """From a few of the tables, the first one first."""
        first = samples[0]
        if first.ndim != 2 or min(first.shape) < 2 or len({x.shape for x in samples}) > 1:
            return cls(headings, [], [])
        every = range(first.shape[1])
        if headings:
            clocks = [
                k for k in every if TIME_NAME.fullmatch(headings[k]) and np.ptp(first[:, k]) == 0
            ]
            positions = [k for k in every if _POSITION.fullmatch(headings[k])]
            others = [k for k in every if _COUNTER.fullmatch(headings[k])] + clocks + positions
            values = [k for k in every if k not in others] or list(every)
            return cls(headings, positions[:3], values, next(iter(clocks), None))
        fixed = [all(np.array_equal(x[:, k], first[:, k]) for x in samples[1:]) for k in every]
        count = [*fixed, False].index(False)
        narrow = first.shape[1] <= min(_MOST_COLUMNS, len(first))
        if not (narrow and 0 < count < first.shape[1] and np.ptp(first[:, :count], axis=0).any()):
            return cls(headings, [], [])
        note = (
            f"The first {count} column(s) are the same in {source} and in later files, and were "
            "taken for coordinates. To keep them, use states='table'."
        )
        return cls(
            headings, list(range(min(count, 3))), list(range(count, first.shape[1])), note=note
        )

    def step(self, table: np.ndarray) -> Step:
        if not self.values or table.ndim != 2:
            return Step({"all": np.atleast_1d(table.squeeze())})
        names = self.headings or tuple(map(str, range(table.shape[1])))
        fields = {name: table[:, index] for index, name in enumerate(names[: table.shape[1]])}
        fields["table"] = table
        about = dict.fromkeys(fields, About(aside=True))
        chosen, variables = [names[index] for index in self.values], Variables()
        if self.headings and len(set(chosen)) == len(chosen) > 1:
            variables = Variables.components(chosen, (len(table),), vectors(chosen))
        fields["all"] = table[:, self.values if len(chosen) > 1 else self.values[0]]
        about["all"] = About(variables=variables, note=self.note)
        if self.clock is not None:
            fields[names[self.clock]] = np.asarray(table[0, self.clock])
        if not self.positions:
            return Step(fields, about=about)
        points = table[:, self.positions]
        return Step(fields, partial(point_mesh, points), points, about=about)
