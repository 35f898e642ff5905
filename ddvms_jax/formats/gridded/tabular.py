"""A pandas frame, as a table."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddvms_jax.data.checks import number_array
from ddvms_jax.data.dates import Epoch, is_dates
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align.times import dates_are_the_times
from ddvms_jax.formats.contents import RUN_NAME, TIME_NAME, Contents, ReadOptions
from ddvms_jax.formats.text import dates

#: Its name and its values.
Column = tuple[str, Any]


def read(frame: Any, options: ReadOptions) -> Contents:
    """The index is the times, unless it only counts the rows, or a column is named as them."""
    for level in frame.columns.names if frame.columns.nlevels > 1 else ():
        if RUN_NAME.fullmatch(str(level)):
            frame = frame.stack(level, future_stack=True).dropna(how="all")
    columns = [(str(name), values) for name, values in frame.reset_index(drop=True).items()]
    index, levels = _split_index(frame.index, [name for name, _ in columns], options)
    numbers: list[Column] = []
    texts, dated = {}, []
    for name, values in [*index, *levels, *columns]:
        if _holds_dates(values):
            dated.append((name, values, len(numbers)))
        elif (column := _numbers(values)) is not None:
            numbers.append((name, column))
        else:
            texts[name] = np.asarray(values, object)
    dated.sort(key=lambda item: (item[0] != options.times, not TIME_NAME.fullmatch(item[0])))
    texts |= {name: np.asarray(values, object) for name, values, _ in dated[1:]}
    epoch = clock = None
    if dated and dates_are_the_times(dated[0][0], dict(numbers), options.times):
        name, values, clock = dated[0]
        times, epoch = _read_dates(values, name, options)
        keeps_name = name == options.times or "time" in dict(numbers)
        numbers.insert(clock, (name if keeps_name else "time", times))
    table = np.column_stack([values for _, values in numbers] or [np.empty((len(frame), 0))])
    headings = [name for name, _ in numbers]
    if options.times_across and _holds_dates(frame.columns):
        times, epoch = _read_dates(frame.columns, "", options)
        headings[-len(times) :] = map(repr, times.tolist())
    return Contents(
        {"frame": StoredArray.of(table)},
        table=True,
        headings=tuple(headings),
        epoch=epoch,
        kind="pandas",
        texts=texts,
        clock=clock,
        keys=tuple(name for name, _ in levels),
    )


def _split_index(
    index: Any, headings: list[str], options: ReadOptions
) -> tuple[list[Column], list[Column]]:
    """Its level of times, if that is needed, and the levels that label the rows."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    named = [x.name is not None and _is_time_name(str(x.name), options) for x in levels]
    dated = list(map(_holds_dates, levels))
    has_column = any(_is_time_name(name, options) for name in headings)
    floats = [x.dtype.kind == "f" and not (has_column or options.times_across) for x in levels]
    # Of levels that are equally like times, it is the innermost.
    *signs, place = max(zip(named, dated, floats, range(len(levels)), strict=True))
    clock, labels = [], []
    for k, level in enumerate(levels):
        name = None if level.name is None else str(level.name)
        if k == place and any(signs):
            clock = [(name or "index" if named[k] or has_column else "time", level)]
        elif not any(signs) and k == len(levels) - 1 and _counts_rows(level):
            continue
        elif len(levels) > 1 or level.has_duplicates or options.times_across:
            unnamed = "sensor" if clock else "run"
            labels.append((name or (f"{unnamed} {k}" if len(levels) > 2 else unnamed), level))
    # A level may have been kept as a column too.
    return [x for x in clock if x[0] not in headings], [x for x in labels if x[0] not in headings]


def _is_time_name(name: str, options: ReadOptions) -> bool:
    return name == options.times or bool(TIME_NAME.fullmatch(name))


def _counts_rows(level: Any) -> bool:
    return level.dtype.kind in "iu" and (
        level.name is None or bool(np.mean(np.diff(level, prepend=-1) == 1) > 0.5)
    )


def _holds_dates(values: Any) -> bool:
    return is_dates(values) or (values.dtype.kind == "O" and bool(dates.in_column(values)))


def _read_dates(values: Any, name: str, options: ReadOptions) -> tuple[np.ndarray, Epoch]:
    if not is_dates(values):
        return dates.parse_dates(dates.in_column(values), options.dayfirst, "the frame", name)
    epoch = Epoch.starting(values)
    return epoch.times(values), epoch


def _numbers(column: Any) -> np.ndarray | None:
    with suppress(InputError):
        return number_array(column, "a column")
    return None
