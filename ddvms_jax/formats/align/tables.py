"""Which columns of one table are the times, and which are the states."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.labels import Labels
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import AmbiguousError, InputError, say
from ddvms_jax.formats.align import across, columns
from ddvms_jax.formats.align.fields import column_variables
from ddvms_jax.formats.align.flags import Flags
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.steps import stepwise
from ddvms_jax.formats.contents import TIME_NAME, About, Contents


def time_column(headings: Sequence[str]) -> int | None:
    named = [index for index, heading in enumerate(headings) if TIME_NAME.fullmatch(heading)]
    return named[0] if len(named) == 1 else None


def unit_in(headings: Sequence[str]) -> Epoch | None:
    """That of a heading such as "t [ms]", or "time (hours since 2024-03-01)"."""
    found = (re.search(r"[(\[]\s*(.+?)\s*[)\]]|_(s)$", heading) for heading in headings)
    return next((Epoch.parse(match[1] or match[2]) for match in found if match), None)


def columns_like(
    table: np.ndarray, headings: Sequence[str], first: Contents, who: str
) -> np.ndarray:
    """In the order of another file's."""
    wanted = first.headings
    if headings and wanted and tuple(headings) != wanted:
        if len(headings) > len(wanted):
            say("Some files have columns that the first lacks, and those were left out.")
        return table[:, name_order(headings, wanted, who)]
    if table.shape[1:] != first.only().shape[1:]:
        raise InputError(f"{who} has other columns than the first file. Make them the same.")
    return table


def split(contents: Contents, choices: Choices, source: str, others: Sequence[str]) -> Contents:
    """A table, if that is all that it is. Otherwise its states, or its fields by name.

    The columns `others` are not states, and become arrays of their own.
    """
    ((name, array),) = contents.arrays.items()
    headings, times, dt, time_axis = (
        list(contents.headings),
        choices.times,
        choices.dt,
        choices.time_axis,
    )
    wanted = [choices.states] if isinstance(choices.states, str) else choices.states
    if isinstance(times, str | int):
        column: int | None = column_number(times, headings, array.shape, source)
    elif time_axis in (1, -1) and headings:
        return across.split(contents, source, has_times=dt is not None or times is not None)
    else:
        column = time_column(headings)
    if column is None and "T" in headings and times is None:
        column = _capital_t(array.load(source).real, headings.index("T"), dt, source)
    if column is None and times is None and dt is None:
        raise AmbiguousError(
            f"{source} is a bare array {array.shape} with no times. Give their spacing with dt= "
            "(--dt), or with times= (--times) give a file of them, or their column, such as 0"
            + (f", or name one of: {', '.join(headings[:20])}." if headings else ".")
            + " If its first row holds them, give time_axis=1."
        )
    whole = wanted in (None, [name])
    apart = {key: column_number(key, headings, array.shape, source) for key in others}
    if (
        column is None
        and whole
        and not apart
        and not (column_variables(headings) and time_axis in (None, 0))
    ):
        named = Labels.of_columns(headings if time_axis == 0 else ())
        return replace(contents, about={name: About(labels=named)})
    if time_axis not in (None, 0):
        raise InputError(f"{source} is read by columns, so time is axis 0. Leave time_axis out.")
    table, clock, epoch = array.load(source), None, None
    if column is not None:
        clock, epoch = (
            table[:, column].real,
            contents.epoch or unit_in(headings[column : column + 1]),
        )
        points = dt is None or columns.leading_positions(
            np.delete(headings, column).tolist() if headings else []
        )
        if headings and points and (long := _long(table, column, headings, source)):
            return replace(long, kind=contents.kind, epoch=epoch)
    flags, taken = Flags.of(table, headings), (column, *apart.values())
    if wanted is None or whole:
        chosen = [k for k in range(table.shape[1]) if k not in (*taken, *flags.aside)]
    else:
        chosen = [column_number(key, headings, table.shape, source) for key in wanted]
    states, names = table[:, chosen], [headings[index] for index in chosen] if headings else []
    if guessed := whole and not set(flags.aside) <= set(taken):
        states = np.where(flags.invalid(table)[:, None], np.nan, states)
    about = About(
        0,
        clock,
        variables=column_variables(names),
        labels=Labels.of_columns(names),
        note=flags.note * guessed,
    )
    arrays = {"columns": states} | {key: table[:, index] for key, index in apart.items()}
    abouts = {"columns": about} | {
        key: About(0, clock, aside=True, labels=Labels.of_columns(headings[index : index + 1]))
        for key, index in apart.items()
    }
    stored = {key: StoredArray.of(values) for key, values in arrays.items()}
    return Contents(stored, abouts, epoch=epoch, kind=contents.kind)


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


def _long(table: np.ndarray, column: int, headings: list[str], source: str) -> Contents | None:
    """A table with a row for each point at each time, if it is one. The rows may have any order."""
    times, counts = np.unique(table[:, column].real, return_counts=True)
    if len(times) < 2 or counts.min() < 2 or np.ptp(counts):
        return None
    names, rows = (
        np.delete(headings, column).tolist(),
        np.argsort(table[:, column].real, stable=True),
    )
    frames = np.delete(table[rows], column, axis=1).reshape(len(times), counts[0], -1)
    layout = columns.Layout.of([frames[0]], tuple(names), source)
    places = frames[:, :, layout.positions or layout.numbers].real
    fixed = places.size and np.allclose(np.sort(places[0], axis=0), np.sort(places[-1], axis=0))
    if not fixed and np.any(np.diff(table[:, column].real) < 0):
        return None  # several runs, one after another
    if not places.size:
        raise InputError(
            f"The times of {source} must increase, but each is there {counts[0]} times. If they "
            "are "
            "printed too coarsely, give dt= (--dt). If each row is a point, add a column x or id."
        )
    return stepwise(
        lambda i: layout.step(frames[i]), [f"{source} at t = {t:g}" for t in times], times
    )


def column_number(
    key: str | int, headings: Sequence[str], shape: tuple[int, ...], source: str
) -> int:
    if len(shape) == 2 and key in headings:
        return headings.index(str(key))
    if len(shape) == 2 and re.fullmatch(r"-?\d+", str(key)) and -shape[1] <= int(key) < shape[1]:
        return int(key) % shape[1]
    names = f", or one of: {', '.join(headings[:30])}" if headings else ""
    raise InputError(f"{source} {shape} has no column {key!r}. Give its number, from 0{names}.")
