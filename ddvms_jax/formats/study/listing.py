"""A table that lists runs: a source on each row, with its parameters."""

import glob
import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import TIME_LIKE, TIME_NAME
from ddvms_jax.formats.registry import SUFFIXES
from ddvms_jax.formats.text.cells import COMMENT, MISSING, TRAILING_COMMENT, Line, is_number, split
from ddvms_jax.formats.text.decoding import COMPRESSED

_UNITS = re.compile(r"units?|[(\[].*", re.I)
#: So many rows are searched for the column of sources.
_SEARCHED = 50


@dataclass(frozen=True)
class Listing:
    """The `column` of the `body` names the sources, which lie in `folder`."""

    path: Path
    folder: Path
    delimiter: str
    column: int
    headings: list[str]
    body: list[Line]

    @classmethod
    def find(cls, lines: list[Line], path: Path, folder: Path, delimiters: str) -> Self | None:
        """None if no column names files, or if the rows are the times of runs."""
        # Other marks of comments may start a path, or a remark beside a run.
        rows = [(n, line) for n, line in lines if not line.lstrip(' \t"').startswith("#")]
        if (found := _find_sources(rows[-_SEARCHED:], folder, delimiters)) is None:
            return None
        delimiter, column = found
        rows = [(n, _without_comment(line, delimiter)) for n, line in rows]
        body = rows[_first_run(rows, delimiter, column, folder) :]
        preamble = [line for line in lines if line[0] < body[0][0]]
        headings = _find_headings(preamble, body, delimiter, column)
        sources = {_cell(line, delimiter, column) for _, line in body}
        timed = any(TIME_NAME.fullmatch(x) or TIME_LIKE.fullmatch(x) for x in headings)
        if timed and len(sources) <= len(body) / 2:
            return None
        return cls(path, folder, delimiter, column, headings, body)

    def has_file(self, name: str) -> bool:
        return _exists(self.folder, name)

    def sources(self) -> list[Path]:
        names = [(n, _cell(line, self.delimiter, self.column)) for n, line in self.body]
        for number, name in names:
            if not _exists(self.folder, name):
                cause = f"{self.folder / name} does not exist" if name else "it names no file"
                raise InputError(f"{self.path}, line {number}: {cause}. Correct or remove the row.")
        return [self.folder / name for _, name in names]


def _cell(line: str, delimiter: str, column: int) -> str:
    return "".join(split(line, delimiter)[column : column + 1])


def _without_comment(line: str, delimiter: str) -> str:
    comment = TRAILING_COMMENT.search(line)
    is_comment = comment and comment[1] == "#" and line[comment.start() - 1 :][:1] != delimiter
    if comment and is_comment and (delimiter == " " or not {delimiter, '"'} & set(comment[0])):
        return line[: comment.start()]
    return line


def _exists(folder: Path, name: str) -> bool:
    if MISSING.fullmatch(name) or not name.strip("./*"):
        return False
    return os.path.exists(folder / name) or any(glob.iglob(name, root_dir=folder))


def _is_source(folder: Path, name: str) -> bool:
    return name.lower().endswith((*SUFFIXES, *COMPRESSED)) or _exists(folder, name)


def _find_sources(rows: list[Line], folder: Path, delimiters: str) -> tuple[str, int] | None:
    """The delimiter and the column that name the most files, or failing that, folders.

    A file that several rows name, such as a mesh, counts once.
    """
    found: dict[tuple[str, int], set[str]] = defaultdict(set)
    for delimiter in delimiters:
        for _, line in rows:
            for column, cell in enumerate(split(line, delimiter)[:_SEARCHED]):
                if _is_source(folder, cell):
                    found[delimiter, column].add(cell)

    def score(names: set[str]) -> tuple[int, ...]:
        return (
            sum(_exists(folder, name) for name in names),
            sum(os.path.isfile(folder / name) for name in names),
            sum(name.lower().endswith((*SUFFIXES, *COMPRESSED)) for name in names),
            sum(not is_number(name) for name in names),
            sum(not set(name) & set(";\t|,") for name in names),
        )

    return max(found, key=lambda key: score(found[key]), default=None)


def _first_run(rows: list[Line], delimiter: str, column: int, folder: Path) -> int:
    """Titles, names and units come first. A row that has numbers where the next does is a run."""
    table = [split(line, delimiter) for _, line in rows]
    sources = ["".join(row[column : column + 1]) for row in table]
    numbers = [{k for k, cell in enumerate(row) if is_number(cell)} for row in table]
    listed = [_is_source(folder, source) for source in sources]
    # A title may name a file too, but then a heading follows it.
    start = next(
        k
        for k in range(len(rows))
        if listed[k] and (numbers[k] or not any(listed[k + 1 :]) or listed[k + 1] or numbers[k + 1])
    )
    while start and numbers[start - 1] & numbers[start]:
        filled = [cell for cell in table[start - 1] if cell]
        counts_columns = filled == [str(k) for k in range(len(filled))] and len(filled) > 1
        # The unit of a pure number is 1.
        only_ones = all(table[start - 1][k] == "1" for k in numbers[start - 1])
        others = (table[start - 1][k : k + 1] for k in numbers[start] - numbers[start - 1])
        has_words = any(not MISSING.fullmatch("".join(cell)) for cell in others)
        if counts_columns or has_words or (only_ones and _is_unit(sources[start - 1])):
            break
        start -= 1
    return start


def _find_headings(
    preamble: list[Line], body: list[Line], delimiter: str, column: int
) -> list[str]:
    """The names above the rows, and above any units. A title has too few cells to be them."""
    width = max(len(split(line, delimiter)) for _, line in body)
    found: list[str] = []
    for _, line in preamble[::-1]:
        comment = COMMENT.match(line)
        names = split(line[comment.end() :] if comment else line, delimiter)
        # Prose has words and commas too, so it must match the rows exactly.
        is_prose = comment is not None or delimiter == " "
        if column and len(names) == width - 1 and line.count('"') == 2 * len(names):
            names = ["", *names] if _numbers_rows(body, delimiter) else names
        if len(names) == width if is_prose else len(names) >= max(min(2, width), len(found)):
            if not _is_unit("".join(names[column : column + 1])):
                return names
            found = found if all(map(_is_unit, names)) else names
    return found


def _numbers_rows(body: list[Line], delimiter: str) -> bool:
    """R quotes the numbers of its rows, and gives them no cell in the heading."""
    return all(re.match(rf'"\d+"{re.escape(delimiter)}', line) for _, line in body)


def _is_unit(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell) or _UNITS.fullmatch(cell))
