"""A table of runs and their parameters."""

import csv
import glob
import os
from pathlib import Path
from typing import Any

from ddvms_jax.data.sources import Sources
from ddvms_jax.errors import InputError
from ddvms_jax.formats.load import load_snapshots
from ddvms_jax.formats.text.decoding import read_text
from ddvms_jax.progress import progress_bar
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage.files import reading


def load_runs(table: str | os.PathLike[str], **options: Any) -> list[Snapshots]:
    """Read the runs that a text table lists: on each row a source, and then its parameters.

    Sources are relative to the table. A first row of names is skipped. `options` are those of
    `load_snapshots`, and serve every run.
    """
    path = Path(table)
    with reading(path, "a table of runs"):
        lines = [(n, x) for n, x in enumerate(read_text(path).splitlines(), 1) if x.strip(' \t,;"')]
    lines = [(number, line.strip()) for number, line in lines if not line.lstrip().startswith("#")]
    delimiter = next((mark for mark in ";\t," if lines and mark in lines[-1][1]), " ")
    rows: list[tuple[str, list[float]]] = []
    for number, line in lines:
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        source, *cells = (cell.strip() for cell in next(reader))
        # Titles, names and units come first, and name no file.
        named = path.parent / source
        is_run = bool(source) and (named.exists() or any(glob.iglob(str(named))))
        try:
            values = [float(cell.replace(",", ".")) for cell in cells if cell]
        except ValueError:
            if rows or is_run:
                raise InputError(
                    f"{path}, line {number}: a parameter is not a number. Correct it."
                ) from None
            continue
        if rows and len(values) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {number}: {len(values)} parameter(s), where the first run has "
                f"{len(rows[0][1])}. Give each run the same number."
            )
        if rows or is_run or values:
            rows.append((source, values))
    if not rows:
        raise InputError(f"{path} lists no runs. Give a file on each row, and then its parameters.")
    runs = []
    with progress_bar("Reading runs", len(rows)) as advance:
        for source, values in rows:
            runs.append(load_snapshots(path.parent / source, parameters=values or None, **options))
            runs[-1].sources += Sources.of([path])
            advance(1)
    return runs
