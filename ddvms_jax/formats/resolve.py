"""Decide which arrays of a file are the states and the times, or say what would settle it."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import AmbiguousError, InputError
from ddvms_jax.formats.contents import TIME_NAME, Contents
from ddvms_jax.formats.fields import column_variables, joined


def pick_times(contents: Contents, times: Any, dt: float | None, source: str) -> np.ndarray | None:
    """The times as the file or the caller gives them, or None if they are to come from `dt`."""
    if dt is not None:
        return None
    if isinstance(times, str):
        values = contents.arrays[find(contents, times, source)].load(times)
    elif times is not None:
        values = times
    elif contents.times is not None:
        values = contents.times
    else:
        vectors = [name for name, array in contents.arrays.items() if _is_vector(array.shape)]
        named = [name for name in vectors if TIME_NAME.fullmatch(name.rpartition("/")[2])]
        clocks = [contents.arrays[name].load(name).ravel() for name in named]
        if not clocks or not all(np.array_equal(clock, clocks[0]) for clock in clocks):
            options = f" Vectors in it: {contents.listing(named or vectors)}." if vectors else ""
            raise AmbiguousError(
                f"Cannot tell the times of {source}.{options} Name them with times= (--times), "
                "or give their spacing with dt= (--dt)."
            )
        values = clocks[0]
    array = checks.finite_array(values, "the times")
    if not _is_vector(array.shape):
        raise InputError(f"The times have shape {array.shape}. Give a vector of two or more.")
    return array.ravel()


def pick_states(
    contents: Contents,
    states: str | Sequence[str] | None,
    count: int | None,
    time_axis: int | None,
    source: str,
) -> tuple[StoredArray, Variables]:
    """The states with time first, and their variables."""
    if states is None:
        names = [_only_candidate(contents, count, source)]
    else:
        given = [states] if isinstance(states, str) else states
        names = [find(contents, name, source) for name in given]
    axis = 0 if contents.time_first else time_axis
    array, variables = joined({n: _time_first(contents.arrays[n], n, count, axis) for n in names})
    return array, variables or contents.variables


def split_table(
    contents: Contents,
    states: str | Sequence[str] | None,
    times: Any,
    dt: float | None,
    source: str,
) -> Contents | None:
    """A table's time column and state columns, if that is how it is laid out."""
    ((name, array),) = contents.arrays.items()
    headings = list(contents.headings)
    named = [index for index, heading in enumerate(headings) if TIME_NAME.fullmatch(heading)]
    if isinstance(times, str | int):
        column: int | None = _column(times, headings, array.shape, source)
    elif len(named) == 1:
        column = named[0]
    elif times is None and dt is None:
        raise AmbiguousError(
            f"{source} is a bare array {array.shape} with no times. Give their spacing with dt= "
            "(--dt), or with times= (--times) give a file of them, or their column, such as 0"
            + (f", or name one of: {', '.join(headings[:20])}." if headings else ".")
        )
    else:
        column = None
    if column is None and (states is None or states == name):
        return None
    table = array.load(source)
    wanted = [states] if isinstance(states, str) else states
    if wanted is None or wanted == [name]:
        columns = [index for index in range(table.shape[1]) if index != column]
    else:
        columns = [_column(key, headings, table.shape, source) for key in wanted]
    stamps = None if column is None else table[:, column]
    variables = column_variables([headings[index] for index in columns] if headings else [])
    arrays = {name: StoredArray.of(table[:, columns])}
    return Contents(arrays, stamps, time_first=True, variables=variables)


def find(contents: Contents, name: str, source: str) -> str:
    wanted = name.strip("/")
    if wanted in contents.arrays:
        return wanted
    nested = [key for key in contents.arrays if key.endswith("/" + wanted)]
    if len(nested) != 1:
        raise InputError(f"{source} has no variable {name!r}. Choose from: {contents.listing()}.")
    return nested[0]


def _column(key: str | int, headings: list[str], shape: tuple[int, ...], source: str) -> int:
    if len(shape) == 2 and key in headings:
        return headings.index(str(key))
    if len(shape) == 2 and re.fullmatch(r"-?\d+", str(key)) and -shape[1] <= int(key) < shape[1]:
        return int(key) % shape[1]
    names = f", or one of: {', '.join(headings[:30])}" if headings else ""
    raise InputError(f"{source} {shape} has no column {key!r}. Give its number, from 0{names}.")


def _is_vector(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) == max(shape, default=0) > 1


def _only_candidate(contents: Contents, count: int | None, source: str) -> str:
    names = list(contents.arrays)
    if not (contents.time_first or contents.table):
        names = [n for n in names if sum(length > 1 for length in contents.arrays[n].shape) > 1]
        names = [n for n in names if count is None or count in contents.arrays[n].shape]
    if len(names) == 1 or "states" in names:
        return names[0] if len(names) == 1 else "states"
    if not names:
        raise InputError(
            f"No array in {source} can be the states{f' for {count} times' if count else ''}. "
            f"It holds: {contents.listing() or 'no numeric arrays'}."
        )
    raise AmbiguousError(
        f"Several arrays in {source} could be the states: {contents.listing(names)}. "
        "Name one with states= (--states)."
    )


def _time_first(array: StoredArray, name: str, count: int | None, axis: int | None) -> StoredArray:
    shape, axes = array.shape, range(len(array.shape))
    if len(shape) < 2:
        raise InputError(f"{name!r} has shape {shape}. States need a time axis and a space axis.")
    if axis is None:
        possible = [a for a in axes if shape[a] == count or (count is None and shape[a] > 1)]
        if not possible:
            raise InputError(
                f"No axis of {name!r} {shape} has the length of the {count} times. Check both."
            )
        if len(possible) > 1:
            choices = " or ".join(map(str, possible))
            raise AmbiguousError(
                f"Time could be axis {choices} of {name!r} {shape}. Settle it with time_axis= "
                "(--time-axis)."
            )
        axis = possible[0]
    if not -len(shape) <= axis < len(shape) or count not in (None, shape[axis]):
        times = f" with the length of the {count} times" if count else ""
        raise InputError(f"{name!r} {shape} has no axis {axis}{times}. Check both.")
    axis %= len(shape)
    return array.transposed((axis, *(a for a in axes if a != axis))) if axis else array
