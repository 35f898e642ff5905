"""The vector files of TSI's Insight, for particle image velocimetry: one line of heading."""

import re
from dataclasses import replace
from pathlib import Path

from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.text import table
from ddvms_jax.formats.text.decoding import decode_text, read_text

_VARIABLES = re.compile(r'VARIABLES\s*=\s*((?:"[^"]*"[\s,]*)+)', re.I)


def claims(head: bytes) -> bool:
    return _VARIABLES.search(decode_text(head)) is not None


def read(path: Path, options: ReadOptions) -> Contents:
    listed = _VARIABLES.search(read_text(path))
    assert listed is not None
    # "U m/s" has its unit after a space.
    names = [
        re.sub(r"^([XYZUVW]) +(\S+)$", r"\1 [\2]", x) for x in re.findall(r'"([^"]*)"', listed[1])
    ]
    contents = table.read(path, replace(options, gaps=True, header=False))
    if (width := contents.only().shape[1]) != len(names):
        raise ValueError(f"it names {len(names)} columns, but has {width}")
    return replace(contents, headings=tuple(names))
