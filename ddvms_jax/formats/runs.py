"""A table of runs and their parameters."""

import csv
import os
from pathlib import Path
from typing import Any

from ddvms_jax.data.snapshots import Snapshots
from ddvms_jax.data.sources import Sources
from ddvms_jax.errors import InputError
from ddvms_jax.formats.decoding import read_text
from ddvms_jax.formats.load import load_snapshots
from ddvms_jax.progress import progress_bar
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
    rows = []
    for number, line in lines:
        source, *cells = (
            x.strip() for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        try:
            rows.append((source, [float(cell.replace(",", ".")) for cell in cells if cell]))
        except ValueError:
            if rows or (path.parent / source).exists():
                raise InputError(
                    f"{path}, line {number}: a parameter is not a number. Correct it."
                ) from None
    rows = rows[next((k for k, (_, values) in enumerate(rows) if values), 0) :]
    if not rows or len({len(values) for _, values in rows}) > 1:
        raise InputError(
            f"{path} must list runs, each with the same number of parameters. Check it."
        )
    runs = []
    with progress_bar("Reading runs", len(rows)) as advance:
        for source, values in rows:
            runs.append(load_snapshots(path.parent / source, parameters=values or None, **options))
            runs[-1].sources += Sources.of([path])
            advance(1)
    return runs
