"""From lines of text to cells, and from cells to numbers."""

import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import TIME_NAME

#: With its number in the file.
Line = tuple[int, str]

# A spreadsheet's error value, such as #DIV/0!, starts no comment.
_MARK = r"(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|!|//)"
COMMENT = re.compile(rf"\s*{_MARK}")
TRAILING_COMMENT = re.compile(rf"\s{_MARK}.*")
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+|[+-]\d{3})?|nan|inf(inity)?)", re.I)
MISSING = re.compile(r"|#?n/?a|null|none|<na>|-{1,3}|\?|-?nan\(ind\)", re.I)
# Fortran drops the exponent's letter when the exponent has three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EXPONENT_LETTERS = str.maketrans("dDqQ", "eeee")
_PART = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan)"
_COMPLEX = re.compile(rf"\(?(?<![\w.])(?:([+-]?{_PART})(?=[+-]))?\+?([+-]?{_PART})[ij]\b\)?", re.I)


def split(line: str, delimiter: str, whole: bool = False) -> list[str]:
    """Without the empty cells at its end, unless it is wanted `whole`."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|\S+', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1] and not whole:
        cells.pop()
    return cells


def width_of(body: list[Line], delimiter: str) -> int:
    """That of the first row, whose last cells may be empty."""
    least, most = (len(split(body[0][1], delimiter, whole)) for whole in (False, True))
    lengths = (len(split(line, delimiter)) for _, line in body) if most > least else [least]
    return min(max(lengths), most)


def is_complex(body: list[Line]) -> bool:
    return any(_COMPLEX.search(line) for _, line in body[:: len(body) // 20 + 1])


def with_part(lines: list[Line], part: int) -> list[Line]:
    """Each complex number becomes its real part (1), its imaginary part (2), or zero (0)."""
    return [(n, _COMPLEX.sub(lambda x: (part and x[part]) or "0.0", line)) for n, line in lines]


def remarks(body: list[Line], delimiter: str) -> list[int]:
    """Columns that hold words, and no number in any row."""
    ends = (enumerate(split(line, delimiter)) for _, line in (body[0], body[-1]))
    suspects = {
        k for own in ends for k, x in own if not (NUMBER.fullmatch(x) or MISSING.fullmatch(x))
    }
    for _, line in body if suspects else ():
        cells = split(line, delimiter)
        suspects = {k for k in suspects if k >= len(cells) or not NUMBER.fullmatch(cells[k])}
    return sorted(suspects) if len(body) > 1 else []


def is_cut_short(body: list[Line], delimiter: str) -> bool:
    """Whether the last row, which no line break follows, was still being written."""
    *before, last = (split(line, delimiter, whole=True) for _, line in body[-50:])
    if len(before) < 2 or len(last) != len(before[-1]):
        return len(before) > 1 and len(last) < len(split(body[-2][1], delimiter))
    column = [row[-1] for row in before if len(row) == len(last)]
    if not all(map(NUMBER.fullmatch, column)) or (
        MISSING.fullmatch(last[-1]) and last[-1] not in ("", "-")
    ):
        return False
    if not NUMBER.fullmatch(last[-1]):
        return True
    *exponents, exponent = (len(re.split("[eEdD]", cell + "e")[1]) for cell in (*column, last[-1]))
    *usual, own = (len(re.sub(r"^[+-]?\d*", "", cell)) for cell in (*column, last[-1]))
    if exponent >= min(exponents) and own >= min(usual):
        return False
    # Where the number of digits varies, a short number is cut only if it is also out of line.
    with suppress(ValueError):
        jumps = np.abs(np.diff([float(cell.replace(",", ".")) for cell in (*column, last[-1])]))
        return (len(usual) > 4 and min(usual) == max(usual)) or bool(
            jumps[-1] > 3 * jumps[:-1].max()
        )
    return True


def delimiter_of(body: list[Line], heading: str, path: Path, decimal: str | None) -> str:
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
        two_names = heading.count(",") == 1 and TIME_NAME.fullmatch(heading.partition(",")[0])
        if decimal == "." or two_names:
            return ","
        raise InputError(
            f"{path}, line {body[0][0]}: {sample[0]!r} is one number with a decimal comma, or two "
            "numbers. Settle it with decimal=',' or decimal='.' (--decimal)."
        )
    return ","


def has_decimal_comma(body: list[Line], delimiter: str, path: Path, decimal: str | None) -> bool:
    if decimal is not None:
        return decimal == ","
    marked = (line for line in body if "," in line[1] and (delimiter != "," or '"' in line[1]))
    cells = ((n, cell) for n, line in marked for cell in split(line, delimiter) if "," in cell)
    doubtful = None
    for number, cell in cells:
        if NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell):
            return True
        doubtful = doubtful or (number, cell)
    if doubtful is not None:
        raise InputError(
            f"{path}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or "
            "thousands. Settle it with decimal=',' or decimal='.' (--decimal)."
        )
    return False


def numbers(
    body: list[Line], delimiter: str, comma: bool, remarks: list[int], path: Path
) -> np.ndarray:
    """Missing values and remarks come out as NaN."""
    if not (comma or remarks or "_" in body[0][1]):
        # NumPy's parser is many times faster, and takes most files.
        with suppress(ValueError):
            separator = None if delimiter == " " else delimiter
            return np.loadtxt(
                [line for _, line in body], delimiter=separator, comments=None, ndmin=2
            )
    width = width_of(body, delimiter)
    table = np.full((len(body), width), np.nan)
    for row, (number, line) in zip(table, body, strict=True):
        cells = split(line, delimiter)
        absent = range(len(split(line, delimiter, whole=True)), width) if len(cells) < width else ()
        if len(cells) > width or not set(absent) <= set(remarks):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where earlier rows have {width}. "
                "Complete the row or remove it."
            )
        for index, cell in enumerate(cells):
            if index not in remarks and not MISSING.fullmatch(cell):
                row[index] = _number(cell, comma, number, path)
    return table


def _number(cell: str, comma: bool, line: int, path: Path) -> float:
    plain = cell.replace(",", "." if comma else "")
    try:
        if "_" not in cell and not (comma and "." in cell):
            return float(plain)
    except ValueError:
        if NUMBER.fullmatch(plain):
            return float(_BARE_EXPONENT.sub("e", plain).translate(_EXPONENT_LETTERS))
    raise InputError(
        f"{path}, line {line}: {cell[:40]!r} is not a number{' with a decimal comma' * comma}. "
        "Correct it, or start the line with # to skip it."
    )
