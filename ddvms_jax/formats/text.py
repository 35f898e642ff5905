"""Tables of numbers as solvers, spreadsheets and people write them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import TIME_NAME, Contents, ReadOptions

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
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EXPONENT_LETTERS = str.maketrans("dDqQ", "eeee")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read(path: Path, options: ReadOptions) -> Contents:
    if options.decimal is not None:
        checks.one_of(options.decimal, "decimal", (".", ","))
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise InputError(f"The delimiter is {options.delimiter!r}. Give one character.")
    check_size((path.stat().st_size,), f"Parsing {path}", "Convert it to .npy or HDF5")
    lines = [(n, line) for n, line in enumerate(_decode(path).splitlines(), 1) if _filled(line)]
    start = _first_row(lines, path)
    body = [
        (number, _TRAILING_COMMENT.sub("", line))
        for number, line in lines[start:]
        if not _COMMENT.match(line.lstrip('"'))
    ]
    delimiter = options.delimiter or _delimiter(body, path, options.decimal)
    heading, damaged = _heading(lines[:start], delimiter, len(_split(body[0][1], delimiter)))
    # Files joined after a restart repeat their heading.
    body = damaged + [line for line in body if line[1] != heading]
    comma = _has_decimal_comma(body, delimiter, path, options.decimal)
    table = np.array(list(_rows(body, delimiter, comma, path)))
    table, headings = _without_margins(table, _split(heading, delimiter), body, path)
    return Contents({path.stem: StoredArray.of(table)}, table=True, headings=headings)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:4096].count(0) > len(raw[:4096]) / 3:
        encoding = "utf-16-le" if raw[1:4096:2].count(0) > raw[:4096:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page. Only headings can come out oddly.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is a binary file")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        text = re.sub("[\ufeff\u200b]", "", text)
    return text.rstrip("\0\x1a")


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
        if len(cells) != width:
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


def _rows(body: list[Line], delimiter: str, comma: bool, path: Path) -> Iterator[np.ndarray]:
    """Empty cells come out as NaN."""
    width = None
    for number, line in body:
        cells = _split(line, delimiter)
        row = [_number(cell, comma, number, path) if cell else np.nan for cell in cells]
        width = width or len(row)
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row)} values, where earlier rows have {width}. "
                "Complete the row or remove it."
            )
        yield np.array(row)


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


def _without_margins(
    table: np.ndarray, headings: list[str], body: list[Line], path: Path
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Drop empty leading columns, and the unnamed row counter that pandas and R write."""
    if len(headings) != table.shape[1]:
        headings = []
    keep = ~np.logical_and.accumulate(np.isnan(table).all(axis=0))
    counts = np.all(np.diff(table[:, 0]) == 1) and table[0, 0] in (0, 1)
    if headings and not headings[0] and counts:
        keep[0] = False
    table = table[:, keep]
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        raise InputError(
            f"{path}, line {body[row][0]}: value {column + 1} is missing, NaN or inf. "
            "Fill it in or remove the row."
        )
    return table, tuple(heading for heading, kept in zip(headings, keep, strict=False) if kept)
