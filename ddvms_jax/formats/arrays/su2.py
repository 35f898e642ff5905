"""SU2's binary restart file: a table with a row for each point."""

from pathlib import Path

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats.contents import Contents, ReadOptions

_MAGIC, _NAME_BYTES = (535532).to_bytes(4, "little"), 33


def claims(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        _, columns, rows, _, _ = np.fromfile(file, "<i4", 5).tolist()
        if min(columns, rows) < 1 or columns * (_NAME_BYTES + 8 * rows) > path.stat().st_size:
            raise ValueError(f"it declares {rows} points with {columns} values, but is too short")
        check_size((rows, columns), str(path))
        names = [
            file.read(_NAME_BYTES).split(b"\0")[0].decode().strip('" ') for _ in range(columns)
        ]
        table = np.fromfile(file, "<f8", rows * columns).reshape(rows, columns)
    return Contents({path.stem: StoredArray.of(table)}, table=True, headings=tuple(names))
