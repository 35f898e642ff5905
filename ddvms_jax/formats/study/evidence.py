"""Whether a file holds one steady solution or a series in time, as far as it shows."""

import math
import re
from collections.abc import Callable
from typing import Literal

import numpy as np

from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.columns import ColumnRoles, leading_positions
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.times import find_time_column, named_time_column
from ddvms_jax.formats.contents import Contents
from ddvms_jax.formats.guesses import collect_guesses
from ddvms_jax.formats.study.places import Places, find_fields, long_axes

Verdict = Literal["solution", "series", "unclear"]

_ITERATION = re.compile(r"(time[ _-]?)?steps?|iter(ation)?s?", re.I)
_SPACE = re.compile(
    r"(n_?|num_?)?([xyz]|(node|point|cell|face|element|dof|station|component|level)s?"
    r"|vertex|vertices|depth|height|lev)|[ijk]|axis_\d+_of_\d+",
    re.I,
)
#: These store arrays, and not a mesh's fields. If they state a time, the user put it there.
_ARRAY_FORMATS = ("NetCDF", "HDF5", "a NumPy archive", "a MATLAB file")
#: An axis that is no longer than this holds the components of a vector.
_COMPONENTS = 3


def judge(
    contents: Contents, choices: Choices, name: str, other: Callable[[], Contents]
) -> Verdict:
    """`other` opens another run's file, to see what stays the same."""
    if contents.sheets:
        return "series"
    if contents.table:
        return _judge_table(contents, name, other)
    if count_steps(contents) > 1:
        return "series"
    fields = find_fields(contents, choices, name)
    if any(contents.of(x).axis is not None for x in fields):
        return "unclear" if contents.kind in _ARRAY_FORMATS else "solution"
    if _may_have_clock_t(contents, fields):
        return "unclear"
    places = Places.of(contents, fields)
    # Both a state and the path of a particle are often called x, but each run has another.
    if places.coordinates and not places.are_listed:
        theirs = Places.of(other(), fields).coordinates
        if len(theirs) != len(places.coordinates) or not all(
            _are_same(a.ravel(), b.ravel()) for a, b in zip(places.coordinates, theirs, strict=True)
        ):
            return "unclear"
    is_plain = fields and all(_lies_in_space(contents, x, places) for x in fields)
    return "solution" if is_plain else "unclear"


def count_steps(contents: Contents) -> int:
    """The most snapshots that anything in the file speaks of."""
    about = {k: x for k, x in contents.about.items() if k in contents.arrays and not x.aside}
    counts = [contents.arrays[k].shape[x.axis] for k, x in about.items() if x.axis is not None]
    counts += [math.prod(contents.arrays[x].shape) for x in resolve.named_clocks(contents)]
    counts += [len(x.times) for x in about.values() if x.times is not None]
    return max([*counts, contents.extras.get("results", 1)])


def counts_iterations(contents: Contents) -> bool:
    """Of a table whose rows are a solver's steps."""
    return any(map(_ITERATION.fullmatch, contents.headings[:1]))


def _judge_table(contents: Contents, name: str, other: Callable[[], Contents]) -> Verdict:
    headings, shape = contents.headings, contents.only().shape
    if len(long_axes(shape)) < 2:
        return "unclear" if named_time_column(contents, name) is not None else "solution"
    if not headings:
        return "unclear"
    table = contents.only().load(name)
    roles = ColumnRoles.of([table], headings, name)
    with collect_guesses([]):
        column = find_time_column(contents, Choices(), name)
    clock = column if column is not None and np.ptp(table[:, column].real) else None
    # A temperature may well rise from one point to the next.
    is_temperature = clock is not None and headings[clock] == "T" and leading_positions(headings)
    if (clock is not None and not is_temperature) or counts_iterations(contents):
        return "series"
    if not roles.positions or set(roles.positions) & set(roles.values):
        return "unclear"
    # The path of a particle has columns x and y too, but each run has another.
    second = other()
    if not (second.table and {headings[k] for k in roles.positions} <= set(second.headings)):
        return "unclear"
    columns = [second.headings.index(headings[k]) for k in roles.positions]
    ours, theirs = table[:, roles.positions].real, second.only().load(name)[:, columns].real
    return "solution" if _are_same(ours, theirs) and np.ptp(ours, axis=0).any() else "unclear"


def _are_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Of coordinates in any order, which may have been printed with few digits."""
    return ours.shape == theirs.shape and np.allclose(
        np.sort(ours, axis=0), np.sort(theirs, axis=0), rtol=0, atol=1e-5 * np.ptp(ours)
    )


def _may_have_clock_t(contents: Contents, fields: list[str]) -> bool:
    """A rising T is plainly a temperature only as a field among vectors."""
    if "T" not in contents.arrays or len(long_axes(contents.arrays["T"].shape)) != 1:
        return False
    has_matrix = any(len(long_axes(x.shape)) > 1 for x in contents.arrays.values())
    rises = np.all(np.diff(contents.arrays["T"].load("T").ravel().real) > 0)
    return bool(rises) and (has_matrix or "T" not in fields)


def _lies_in_space(contents: Contents, name: str, places: Places) -> bool:
    """Whether no axis of the array can be time."""
    shape, labels = contents.arrays[name].shape, contents.of(name).labels
    if len(lengths := long_axes(shape)) < 2:
        return True
    if labels is not None and len(axes := labels.of(name).dimensions) == len(shape):
        return all(
            length <= _COMPONENTS or _SPACE.fullmatch(axis) or leading_positions([axis])
            for axis, length in zip(axes, shape, strict=True)
        )
    return places.span(lengths) or (lengths[-1] <= _COMPONENTS and places.span(lengths[:-1]))
