"""Which column of a table holds the times."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ddvms_jax.errors import AmbiguousError, InputError, say
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.counters import Column, counts_rows, follows, names_quantity
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import RUN_NAME, TIME_LIKE, TIME_NAME, Contents


def find_time_column(contents: Contents, choices: Choices, source: str) -> int | None:
    headings, array = contents.headings, contents.only()
    if isinstance(choices.times, str | int):
        return column_number(choices.times, headings, array.shape, source)
    column = named_time_column(contents, source)
    if column is not None or choices.times is not None or not headings:
        return column
    table = array.load(source).real
    if "T" in headings:
        column = _capital_t(table, headings.index("T"), choices.dt, source)
    if column is None and choices.dt is None:
        column = _runs_like_a_clock(table, contents, source)
    return column


def named_time_column(contents: Contents, source: str) -> int | None:
    """That of the dates, or else the one that is named as the times. Others must repeat it."""
    named = [k for k, heading in enumerate(contents.headings) if TIME_NAME.fullmatch(heading)]
    if contents.clock is not None or len(named) < 2:
        return next(iter(named), None) if contents.clock is None else contents.clock
    table = contents.only().load(source).real
    rising = [k for k in named if _mostly_rises(table[:, k])] or named
    first, *others = [k for k in rising if _is_surely_time(contents.headings[k])] or rising
    if not all(follows(table[:, k], table[:, first]) for k in others):
        names = ", ".join(repr(contents.headings[k]) for k in (first, *others))
        raise AmbiguousError(
            f"The columns {names} of {source} could each be the times, and they differ. Give one, "
            "by its name or its number, with times= (--times)."
        )
    return first


def dates_are_the_times(name: str, others: Mapping[str, Column], wanted: str | None) -> bool:
    """Whether the column `name` is the clock, and none of the `others`, which hold numbers."""
    clocks = [x for x in others if _is_surely_time(x) and _mostly_rises(others[x].real)]
    if wanted is not None:
        clocks = [wanted] if wanted != name and wanted in others and not wanted.isdigit() else []
    if clocks:
        say(f"The dates in {name!r} were left out, since {clocks[0]!r} holds the times.")
    return not clocks


def column_number(
    key: str | int, headings: Sequence[str], shape: tuple[int, ...], source: str
) -> int:
    if len(shape) == 2 and key in headings:
        return headings.index(str(key))
    if len(shape) == 2 and re.fullmatch(r"-?\d+", str(key)) and -shape[1] <= int(key) < shape[1]:
        return int(key) % shape[1]
    names = f", or one of: {', '.join(headings[:30])}" if headings else ""
    raise InputError(f"{source} {shape} has no column {key!r}. Give its number, from 0{names}.")


def _is_surely_time(name: str) -> bool:
    """Ts, TT and "t [°C]" are temperatures too, so they yield to any other clock."""
    return bool(TIME_NAME.fullmatch(name)) and not (name in ("Ts", "TT") or names_quantity(name))


def _mostly_rises(column: Column) -> bool:
    """Times go back only now and then: at a restart, or for the next run."""
    steps = np.diff(column)
    return bool(np.sum(steps > 0) > 4 * np.sum(steps < 0))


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


def _runs_like_a_clock(table: np.ndarray, contents: Contents, source: str) -> int | None:
    """One that is called some kind of time, or else the first, if it rises in even steps."""
    headings = contents.headings
    found = [
        k for k, x in enumerate(headings) if TIME_LIKE.fullmatch(x) and _mostly_rises(table[:, k])
    ]
    values = (
        k
        for k, name in enumerate(headings)
        if not (name in contents.keys or RUN_NAME.fullmatch(name) or counts_rows(table[:, k], name))
    )
    # Where the heading holds numbers, or the column is a position, each row is a point.
    by_points = all(re.search(r"\d\.\d|^\d+$", name) for name in headings[-2:])
    if not found and not by_points and (first := next(values, None)) is not None:
        steps = np.diff(table[:, first])
        even = len(steps) > 3 and steps.min() > 0 and np.ptp(steps) <= 1e-2 * steps.mean()
        is_value = leading_positions([headings[first]]) or names_quantity(headings[first])
        found = [first] if even and not is_value else []
    for column in found[:1]:
        say(
            f"The column {headings[column]!r} of {source} was taken for the times. If it is not, "
            "give dt= or times=."
        )
    return next(iter(found), None)
