"""A numbered series of files, one snapshot in each."""

import glob
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.formats import vtk
from ddvms_jax.formats.contents import Contents, ReadOptions, stacked
from ddvms_jax.formats.registry import read_contents

_SUFFIXES = (".vtu", ".vtk", ".npy", ".csv", ".tsv", ".txt", ".dat")
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def members(source: Path) -> list[Path] | None:
    """The files that a folder or a pattern stands for, or None for a single file."""
    if source.is_dir():
        paths = [p for p in source.iterdir() if p.suffix.lower() in _SUFFIXES]
        paths = [p for p in paths if _NUMBER.search(p.stem) and not p.name.startswith(".")]
    elif glob.has_magic(str(source)) and not source.exists():
        paths = [Path(match) for match in glob.glob(str(source))]
    else:
        return None
    if not paths:
        raise InputError(f"{source} matches no numbered {', '.join(_SUFFIXES)} files. Check it.")
    patterns = sorted({_NUMBER.sub("*", path.stem) + path.suffix for path in paths})
    if len(patterns) > 1:
        raise InputError(
            f"{source} holds several series: {', '.join(patterns[:10])}. Give one as a pattern."
        )
    return natural_order(paths)


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """2 before 10, and 0.25 before 0.5."""

    def key(path: Path) -> list[str | float]:
        parts = _NUMBER.split(str(path.with_suffix("")))
        return [float(part) if index % 2 else part for index, part in enumerate(parts)]

    return sorted(paths, key=key)


def read(paths: Sequence[Path], options: ReadOptions) -> Contents:
    paths = [path.resolve() for path in paths]
    if paths[0].suffix.lower() in (".vtu", ".vtk"):
        return vtk.read_series(paths)
    first = read_contents(paths[0], options)
    if not first.table:
        raise InputError(f"A series must be of {', '.join(_SUFFIXES)} files, not {paths[0].name}.")

    def frame(path: Path, column: int | None) -> np.ndarray:
        contents = read_contents(path, options)
        if contents.headings != first.headings:
            raise InputError(f"{path} has other columns than {paths[0]}. Make them the same.")
        return _part(_only_array(contents, path), column)

    sample = _only_array(first, paths[0])
    columns: dict[str, int | None] = {"all": None}
    if len(first.headings) > 1 and len(sample) > 1:
        columns |= {heading: index for index, heading in enumerate(first.headings)}
    names = [str(path) for path in paths]
    arrays = {
        name: stacked([partial(frame, p, index) for p in paths], _part(sample, index).shape, names)
        for name, index in columns.items()
    }
    return Contents(arrays, time_first=True)


def _only_array(contents: Contents, path: Path) -> np.ndarray:
    (array,) = contents.arrays.values()
    return array.load(str(path))


def _part(values: np.ndarray, column: int | None) -> np.ndarray:
    return np.atleast_1d(values.squeeze() if column is None else values[:, column])
