"""A table with a row for each point: which columns are its position, and which are values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from ddvms_jax.data.labels import NO_LABELS, Field, Labels
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.variables import Variables
from ddvms_jax.formats.align.fields import vectors
from ddvms_jax.formats.align.flags import NO_FLAGS, Flags
from ddvms_jax.formats.align.steps import Step
from ddvms_jax.formats.contents import TIME_NAME, About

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
class ColumnRoles:
    """Columns by number. With no `values`, a table is one field as it stands.

    `numbers` identify the points.
    """

    headings: tuple[str, ...]
    positions: list[int]
    values: list[int]
    clock: int | None = None
    note: str = ""
    numbers: list[int] = field(default_factory=list)
    flags: Flags = NO_FLAGS

    @classmethod
    def of(cls, samples: Sequence[np.ndarray], headings: tuple[str, ...], source: str) -> Self:
        """From a few of the tables, the first one first."""
        first = samples[0]
        if first.ndim != 2 or min(first.shape) < 2 or len({x.shape[1:] for x in samples}) > 1:
            return cls(headings, [], [])
        every = range(first.shape[1])
        if headings:
            clocks = [
                k for k in every if TIME_NAME.fullmatch(headings[k]) and np.ptp(first[:, k]) == 0
            ]
            positions = [k for k in every if _POSITION.fullmatch(headings[k])]
            numbers = [k for k in every if _COUNTER.fullmatch(headings[k])]
            flags = Flags.of(np.vstack(samples), headings)
            others = {*numbers, *clocks, *positions, *flags.aside}
            values = [k for k in every if k not in others] or list(every)
            clock = next(iter(clocks), None)
            return cls(headings, positions[:3], values, clock, flags.note, numbers[:1], flags)
        fixed = [_same_rows(samples, k + 1) for k in every[:_MOST_COLUMNS]]
        count = [*fixed, False].index(False)
        narrow = first.shape[1] <= min(_MOST_COLUMNS, len(first))
        if not (narrow and 0 < count < first.shape[1] and np.ptp(first[:, :count], axis=0).any()):
            return cls(headings, [], [])
        note = (
            f"The first {count} column(s) are the same in {source} and in later files, and were "
            "taken for coordinates. To keep them, use states='table'."
        )
        values = list(range(count, first.shape[1]))
        while len(values) > 2 and all(np.isin(x[:, values[-1]], (0, 1)).all() for x in samples):
            note += f" Column {values.pop()} holds only 0 and 1, and was left out as a flag."
        return cls(headings, list(range(min(count, 3))), values, note=note)

    def step(self, table: np.ndarray) -> Step:
        if not self.values or table.ndim != 2:
            return Step(
                {"all": np.atleast_1d(table.squeeze())}, about={"all": About(labels=NO_LABELS)}
            )
        names = self.headings or tuple(map(str, range(table.shape[1])))
        if (invalid := self.flags.invalid(table)).any():
            table = table.copy()
            table[np.flatnonzero(invalid)[:, None], self.values] = np.nan
        fields = {name: table[:, index] for index, name in enumerate(names[: table.shape[1]])}
        fields["table"] = table
        about = dict.fromkeys(fields, About(aside=True))
        chosen, variables = [names[index] for index in self.values], Variables()
        if self.headings and len(set(chosen)) == len(chosen) > 1:
            variables = Variables.components(chosen, (len(table),), vectors(chosen))
        labels = Labels(dict.fromkeys(chosen if self.headings else (), Field()))
        fields["all"] = table[:, self.values if len(chosen) > 1 else self.values[0]]
        about["all"] = About(variables=variables, note=self.note, labels=labels)
        if self.clock is not None:
            fields[names[self.clock]] = np.asarray(table[0, self.clock])
        if not self.positions:
            return Step(
                fields, points=table[:, self.numbers].real if self.numbers else None, about=about
            )
        points = table[:, self.positions].real
        return Step(fields, partial(point_mesh, points), points, about=about)


def _same_rows(samples: Sequence[np.ndarray], count: int) -> bool:
    """Whether the first columns of each table hold the same rows, in any order."""
    first, *others = (x[np.lexsort(x[:, :count].T), :count] for x in samples)
    return all(np.array_equal(first, other) for other in others)
