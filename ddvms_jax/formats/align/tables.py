"""Which columns of one table are the times, and which are the states."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, with_epoch
from ddvms_jax.data.labels import Labels
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import AmbiguousError, InputError, say
from ddvms_jax.formats.align import across, columns
from ddvms_jax.formats.align.clock import run_starts
from ddvms_jax.formats.align.counters import find_spare_columns
from ddvms_jax.formats.align.fields import column_variables
from ddvms_jax.formats.align.flags import NO_FLAGS, Flags
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.steps import stepwise
from ddvms_jax.formats.align.times import column_number, find_time_column
from ddvms_jax.formats.contents import About, Contents, say_left_out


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
    if time_axis in (1, -1) and headings and not isinstance(times, str | int):
        return across.split(contents, source, has_times=dt is not None or times is not None)
    say_left_out(contents.texts, source)
    column = find_time_column(contents, choices, source)
    if column is None and times is None and dt is None:
        raise AmbiguousError(
            f"{source} is a bare array {array.shape} with no times. Give their spacing with dt= "
            "(--dt), or with times= (--times) give a file of them, or their column, such as 0"
            + (f", or name one of: {', '.join(headings[:20])}." if headings else ".")
            + " If its first row holds them, give time_axis=1."
        )
    whole = wanted in (None, [name])
    apart = {key: column_number(key, headings, array.shape, source) for key in others}
    keys = [k for k, heading in enumerate(headings) if heading in contents.keys]
    flags = Flags.of(array.load(source), headings) if headings else NO_FLAGS
    taken = (column, *apart.values(), *keys)
    spare = _find_spare(contents, choices, column, (*taken, *flags.aside))
    if (
        column is None
        and whole
        and not (apart or keys or spare)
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
        rest = [k for k in range(len(headings)) if k != column and k not in spare]
        rest = [k for k in rest if k not in keys or columns.leading_positions([headings[k]])]
        names = [headings[k] for k in rest]
        points = dt is None or columns.leading_positions(names)
        if headings and points and (long := _long(clock, table[:, rest], names, source)):
            return replace(long, kind=contents.kind, epoch=epoch)
    if spare:
        say(
            f"The column(s) {', '.join(repr(headings[k] if headings else k) for k in spare)} of "
            f"{source} only count the rows or repeat the time, and are no states. To keep one, "
            "name it in states= (--states)."
        )
    if wanted is None or whole:
        chosen = [k for k in range(table.shape[1]) if k not in (*taken, *flags.aside, *spare)]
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


def _find_spare(
    contents: Contents, choices: Choices, column: int | None, taken: Sequence[int | None]
) -> list[int]:
    """Counters and second clocks. An array that was saved as one is taken as it is."""
    array, times = contents.only(), choices.times
    by_columns = column is not None or contents.headings or contents.extras.get("printed")
    if choices.states is not None or not by_columns or len(array.shape) != 2:
        return []
    table = array.load("A table")
    if column is not None:
        times = table[:, column].real
    elif times is None:
        times = float(choices.dt or 0) * np.arange(len(table))
    else:
        times = np.ravel(with_epoch(times)[0])
    # Without names or a word on the axes, a row may as well be a point.
    by_rows = choices.time_axis == 0 or (
        choices.time_axis is None and (contents.headings or choices.dt is None)
    )
    if len(times) != len(table) or not by_rows:
        return []
    return find_spare_columns(
        table, contents.headings, checks.real_array(times, "the times"), taken
    )


def _long(clock: np.ndarray, table: np.ndarray, names: list[str], source: str) -> Contents | None:
    """A table with a row for each point at each time, if it is one. The rows may have any order."""
    times, counts = np.unique(clock, return_counts=True)
    if len(times) < 2 or counts.min() < 2 or np.ptp(counts):
        return None
    frames = table[np.argsort(clock, stable=True)].reshape(len(times), counts[0], -1)
    layout = columns.ColumnRoles.of([frames[0]], tuple(names), source)
    places = frames[:, :, layout.positions or layout.numbers].real
    fixed = places.size and np.allclose(np.sort(places[0], axis=0), np.sort(places[-1], axis=0))
    if not fixed and np.any(np.diff(clock) < 0):
        return None  # several runs, one after another
    if fixed and 1 < len(run_starts(clock)) == counts[0] / len(np.unique(places[0], axis=0)):
        return None  # likewise, each with all the points
    if not places.size:
        raise InputError(
            f"The times of {source} must increase, but each is there {counts[0]} times. If they "
            "are printed too coarsely, give dt= (--dt). If each row is a point, add a column x or "
            "id. If a column tells runs apart, name it in parameters= and give run=."
        )
    return stepwise(
        lambda i: layout.step(frames[i]), [f"{source} at t = {t:g}" for t in times], times
    )
