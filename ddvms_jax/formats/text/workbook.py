"""Excel workbooks. pandas opens them, and each sheet is read as its CSV would be."""

import datetime
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ddvms_jax.data.limits import check_size
from ddvms_jax.formats.contents import Contents, ReadOptions, import_required
from ddvms_jax.formats.text import headers, table
from ddvms_jax.formats.text.cells import Line, filled_lines
from ddvms_jax.formats.text.decoding import check_archive, normalise

SUFFIXES = (".xlsx", ".xlsm")


def read(path: Path, options: ReadOptions) -> Contents:
    options, sheets = replace(options, delimiter=","), {}
    for name, lines in read_sheets(path).items():
        # Sheets of notes have no rows of numbers.
        with suppress(headers.NoRowsError):
            headers.first_row(lines, path)
            sheets[name] = lines
    if not sheets:
        raise headers.NoRowsError(
            f"No sheet of {path} has rows of numbers. Give one number in each cell."
        )
    if len(sheets) == 1:
        return table.parse(next(iter(sheets.values())), path, options)
    return Contents(
        {},
        sheets={
            name: partial(table.parse, lines, Path(f"{path}:{name}"), options)
            for name, lines in sheets.items()
        },
    )


def read_sheets(path: Path) -> dict[str, list[Line]]:
    import pandas as pd

    import_required("openpyxl", path, "an Excel workbook")
    check_archive(path)
    with pd.ExcelFile(path, engine="openpyxl") as file:
        sheets = [sheet for sheet in file.book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            # Empty cells take no room in the file, but do in a frame.
            check_size(
                (sheet.max_row or 0, sheet.max_column or 0),
                f"The sheet {sheet.title!r} of {path}",
                "Clear its unused cells",
            )
        return {
            sheet.title: to_lines(
                pd.read_excel(file, sheet.title, header=None, dtype=object, na_filter=False),
                header=False,
            )
            for sheet in sheets
        }


def to_lines(frame: Any, header: bool) -> list[Line]:
    """A line of CSV for each row of a pandas frame."""
    return filled_lines(normalise(frame.map(_format_cell).to_csv(header=header, index=False)))


def _format_cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(value.splitlines()) if isinstance(value, str) else value
