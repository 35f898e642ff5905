"""The parameters in a table that lists runs."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.contents import say_left_out
from ddvms_jax.formats.study.listing import Listing
from ddvms_jax.formats.study.run import numbers_runs, say_numbering
from ddvms_jax.formats.text import cells
from ddvms_jax.formats.text.cells import MISSING, is_number, split

#: A parameter that was typed with its unit is not to be lost as a remark.
_QUANTITY = re.compile(r"[+-]?\d+([.,]\d+)?( ?[%°]\w*| [^\d\s]\S*)")


def read_parameters(
    listing: Listing, wanted: Sequence[str], decimal: str | None, outputs: Sequence[str] = ()
) -> list[dict[str, float]] | list[list[float]]:
    """Those of each run: the columns that are `wanted`, or else all that can be parameters.

    The columns `outputs` are results, and are read only if they are `wanted`.
    """
    rows = [split(line, listing.delimiter) for _, line in listing.body]
    _check_widths(listing, rows)
    width = max(map(len, [listing.headings, *rows]))
    names, *rows = ([*row, *[""] * (width - len(row))] for row in [listing.headings, *rows])
    for name in (x for x in wanted if x not in names):
        options = ", ".join(filter(None, names))
        raise InputError(f"{listing.path} has no column {name!r}. Choose from: {options}.")
    columns = [names.index(name) for name in wanted] or [
        k for k in _find_columns(listing, rows, names) if names[k] not in outputs
    ]
    table = _read_numbers(listing, [[row[k] for k in columns] for row in rows], decimal)
    for row, place in np.argwhere(~np.isfinite(table))[:1]:
        index = columns[place]
        raise InputError(
            f"{listing.path}, line {listing.body[row][0]}: the "
            f"{'output' if names[index] in outputs else 'parameter'} "
            f"{repr(names[index]) if names[index] else f'in column {index + 1}'} is "
            f"{rows[row][index] or 'empty'}. Give each run a number for it."
        )
    names = [names[index] for index in columns]
    if listing.headings and not wanted:
        kept = _leave_out_numbering(listing, names, table)
        names, table = [names[k] for k in kept], table[:, kept]
    if not all(names) or all(map(is_number, names)):
        return table.tolist()
    for name in (x for x, count in Counter(names).items() if count > 1):
        raise InputError(f"Two columns of {listing.path} are called {name!r}. Rename one.")
    return [dict(zip(names, row, strict=True)) for row in table.tolist()]


def _check_widths(listing: Listing, rows: list[list[str]]) -> None:
    """A number beyond the last column has shifted the others, or was cut in two."""
    expected = len(listing.headings or rows[0])
    for (number, _), row in zip(listing.body, rows, strict=True):
        if any(map(is_number, row[expected:])):
            raise InputError(
                f"{listing.path}, line {number}: {len(row)} cells, where the "
                f"{'heading' if listing.headings else 'first run'} has {expected}. Give each row "
                "the same columns, and put a number with a comma in quotes."
            )


def _find_columns(listing: Listing, rows: list[list[str]], names: list[str]) -> list[int]:
    columns = []
    for index, (name, column) in enumerate(zip(names, zip(*rows, strict=True), strict=True)):
        filled = [cell for cell in column if not MISSING.fullmatch(cell)]
        if index == listing.column:
            continue
        if any(map(is_number, filled)) or (filled and all(map(_QUANTITY.fullmatch, filled))):
            columns.append(index)
        elif filled and all(map(listing.has_file, filled)):
            say(
                f"The column {name or str(index)!r} of {listing.path} names files too, but the "
                f"runs were read from {names[listing.column] or str(listing.column)!r}. If those "
                "are not the runs, remove that column."
            )
        elif filled:
            say_left_out([name or str(index)], listing.path)
        elif name:
            say(f"The column {name!r} of {listing.path} is empty, and was left out.")
    return columns


def _read_numbers(
    listing: Listing, rows: list[list[str]], decimal: str | None
) -> Float[np.ndarray, "runs parameters"]:
    path, delimiter = listing.path, listing.delimiter
    numbered = [(number, row) for (number, _), row in zip(listing.body, rows, strict=True)]
    lines = [(number, delimiter.join(f'"{cell}"' for cell in row)) for number, row in numbered]
    try:
        comma = cells.has_decimal_comma(lines, delimiter, path, None, typed=True)
    except InputError:
        # The caller's decimal mark is that of the runs, and need not be that of their table.
        if decimal is None:
            raise
        comma = decimal == ","
    return np.array([[cells.read_number(x, comma, n, path) for x in row] for n, row in numbered])


def _leave_out_numbering(listing: Listing, names: list[str], table: np.ndarray) -> list[int]:
    """The columns that are kept."""
    kept = []
    for index, (name, values) in enumerate(zip(names, table.T, strict=True)):
        if numbers_runs(name, values):
            say_numbering(name, listing.path)
            continue
        kept.append(index)
        counts = len(values) > 2 and values[0] in (0, 1) and np.all(np.diff(values) == 1)
        if counts and len(names) > 1:
            say(
                f"The column {name!r} of {listing.path} counts up by one, and was taken for a "
                "parameter. If it only numbers the runs, name the others in parameters=."
            )
    return kept
