"""Which columns of one table are the times, and which are the states."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import AmbiguousError, InputError
from ddvms_jax.formats import columns
from ddvms_jax.formats.contents import TIME_NAME, About, Contents, say
from ddvms_jax.formats.fields import column_variables
from ddvms_jax.formats.steps import stepwise


def time_column(headings: Sequence[str]) -> int | None:
    named = [index for index, heading in enumerate(headings) if TIME_NAME.fullmatch(heading)]
    return named[0] if len(named) == 1 else None


def split(
    contents: Contents,
    states: str | Sequence[str] | None,
    times: Any,
    dt: float | None,
    time_axis: int | None,
    source: str,
    others: Sequence[str] = (),
) -> Contents:
    """A table, if that is all that it is. Otherwise its states, or its fields by name.

    The columns `others` are not states, and become arrays of their own.
    """
    ((name, array),) = contents.arrays.items()
    headings, wanted = list(contents.headings), [states] if isinstance(states, str) else states
    if isinstance(times, str | int):
        column: int | None = _column(times, headings, array.shape, source)
    else:
        column = time_column(headings)
    if column is None and time_axis in (1, -1) and headings:
        return _time_across(contents, source)
    if column is None and "T" in headings and times is None:
        column = _capital_t(array.load(source), headings.index("T"), dt, source)
    if column is None and times is None and dt is None:
        raise AmbiguousError(
            f"{source} is a bare array {array.shape} with no times. Give their spacing with dt= "
            "(--dt), or with times= (--times) give a file of them, or their column, such as 0"
            + (f", or name one of: {', '.join(headings[:20])}." if headings else ".")
        )
    whole = wanted in (None, [name])
    apart = {key: _column(key, headings, array.shape, source) for key in others}
    if (
        column is None
        and whole
        and not apart
        and not (column_variables(headings) and time_axis in (None, 0))
    ):
        return contents
    if time_axis not in (None, 0):
        raise InputError(f"{source} is read by columns, so time is axis 0. Leave time_axis out.")
    table = array.load(source)
    if column is not None and (count := _rows_for_each_time(table[:, column])) and headings:
        return replace(_long(table, count, column, headings, source), kind=contents.kind)
    chosen = [index for index in range(table.shape[1]) if index not in (column, *apart.values())]
    if wanted is not None and not whole:
        chosen = [_column(key, headings, table.shape, source) for key in wanted]
    variables = column_variables([headings[index] for index in chosen] if headings else [])
    about = About(0, None if column is None else table[:, column], variables=variables)
    arrays = {"columns": table[:, chosen]} | {key: table[:, index] for key, index in apart.items()}
    abouts = {"columns": about} | dict.fromkeys(apart, About(0, about.times, aside=True))
    return Contents({k: StoredArray.of(x) for k, x in arrays.items()}, abouts, kind=contents.kind)


def _capital_t(table: np.ndarray, column: int, dt: float | None, source: str) -> int | None:
    """It is time only if it behaves as time."""
    steps = np.diff(table[:, column])
    if dt is not None:
        return column if np.allclose(steps, dt, rtol=1e-3, atol=0) else None
    if not np.all(steps > 0):
        return None
    if np.ptp(steps) > 1e-3 * steps.mean() or table[0, column] > len(table) * steps.mean():
        say(f"The column T of {source} was taken for time. If it is not, give dt= or times=.")
    return column


def _time_across(contents: Contents, source: str) -> Contents:
    """A row for each point. The headings may be coordinates, and then the times."""
    ((name, array),) = contents.arrays.items()
    count, table = columns.leading_positions(contents.headings), array.load(source)
    numbers = [re.fullmatch(r"(?:t\s*=\s*)?([-+\d.e]+)", x) for x in contents.headings[count:]]
    times = np.array([float(match[1]) for match in numbers if match]) if all(numbers) else None
    if times is not None and np.array_equal(times, np.arange(len(times))):
        times = None  # these only count the columns
    about = About(1, times)
    if count:
        about = replace(
            about, mesh=partial(columns.point_mesh, table[:, max(count - 3, 0) : count])
        )
    return Contents({name: StoredArray.of(table[:, count:])}, {name: about}, kind=contents.kind)


def _rows_for_each_time(times: np.ndarray) -> int:
    """In a long table, each time has the same number of rows. Otherwise this is 0."""
    count = int(np.argmax(times != times[0]))
    regular = (
        count > 1 and len(times) % count == 0 and not np.ptp(times.reshape(-1, count), axis=1).any()
    )
    return count if regular else 0


def _long(table: np.ndarray, count: int, column: int, headings: list[str], source: str) -> Contents:
    frames, times = (
        np.delete(table, column, axis=1).reshape(-1, count, len(headings) - 1),
        table[::count, column],
    )
    layout = columns.Layout.of([frames[0]], tuple(np.delete(headings, column).tolist()), source)
    if not layout.positions:
        raise InputError(f"The times of {source} must increase, but each is there {count} times.")
    return stepwise(
        lambda i: layout.step(frames[i]), [f"{source} at t = {t:g}" for t in times], times
    )


def _column(key: str | int, headings: list[str], shape: tuple[int, ...], source: str) -> int:
    if len(shape) == 2 and key in headings:
        return headings.index(str(key))
    if len(shape) == 2 and re.fullmatch(r"-?\d+", str(key)) and -shape[1] <= int(key) < shape[1]:
        return int(key) % shape[1]
    names = f", or one of: {', '.join(headings[:30])}" if headings else ""
    raise InputError(f"{source} {shape} has no column {key!r}. Give its number, from 0{names}.")
