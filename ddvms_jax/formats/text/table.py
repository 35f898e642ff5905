"""A table of numbers, with whatever stands around it."""

import re
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.times import dates_are_the_times
from ddvms_jax.formats.contents import TIME_NAME, Contents, ReadOptions
from ddvms_jax.formats.text import cells, dates, headers
from ddvms_jax.formats.text.cells import COMMENT, TRAILING_COMMENT, Line, split
from ddvms_jax.formats.text.decoding import read_text

# OpenFOAM heads its probes and forces so, and puts each vector in brackets.
_MONITOR = re.compile(r"#\s*Time\b")
_FLUENT_HEADING = re.compile(r'^\s*\((".*")\)\s*$')
#: OpenFOAM's value at a probe that lies outside the mesh.
_OUTSIDE = 1e299


def read(path: Path, options: ReadOptions) -> Contents:
    if options.decimal is not None:
        checks.one_of(options.decimal, "decimal", (".", ","))
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise InputError(f"The delimiter is {options.delimiter!r}. Give one character.")
    text = read_text(path)
    lines = cells.filled_lines(text)
    unfinished = bool(lines) and text.endswith(lines[-1][1])
    if not cells.is_complex(lines[-20:]):
        return parse(lines, path, options, unfinished)
    # Real columns are in each of these alike.
    zero, real, imaginary = (parse(cells.with_part(lines, x), path, options) for x in range(3))
    parts = [parsed.only().load(str(path)) for parsed in (zero, real, imaginary)]
    return replace(real, arrays={path.stem: StoredArray.of(parts[1] + 1j * (parts[2] - parts[0]))})


def parse(
    lines: list[Line], path: Path, options: ReadOptions, unfinished: bool = False
) -> Contents:
    """The table in these lines. If it is `unfinished`, no line break follows the last."""
    dated = None if options.times_across else dates.mark_dates(lines)
    lines = _without_brackets(dated.lines if dated else lines)
    start = headers.first_row(lines, path)
    line_before = lines[start - 1][1] if start > 0 else ""
    delimiter = options.delimiter or cells.delimiter_of(
        _rows(lines[start : start + 400]), line_before, path, options.decimal
    )
    start = headers.first_labelled_row(lines, start, delimiter)
    preamble, body = lines[:start], _rows(lines[start:])
    if unfinished and body[-1] == lines[-1] and cells.is_cut_short(body, delimiter):
        say(
            f"The last row of {path}, line {body.pop()[0]}, is only half written, and was left out."
        )
    width, column = cells.width_of(body, delimiter), None
    # Files joined after a restart repeat their heading.
    repeats = {line for _, line in preamble}
    if dated:
        column = len(split(dated.prefix + "0", delimiter, whole=True)) - 1
        if delimiter == " " or _spans_two_cells(dated.stamps[-1], delimiter):
            preamble = [
                (n, _one_name_for_the_date(x, delimiter, column, width)) for n, x in preamble
            ]
    heading, damaged = headers.heading_of(preamble, delimiter, width)
    repeats.add(heading)
    body = damaged + [x for x in body if x[1] not in repeats]
    comma = cells.has_decimal_comma(body, delimiter, path, options.decimal)
    remarks = [index for index in cells.remarks(body, delimiter) if index < width]
    table = cells.numbers(body, delimiter, comma, remarks, path)
    names = _names(heading, preamble, body[0][1], delimiter, width, path)
    if (
        not names
        and not dated
        and headers.is_heading(table, split(body[0][1], delimiter), options, path)
    ):
        names, table, body = split(body[0][1], delimiter), table[1:], body[1:]
    keep = _inside_margins(table, names, split(body[0][1], delimiter) if body else [], column)
    keep[remarks], epoch = False, None
    if dated and column is not None:
        names = [*(names or map(str, range(width)))]
        others = {names[k]: table[:, k] for k in np.flatnonzero(keep) if k != column}
        if dates_are_the_times(names[column], others, options.times):
            _check_times(table[:, column], column, body, delimiter, path)
            stamps = [dated.stamps[int(x)] for x in table[:, column]]
            table[:, column], epoch = dates.parse_dates(
                stamps, options.dayfirst, path, names[column]
            )
            if names[column] != options.times and "time" not in others:
                names[column] = "time"
        else:
            keep[column], column = False, None
    elif options.times_across and len(stamps := dates.in_heading(names)) > 1:
        times, epoch = dates.parse_dates(stamps, options.dayfirst, path)
        names[-len(times) :] = map(repr, times.tolist())
    rows = [split(line, delimiter) + [""] * width for _, line in body] if remarks else []
    texts = {
        (names and names[k]) or str(k): np.array([x[k] for x in rows], object) for k in remarks
    }
    table = np.where((np.abs(table) > _OUTSIDE) & np.isfinite(table), np.nan, table)
    clocks = [k for k, name in enumerate(names) if keep[k] and TIME_NAME.fullmatch(name)]
    if column is None and len(clocks) == 1:
        _check_times(table[:, clocks[0]], clocks[0], body, delimiter, path)
    _check_values(table[:, keep], body, path, options)
    return Contents(
        {path.stem: StoredArray.of(table[:, keep])},
        table=True,
        headings=tuple(name for name, kept in zip(names, keep, strict=False) if kept),
        epoch=epoch,
        extras={"printed": True},
        texts=texts,
        clock=None if column is None else int(keep[:column].sum()),
    )


def _rows(lines: list[Line]) -> list[Line]:
    return [(n, TRAILING_COMMENT.sub("", x)) for n, x in lines if not COMMENT.match(x.lstrip('"'))]


def _spans_two_cells(stamp: re.Match[str], delimiter: str) -> bool:
    has_both = stamp["day"] and stamp["clock"]
    return bool(has_both) and delimiter in stamp.string[stamp.end("day") : stamp.start("clock")]


def _without_brackets(lines: list[Line]) -> list[Line]:
    """Those of OpenFOAM's vectors, and those around Fluent's heading."""
    if any(_MONITOR.match(line) for _, line in lines) and "(" in lines[-1][1]:
        return [(n, re.sub(r"[()\t]", " ", line)) for n, line in lines]
    return [(n, _FLUENT_HEADING.sub(r"\1", x) if "(" in x[:3] else x) for n, x in lines]


def _one_name_for_the_date(line: str, delimiter: str, column: int, width: int) -> str:
    """A date and a time of day are one value here, though the heading may name two."""
    if not line.lstrip("#%\"' ,;\t")[:1].isalpha():
        return line
    mark = found[0] if (found := COMMENT.match(line)) else ""
    names = split(line[len(mark) :], delimiter)
    if len(names) <= width or (
        delimiter == " "
        and not (len(names) == width + 1 and re.search("dat|day|tag", names[column], re.I))
    ):
        return line
    names[column : column + 2] = ["time"]
    return mark + delimiter.join(f'"{name}"' for name in names)


def _names(
    heading: str, preamble: list[Line], row: str, delimiter: str, width: int, path: Path
) -> list[str]:
    """Those in the heading, if they fit the rows."""
    names = split(heading, delimiter)
    if len(names) != width and any(_MONITOR.match(line) for _, line in preamble):
        return ["Time", *map(str, range(1, width))]
    # Rows may stop before columns that are empty, but a sentence with more cells is no heading.
    is_prose = ", " in heading and not any(map(TIME_NAME.fullmatch, names))
    stops_short = any(line == heading for _, line in preamble) and not is_prose
    if (
        len(names) > width
        and delimiter != " "
        and (stops_short or row.count(delimiter) >= len(names) - 1)
    ):
        say(f"The column {names[width]!r} of {path} is empty, and was left out.")
        return names[:width]
    return names if len(names) == width else []


def _inside_margins(
    table: np.ndarray, headings: list[str], first: list[str], dated: int | None
) -> np.ndarray:
    """Not the empty leading columns, nor the unnamed row counter that pandas and R write."""
    labels = zip_longest(headings, first, range(table.shape[1]))
    unnamed = np.array([not (name or cell) for name, cell, _ in labels])
    keep = ~np.logical_and.accumulate(np.isnan(table).all(axis=0) & unnamed)
    counts = len(table) > 0 and np.all(np.diff(table[:, 0]) == 1) and table[0, 0] in (0, 1)
    if headings and not headings[0] and counts and dated != 0:
        keep[0] = False
    return keep


def _check_times(
    times: np.ndarray, column: int, body: list[Line], delimiter: str, path: Path
) -> None:
    for number, line in (body[row] for row in np.flatnonzero(~np.isfinite(times))[:1]):
        cell = [*split(line, delimiter, whole=True), *[""] * column][column]
        raise InputError(
            f"{path}, line {number}: {cell!r} is no time. Correct it, or remove the row."
        )


def _check_values(table: np.ndarray, body: list[Line], path: Path, options: ReadOptions) -> None:
    for row, column in np.argwhere(np.isinf(table))[:1]:
        raise InputError(
            f"{path}, line {body[row][0]}: value {column + 1} is inf. Remove the rows after a "
            "blow-up, or leave the cell empty."
        )
    gaps = np.isnan(table) & ~np.isnan(table).all(axis=0)
    if gaps.any() and not options.gaps:
        say(
            f"{gaps.sum():,} value(s) in {path} are missing, first in line "
            f"{body[np.argmax(gaps.any(axis=1))][0]}. A fit fills such gaps."
        )
