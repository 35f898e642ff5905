"""COMSOL's spreadsheet export: a row for each point, a column for each expression and time."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats.align.columns import point_mesh
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.formats.text import table as text
from ddvms_jax.formats.text.decoding import decode_text, read_text

_COLUMN = re.compile(r"([^\s,;\"%]+)(?: \([^@]*?\))? @ (?:[^@]*?, )?(?:t|Time)=\s*([-+\d.eE]+)")
_AXIS = re.compile(r"[^\s,;\"%()]+(?: ?\([^)]*\))?")


def claims(head: bytes) -> bool:
    start = decode_text(head).lstrip()
    return start.startswith("%") and _COLUMN.search(start) is not None


def read(path: Path, options: ReadOptions) -> Contents:
    notes = (line.strip() for line in read_text(path).splitlines())
    heading = next((x for x in notes if x[:1] == "%" and _COLUMN.search(x)), "")
    if (first := _COLUMN.search(heading)) is None:
        raise ValueError("no line that starts with % names its columns")
    named, dimension = _COLUMN.findall(heading), len(_AXIS.findall(heading[: first.start()]))
    (array,) = text.read(path, replace(options, gaps=True, header=False)).arrays.values()
    table, columns = array.load(str(path)), defaultdict(list)
    if table.shape[1] != dimension + len(named):
        raise ValueError(f"it names {dimension + len(named)} columns, but has {table.shape[1]}")
    for index, (name, time) in enumerate(named, dimension):
        columns[name].append((index, float(time)))
    arrays, about = {}, {}
    for name, entries in columns.items():
        indices, times = zip(*entries, strict=True)
        arrays[name], about[name] = StoredArray.of(table[:, indices].T), About(0, np.array(times))
        if dimension:
            about[name] = replace(about[name], mesh=partial(point_mesh, table[:, :dimension]))
    return Contents(arrays, about)
