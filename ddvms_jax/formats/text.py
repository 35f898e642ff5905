"""Tables of numbers as solvers, spreadsheets and people write them."""

import csv
import re
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats import headers
from ddvms_jax.formats.columns import leading_positions
from ddvms_jax.formats.contents import TIME_NAME, Contents, ReadOptions, say
from ddvms_jax.formats.decoding import read_text

Line = tuple[int, str]

# A spreadsheet's error value, such as #DIV/0!, starts no comment.
_MARK = r"(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|!|//)"
_COMMENT = re.compile(rf"\s*{_MARK}")
_TRAILING_COMMENT = re.compile(rf"\s{_MARK}.*")
# Fortran drops the exponent's letter when the exponent has three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+|[+-]\d{3})?|nan|inf(inity)?)", re.I
)
_STARTS_WITH_NUMBER = re.compile(rf"""[\s,;|"']*{_NUMBER.pattern}($|[\s,;|"'])""", re.I)
_WORD = re.compile(r"[^\W\d]")
# OpenFOAM heads its probes and forces so, and puts each vector in brackets.
_MONITOR = re.compile(r"#\s*Time\b")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EXPONENT_LETTERS = str.maketrans("dDqQ", "eeee")
_DATE = re.compile(
    r"""^(\d*[,;\t])?["']?(\d{4}-\d\d-\d\d"""
    r"""([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?)["']?"""
)
#: OpenFOAM's value at a probe that lies outside the mesh.
_OUTSIDE = 1e299


def read(path: Path, options: ReadOptions) -> Contents:
    if options.decimal is not None:
        checks.one_of(options.decimal, "decimal", (".", ","))
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise InputError(f"The delimiter is {options.delimiter!r}. Give one character.")
    lines = [(n, line) for n, line in enumerate(read_text(path).splitlines(), 1) if _filled(line)]
    lines, dated = _with_dates_as_seconds(lines, path)
    if monitor := any(_MONITOR.match(line) for _, line in lines) and "(" in lines[-1][1]:
        lines = [
            (number, line.replace("(", " ").replace(")", " ").replace("\t", " "))
            for number, line in lines
        ]
    start = _first_row(lines, path)
    body = [
        (number, _TRAILING_COMMENT.sub("", line))
        for number, line in lines[start:]
        if not _COMMENT.match(line.lstrip('"'))
    ]
    delimiter = options.delimiter or _delimiter(body, path, options.decimal)
    width = len(_split(body[0][1], delimiter))
    heading, damaged = _heading(lines[:start], delimiter, width)
    # Files joined after a restart repeat their heading.
    body = damaged + [line for line in body if line[1] != heading]
    comma = _has_decimal_comma(body, delimiter, path, options.decimal)
    names, remarks = _split(heading, delimiter), _remarks(body, delimiter)
    table = _table(body, delimiter, comma, remarks, path)
    if any(_MONITOR.match(line) for _, line in lines[:start]) and (monitor or len(names) != width):
        names = names if len(names) == width else ["Time", *map(str, range(1, width))]
    elif len(names) > width and body[0][1].count(delimiter) >= len(names) - 1 and delimiter != " ":
        say(f"The column {names[width]!r} of {path} is empty, and was left out.")
        names = names[:width]
    if len(names) != width:
        names = []
        if headers.is_heading(table, _split(body[0][1], delimiter), options, path):
            names, table, body = _split(body[0][1], delimiter), table[1:], body[1:]
    if dated is not None:
        names = [*(names or map(str, range(width)))]
        names[dated] = "time"
    keep = _inside_margins(table, names, _split(body[0][1], delimiter) if body else [])
    for index in remarks:
        keep[index] = False
        say(f"The column {names[index] if names else index!r} of {path} is text, and was left out.")
    names = [name for name, kept in zip(names, keep, strict=False) if kept]
    table = np.where(np.abs(table) > _OUTSIDE, np.nan, table)[:, keep]
    if not options.gaps:
        _check_gaps(table, names, body, path)
    return Contents({path.stem: StoredArray.of(table)}, table=True, headings=tuple(names))


def _with_dates_as_seconds(lines: list[Line], path: Path) -> tuple[list[Line], int | None]:
    """For ISO dates in the first column, or after a row counter. Also returns that column."""
    if not lines or (last := _DATE.match(lines[-1][1])) is None:
        return lines, None
    matches = [_DATE.match(line) for _, line in lines]
    first = datetime.fromisoformat(next(filter(None, matches))[2])
    say(f"The dates in {path} were read as seconds since the first, {first}.")
    for index, match in enumerate(matches):
        if match is not None:
            micro = (datetime.fromisoformat(match[2]) - first) // timedelta(microseconds=1)
            number, line = lines[index]
            lines[index] = number, f"{match[1] or ''}{micro}e-6{line[match.end() :]}"
    return lines, int(bool(last[1]))


def _remarks(body: list[Line], delimiter: str) -> list[int]:
    """Columns that hold words, and no number in any row."""
    suspects = [
        k
        for k, cell in enumerate(_split(body[0][1], delimiter))
        if _WORD.match(cell) and not _NUMBER.fullmatch(cell)
    ]
    for _, line in body if suspects else ():
        cells = _split(line, delimiter)
        suspects = [k for k in suspects if k >= len(cells) or not _NUMBER.fullmatch(cells[k])]
    return suspects if len(body) > 1 else []


def _filled(line: str) -> bool:
    return bool(line.strip(" \t,;|\"'"))


def _first_row(lines: list[Line], path: Path) -> int:
    """Titles and headings come before the first line that is all numbers."""
    for index, (_, line) in enumerate(lines):
        cells = re.split(r"""[\s,;|"']+""", _TRAILING_COMMENT.sub("", line))
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
        # A row with a bad value is still a row: it is reported later, not skipped as a title.
        mostly = _STARTS_WITH_NUMBER.match(line) and 2 * sum(numeric) >= max(len(numeric), 3)
        if not _COMMENT.match(line) and numeric and (all(numeric) or mostly):
            return index
    raise InputError(f"{path} has no rows of numbers. Give a table with one number in each cell.")


def _heading(preamble: list[Line], delimiter: str, width: int) -> tuple[str, list[Line]]:
    """The column names, and any lines below them that are not units but rows with a bad cell."""
    texts = [
        _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line for _, line in preamble
    ]
    damaged: list[Line] = []
    for line, text in zip(preamble[::-1], texts[::-1], strict=True):
        cells = _split(text, delimiter)
        if len(cells) != width and not (
            len(cells) > width and delimiter != " " and text == line[1]
        ):
            break
        if any(map(TIME_NAME.fullmatch, cells)):
            return text, damaged
        if text == line[1] and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= width:
            damaged.insert(0, line)
    return (texts[-1] if texts else ""), []


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|\S+', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(body: list[Line], path: Path, decimal: str | None) -> str:
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in body[:200]]
    for candidate in ";|":
        if candidate in sample[0]:
            return candidate
    spaced = "\t" if "\t" in sample[0] and not re.search(r"\d +[-+\d]", sample[0]) else " "
    if "," not in sample[0] or decimal == ",":
        return spaced
    if re.search(r"\d\s+[-+\d]", sample[0]):
        return spaced
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?", line) for line in sample):
        if decimal == ".":
            return ","
        raise InputError(
            f"{path}, line {body[0][0]}: {sample[0]!r} is one number with a decimal comma, or two "
            "numbers. Settle it with decimal=',' or decimal='.' (--decimal)."
        )
    return ","


def _has_decimal_comma(body: list[Line], delimiter: str, path: Path, decimal: str | None) -> bool:
    if decimal is not None:
        return decimal == ","
    marked = (line for line in body if "," in line[1] and (delimiter != "," or '"' in line[1]))
    cells = ((n, cell) for n, line in marked for cell in _split(line, delimiter) if "," in cell)
    doubtful = None
    for number, cell in cells:
        if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell):
            return True
        doubtful = doubtful or (number, cell)
    if doubtful is not None:
        raise InputError(
            f"{path}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or "
            "thousands. Settle it with decimal=',' or decimal='.' (--decimal)."
        )
    return False


def _table(
    body: list[Line], delimiter: str, comma: bool, remarks: list[int], path: Path
) -> np.ndarray:
    """Empty cells and remarks come out as NaN."""
    if not (comma or remarks or "_" in body[0][1]):
        # NumPy's parser is many times faster, and takes most files.
        with suppress(ValueError):
            separator = None if delimiter == " " else delimiter
            return np.loadtxt(
                [line for _, line in body], delimiter=separator, comments=None, ndmin=2
            )
    width = len(_split(body[0][1], delimiter))
    table = np.full((len(body), width), np.nan)
    for row, (number, line) in zip(table, body, strict=True):
        cells = _split(line, delimiter)
        if len(cells) > width or not set(range(len(cells), width)) <= set(remarks):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where earlier rows have {width}. "
                "Complete the row or remove it."
            )
        for index, cell in enumerate(cells):
            if cell and index not in remarks:
                row[index] = _number(cell, comma, number, path)
    return table


def _number(cell: str, comma: bool, line: int, path: Path) -> float:
    plain = cell.replace(",", "." if comma else "")
    try:
        if "_" not in cell and not (comma and "." in cell):
            return float(plain)
    except ValueError:
        if _NUMBER.fullmatch(plain):
            return float(_BARE_EXPONENT.sub("e", plain).translate(_EXPONENT_LETTERS))
    raise InputError(
        f"{path}, line {line}: {cell[:40]!r} is not a number{' with a decimal comma' * comma}. "
        "Correct it, or start the line with # to skip it."
    )


def _inside_margins(table: np.ndarray, headings: list[str], cells: list[str]) -> np.ndarray:
    """Not the empty leading columns, nor the unnamed row counter that pandas and R write."""
    labels = zip_longest(headings, cells, range(table.shape[1]))
    unnamed = np.array([not (name or cell) for name, cell, _ in labels])
    keep = ~np.logical_and.accumulate(np.isnan(table).all(axis=0) & unnamed)
    counts = len(table) > 0 and np.all(np.diff(table[:, 0]) == 1) and table[0, 0] in (0, 1)
    if headings and not headings[0] and counts:
        keep[0] = False
    return keep


def _check_gaps(table: np.ndarray, headings: list[str], body: list[Line], path: Path) -> None:
    """A whole column may be missing, or without a time column a whole row, as under a mask."""
    gaps = ~np.isfinite(table)
    gaps &= ~np.isnan(table).all(axis=0)
    if not any(map(TIME_NAME.fullmatch, headings)):
        gaps &= ~np.isnan(table[:, leading_positions(headings) :]).all(axis=1, keepdims=True)
    for row, column in np.argwhere(gaps)[:1]:
        raise InputError(
            f"{path}, line {body[row][0]}: value {column + 1} is missing, NaN or inf. "
            "Fill it in or remove the row."
        )
