"""From lines of text to cells, and from cells to numbers."""

import csv
import re
from collections.abc import Iterator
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
_GROUPED_BY_DOT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
#: With its thousands marked, by whether the decimal mark is a comma.
_THOUSANDS = {
    False: re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    True: re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^",;\t][^"]*$')
_CLOSE_QUOTE = re.compile(r'([^"]*[^",;\t])?"([,;\t]|$)')
#: In lines. A quote that is closed later than this is a stray one.
_LONGEST_REMARK = 10
_SETTLE = "Settle it with decimal=',' or decimal='.' (--decimal)."
_USE_PANDAS = "If the layout is a program's own, read the file with pandas and give the frame."
_EXPONENT_LETTERS = str.maketrans("dDqQ", "eeee")
_PART = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan)"
_COMPLEX = re.compile(rf"\(?(?<![\w.])(?:([+-]?{_PART})(?=[+-]))?\+?([+-]?{_PART})[ij]\b\)?", re.I)


def filled_lines(text: str) -> list[Line]:
    """A remark in quotes that has line breaks stays in the line that it starts in."""
    lines = text.splitlines()
    for start, line in enumerate(lines if '"' in text else ()):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            stop = next((k for k in range(start + 1, len(lines)) if '"' in lines[k]), start)
            if stop - start < _LONGEST_REMARK and _CLOSE_QUOTE.match(lines[stop]) and stop > start:
                lines[start : stop + 1] = [" ".join(lines[start : stop + 1])] + [""] * (
                    stop - start
                )
    return [(n, line) for n, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (NUMBER, _SPACED, *_THOUSANDS.values()))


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
    first = split(body[0][1], delimiter, whole=True) if body else []
    suspects, worded = {k for k, cell in enumerate(first) if not is_number(cell)}, set()
    for _, line in body:
        if not suspects:
            break
        cells = split(line, delimiter)
        filled = {k for k in suspects if k < len(cells) and not MISSING.fullmatch(cells[k])}
        worded |= filled
        suspects -= {k for k in filled if is_number(cells[k])}
    return sorted(suspects & worded) if len(body) > 1 else []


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
    *usual, digits = (len(re.sub(r"^[+-]?\d*", "", cell)) for cell in (*column, last[-1]))
    if exponent >= min(exponents) and digits >= min(usual):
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
        # A remark may hold one too.
        if candidate in sample[0] and 2 * sum(candidate in line for line in sample) >= len(sample):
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
            f"numbers. {_SETTLE}"
        )
    return ","


def has_decimal_comma(
    body: list[Line], delimiter: str, path: Path, decimal: str | None, typed: bool = False
) -> bool:
    """A table that was `typed` is too short to show that it always prints three decimals."""
    if decimal is not None:
        return decimal == ","

    def cells_with(mark: str) -> Iterator[tuple[int, str]]:
        lines = (x for x in body if mark in x[1] and (delimiter != mark or '"' in x[1]))
        cells = ((n, cell) for n, line in lines for cell in split(line, delimiter))
        return ((n, cell) for n, cell in cells if mark in cell and is_number(cell))

    doubts = []
    for mark, grouped in ((",", _GROUPED), (".", _GROUPED_BY_DOT)):
        for number, cell in cells_with(mark):
            if not grouped.fullmatch(cell):
                # The last mark is the decimal one, unless it repeats.
                last = max(".,", key=cell.rfind)
                return (last == ",") == (cell.count(last) == 1)
            doubts.append((number, cell))
    # Spreadsheets use semicolons where the comma marks decimals, and a dot then marks thousands.
    if doubts and ("," in doubts[0][1] or (delimiter == ";" and (typed or _drops_decimals(body)))):
        number, cell = doubts[0]
        raise InputError(
            f"{path}, line {number}: the {'comma' if ',' in cell else 'dot'} in {cell!r} may mark "
            f"decimals or thousands. {_SETTLE}"
        )
    return False


def _drops_decimals(body: list[Line]) -> bool:
    """Whether a column has both 950 and 1.050."""
    columns = zip(*(split(line, ";", whole=True) for _, line in body), strict=False)
    return any(
        any(map(_GROUPED_BY_DOT.fullmatch, column))
        and any(x.lstrip("-0").isdigit() for x in column)
        for column in columns
    )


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
                f"Complete the row or remove it. {_USE_PANDAS}"
            )
        for index, cell in enumerate(cells):
            if index not in remarks:
                row[index] = read_number(cell, comma, number, path)
    return table


def read_number(cell: str, comma: bool, line: int, path: Path) -> float:
    if MISSING.fullmatch(cell):
        return np.nan
    thousands = "." if comma else ","
    grouped = thousands in cell and _THOUSANDS[comma].fullmatch(cell)
    plain = (cell.replace(thousands, "") if grouped else cell).replace(",", ".")
    plain = re.sub(r"[^-+.\d]", "", plain) if _SPACED.fullmatch(cell) else plain
    try:
        if "_" not in cell and (grouped or thousands not in cell):
            return float(plain)
    except ValueError:
        if NUMBER.fullmatch(plain):
            return float(_BARE_EXPONENT.sub("e", plain).translate(_EXPONENT_LETTERS))
    wanted = "a number with a decimal comma" if comma else "a number"
    raise InputError(
        f"{path}, line {line}: {cell[:40]!r} is not {wanted}. "
        f"Correct it, or start the line with # to skip it. {_USE_PANDAS}"
    )
