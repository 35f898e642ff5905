"""Several files of one run: a snapshot in each, or a stretch of time in each."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align import columns, stretches
from ddvms_jax.formats.align.numbering import Numbering, find_numbering, skeleton
from ddvms_jax.formats.align.resolve import named_clocks
from ddvms_jax.formats.align.steps import Step, stepwise
from ddvms_jax.formats.align.tables import columns_like
from ddvms_jax.formats.contents import Contents, ReadOptions, say_left_out
from ddvms_jax.formats.gridded import parquet
from ddvms_jax.formats.registry import SUFFIXES, read_contents
from ddvms_jax.formats.text import workbook
from ddvms_jax.formats.vtk import files as vtk
from ddvms_jax.progress import counted

#: The name under which the numbers in the files' names are offered as times.
NAMES = "file names"
#: Each of these holds its own times, which order a run whatever its files are called.
_DATED = (".nc", ".nc4", ".cdf")
_INDEXES = (".pvd", ".series", ".xdmf", ".xmf", ".case")


def members(source: Path) -> list[Path] | None:
    """The files that a folder or a pattern stands for, in order, or None for a single file."""
    if source.is_dir():
        paths = _in_folder(source)
    elif glob.has_magic(str(source)) and not source.exists():
        paths = [Path(match) for match in glob.glob(str(source))]
    else:
        return None
    if not paths:
        raise InputError(
            f"{source} matches no numbered files of a kind that can be read. Check it."
        )
    if len(paths) == 1:
        return paths
    if (found := _find_numbering(paths)) is None or len({path.suffix for path in paths}) > 1:
        if found is None and all(path.suffix.lower() in _DATED for path in paths):
            return sorted(paths)
        patterns = sorted({skeleton(path.stem) + path.suffix for path in paths})
        raise InputError(
            f"{source} holds several series: {', '.join(patterns[:10])}. Give one as a pattern, "
            "or list the files in order."
        )
    return _in_order(paths, found)


def _in_folder(folder: Path) -> list[Path]:
    """Its numbered files, or else its index, or else its only file."""
    files = sorted(p for p in folder.iterdir() if p.name[0] != ".")
    known = [p for p in files if p.suffix.lower() in SUFFIXES]
    # Workbooks and archives beside a solver's files are summaries and copies.
    native = [p for p in known if p.suffix.lower() not in (*workbook.SUFFIXES, *parquet.SUFFIXES)]
    for paths in (native, known, [p for p in files if p.is_file()]):
        numbered = [p for p in paths if re.search(r"\d", p.stem) and p.suffix not in _INDEXES]
        # The pieces of a parallel file lie beside it.
        whole = [p for p in numbered if p.suffix.lower() in vtk.GATHERING]
        if found := whole or numbered or [p for p in paths if p.suffix in _INDEXES]:
            return found
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths[:10])
            raise InputError(f"{folder} holds no numbered files, but {names}. Name one of them.")
        if paths:
            return paths
    return []


def order_listed(paths: list[Path]) -> list[Path]:
    """The caller's order, unless it is merely that of a shell or of the folder."""
    found = _find_numbering(paths)
    if found is None or found.order == list(range(len(paths))):
        return paths
    names = [str(path) for path in paths]
    if names in (sorted(names), sorted(names, key=_collation_key)) or _as_the_folder_lists(paths):
        return _in_order(paths, found)
    say("The files are read in the order given, which is not the order of their numbers.")
    return paths


def _collation_key(name: str) -> str:
    """Most locales sort as if there were no punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def _as_the_folder_lists(paths: list[Path]) -> bool:
    names, folder = [path.name for path in paths], paths[0].parent
    wanted = set(names)
    return folder.is_dir() and [name for name in os.listdir(folder) if name in wanted] == names


def _find_numbering(paths: Sequence[Path]) -> Numbering | None:
    known = paths[0].suffix.lower() in SUFFIXES
    return find_numbering([str(path.with_suffix("") if known else path) for path in paths])


def _in_order(paths: list[Path], found: Numbering) -> list[Path]:
    ordered = [paths[index] for index in found.order]
    if found.doubtful:
        shown = ", ".join(path.name for path in ordered[:4])
        say(f"The order of the files is unclear, and was taken as {shown}, ... Or list them.")
    return ordered


def read(paths: Sequence[Path], options: ReadOptions) -> Contents:
    found, paths = _find_numbering(paths), [path.absolute() for path in paths]
    if paths[0].suffix.lower() in vtk.SUFFIXES:
        contents = vtk.read_series([[path] for path in paths])
    else:
        first = read_contents(paths[0], replace(options, gaps=True))
        if not stretches.has_times(first, options):
            contents = _snapshots(paths, first, replace(options, gaps=True))
        else:
            later = [
                read_contents(path, replace(options, gaps=True))
                for path in counted("Opening", paths[1:])
            ]
            contents = stretches.join_stretches(
                list(zip(map(str, paths), [first, *later], strict=True)), options
            )
    contents = replace(contents, files=(*paths, *contents.files))
    if found is None or found.values is None or found.order != list(range(len(paths))):
        return contents
    # The numbers place only files of one snapshot each.
    if contents.table or all(x.shape[0] != len(paths) for x in contents.arrays.values()):
        return contents
    # Solvers name a folder after its time, and seldom after its step.
    in_folders = all(re.fullmatch(r"[-+\d.e]+", path.parent.name) for path in paths)
    times = found.values if in_folders and paths[0].parent != paths[-1].parent else None
    steps, epoch = found.steps(), contents.epoch
    untimed = all(entry.times is None for entry in contents.about.values())
    if found.epoch and (options.times == NAMES or (untimed and not named_clocks(contents))):
        times, epoch = found.values, found.epoch
    about = {
        name: replace(entry, steps=steps, times=times if entry.times is None else entry.times)
        for name, entry in contents.about.items()
    }
    uneven = {"uneven": True} if steps is None and found.unevenness > 1.5 else {}
    arrays = contents.arrays | {NAMES: StoredArray.of(found.values)}
    return replace(contents, arrays=arrays, about=about, extras=uneven, epoch=epoch)


def _snapshots(paths: Sequence[Path], first: Contents, options: ReadOptions) -> Contents:
    ends = [index for index in dict.fromkeys([1, len(paths) - 1]) if 0 < index < len(paths)]

    def arrays_of(index: int) -> dict[str, np.ndarray]:
        contents = read_contents(paths[index], options) if index else first
        who = str(paths[index])
        if first.table:
            return {"table": columns_like(contents.only().load(who), contents.headings, first, who)}
        return {name: _like_the_first(contents, name, first, who) for name in contents.arrays}

    kept, labels = cache(arrays_of), [str(path) for path in paths]
    if first.table:
        say_left_out(first.texts, labels[0])
        samples = [next(iter(kept(index).values())) for index in (0, *ends)]
        layout = columns.ColumnRoles.of(samples, first.headings, labels[0])

    def load(index: int) -> Step:
        arrays = kept(index) if index in ends else arrays_of(index)
        if first.table:
            return layout.step(next(iter(arrays.values())))
        fields = {name: values.squeeze() for name, values in arrays.items()}
        return Step(fields, points=_points_among(fields), about=first.about)

    kind = f"a series of {len(paths):,} files, each {first.kind}"
    return replace(stepwise(load, labels), kind=kind)


def _like_the_first(contents: Contents, name: str, first: Contents, who: str) -> np.ndarray:
    """Where its axes have names."""
    values = contents.arrays[name].load(who)
    if name not in first.arrays or contents.of(name).labels is None or contents.of(name).aside:
        return values
    shapes = contents.of(name), first.arrays[name].shape, first.of(name)
    return stretches.match_unknowns(StoredArray.of(values[None]), *shapes, who).step(0)


def _points_among(fields: dict[str, np.ndarray]) -> np.ndarray | None:
    """Arrays named as coordinates, with a value for each point."""
    named = [
        x.ravel()
        for name, x in sorted(fields.items())
        if x.size > 1 and columns.leading_positions([name])
    ]
    if len(set(map(len, named))) != 1 or any(
        x.shape == (len(named[0]),) * 2 for x in fields.values()
    ):
        return None
    return np.column_stack(named).real
