"""Where a table's numbers start, and what its columns are called."""

import re
from pathlib import Path

import numpy as np

from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.contents import TIME_LIKE, TIME_NAME, UNIT, ReadOptions
from ddvms_jax.formats.text.cells import (
    COMMENT,
    MISSING,
    NUMBER,
    TRAILING_COMMENT,
    Line,
    is_number,
    split,
)

#: How many times further than later rows lie from each other it must lie from the next row, if it
#: is evenly spaced, and if it only rises. A state may be either, but the next one is then near it.
_EVEN, _RISING = 1.5, 10.0
_NO_NAME = re.compile(r"[(\[].*|\d+[-:/.]\d.*|[mnu\u03bc]s|sec|seconds|minutes|hours")


class NoRowsError(InputError):
    """A text holds no table of numbers."""


def first_row(lines: list[Line], path: Path) -> int:
    """Titles and headings come before the first line that is all numbers.

    If every row starts with a label, that is the first that is mostly numbers, or else the first
    of those at the end that have two.
    """
    labelled = wordy = None
    for index, (_, line) in enumerate(lines):
        cells = [x for x in re.split(r"""[\s,;|"']+""", TRAILING_COMMENT.sub("", line)) if x]
        if COMMENT.match(line) or not cells:
            continue
        numeric = [bool(NUMBER.fullmatch(cell)) for cell in cells]
        fitting = [
            is_number or bool(MISSING.fullmatch(x))
            for is_number, x in zip(numeric, cells, strict=True)
        ]
        # A row with a bad value is still a row: it is reported later, not skipped as a title.
        mostly = 2 * sum(numeric) >= max(len(numeric), 3)
        if numeric[0] and (all(fitting) or mostly):
            return index
        labelled = index if mostly and labelled is None else labelled
        wordy = None if sum(numeric) < 2 else index if wordy is None else wordy
    labelled = wordy if labelled is None else labelled
    if labelled is None or labelled == len(lines) - 1:
        raise NoRowsError(
            f"{path} has no rows of numbers. Give a table with one number in each cell."
        )
    return labelled


def first_labelled_row(lines: list[Line], start: int, delimiter: str) -> int:
    """A row whose label has many words looks like a title, but has its numbers where others do."""

    def find_numbers(line: str) -> list[bool]:
        return [is_number(cell) for cell in split(line, delimiter)]

    pattern = find_numbers(lines[start][1])
    while start and not all(pattern) and not COMMENT.match(above := lines[start - 1][1]):
        if find_numbers(above) != pattern:
            break
        start -= 1
    return start


def heading_of(preamble: list[Line], delimiter: str, width: int) -> tuple[str, list[Line]]:
    """The column names, and any lines below them that are not units but rows with a bad cell."""
    texts = [
        COMMENT.sub("", line, count=1) if COMMENT.match(line) else line for _, line in preamble
    ]
    damaged: list[Line] = []
    fitting: dict[str, list[str]] = {}
    for index in reversed(range(len(texts))):
        text, cells = texts[index], split(texts[index], delimiter)
        is_plain = text == preamble[index][1]
        if len(cells) < width <= len(split(text, delimiter, whole=True)):
            continue  # units, of which the last are empty
        if len(cells) != width and not (len(cells) > width and delimiter != " " and is_plain):
            break
        if any(map(TIME_NAME.fullmatch, cells)) and (not fitting or _has_names(cells)):
            above = split(texts[index - 1], delimiter) if index else []
            return texts[index - (delimiter != " " and _names_these_units(above, cells))], damaged
        if is_plain and 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in cells) >= width:
            damaged.insert(0, preamble[index])
        elif _has_names(cells):
            fitting[text] = cells
    # Of lines that are parted by spaces, any may have the right number of words by chance.
    timed = [
        x for x, cells in fitting.items() if width > 2 and any(map(TIME_LIKE.fullmatch, cells))
    ]
    last = texts[-1:] if damaged or delimiter == " " else []
    return [*timed, *last, *fitting, *texts[-1:], ""][0], []


def _names_these_units(above: list[str], cells: list[str]) -> bool:
    """A row of units may call the times a time too."""
    clock = next(k for k, cell in enumerate(cells) if TIME_NAME.fullmatch(cell))
    is_timed = len(above) == len(cells) and re.match(r"(date ?)?time", above[clock], re.I)
    return bool(is_timed) and len(cells[clock]) < len(above[clock]) and _has_names(above)


def _has_names(cells: list[str]) -> bool:
    """Unlike units and settings, names do not repeat, and have no brackets around them."""
    are_units = all(UNIT.fullmatch(x) or x in ("s", "min", "h", "-") for x in cells)
    return len(set(cells)) == len(cells) and not (are_units or any(map(_NO_NAME.fullmatch, cells)))


def is_heading(table: np.ndarray, cells: list[str], options: ReadOptions, path: Path) -> bool:
    if options.header is not None or min(table.shape) < 2:
        return bool(options.header)
    across = np.diff(table[0][np.isfinite(table[0])][1:])
    if options.times_across and len(across) and np.all(across > 0):
        if not options.times_given:
            return True
        # Printed times are rounded, so their steps may differ by a little.
        if len(across) > 1 and np.ptp(across) <= 0.05 * across.mean():
            return _say_heading(path, options)
    if not cells[0] and np.isfinite(table[1:, 0]).all():
        return True
    first, counted = table[0], cells == [str(k) for k in range(len(cells))]
    steps, jumps = (
        np.diff(first),
        np.linalg.norm(np.nan_to_num(np.diff(table[:12], axis=0)), axis=1),
    )
    if len(table) < 3 or not np.all(steps > 0):
        return False
    whole = np.array_equal(table[1:], table[1:].round())
    even = np.ptp(steps) <= 1e-3 * steps.mean()
    far = len(first) > 2 and jumps[0] > (_EVEN if even else _RISING) * jumps[1:].max()
    if not (far or (counted and not whole and (len(first) > 3 or options.gaps))):
        return False
    return _say_heading(path, options)


def _say_heading(path: Path, options: ReadOptions) -> bool:
    name = "each file" if options.gaps else path
    say(
        f"The first row of {name} was taken for a header. If it is data, use header=False "
        "(--no-header)."
    )
    return True
