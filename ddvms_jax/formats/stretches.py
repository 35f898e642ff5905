"""A run that is split in time over several files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats import netcdf, resolve, tables
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.formats.registry import read_contents


def has_times(contents: Contents, options: ReadOptions) -> bool:
    """Whether a file holds a stretch of time, and not one snapshot."""
    if contents.table:
        column = tables.time_column(contents.headings)
        (array,) = contents.arrays.values()
        steps = np.empty(0) if column is None else np.diff(array.load("A table")[:, column])
        return len(steps) > 0 and bool(np.all(steps > 0))
    if any(about.axis is not None for about in contents.about.values()):
        return True
    name = _clock_name(contents, options)
    if name is None or not (shape := contents.arrays[name].shape):
        return False
    # A stretch of one step has a time axis of length 1, unlike MATLAB's scalars.
    single = shape == (1,) and any(
        x.shape[:1] == (1,) < x.shape[1:2] for x in contents.arrays.values()
    )
    return single or max(shape) > 1


def read(paths: Sequence[Path], first: Contents, options: ReadOptions) -> Contents:
    parts = [first, *(read_contents(path, options) for path in paths[1:])]
    if first.table:
        parts = [tables.split(part, None, None, None, None, str(paths[0])) for part in parts]
    # The run counts time as its earliest file does, whatever the order of their names.
    for name in [key for key in first.arrays if all(x.of(key).times is not None for x in parts)][
        :1
    ]:
        starts = [np.asarray(_clock(part, name, first, options))[:1].sum() for part in parts]
        first = parts[np.argmin(starts)]
    arrays, about = {}, {}
    for name in set.intersection(*(set(part.arrays) for part in parts)):
        clocks = [_clock(part, name, first, options) for part in parts]
        axis = _common_axis(parts, name, clocks)
        if axis is None:
            continue
        timed = all(clock is not None for clock in clocks)
        order = (
            np.argsort([c[0] for c in clocks if c is not None], stable=True)
            if timed
            else range(len(parts))
        )
        pieces = [resolve.with_time_first(parts[i].arrays[name], axis) for i in order]
        if len({piece.shape[1:] for piece in pieces}) > 1:
            raise InputError(f"{name!r} changes its shape between {paths[0]} and the next files.")
        times = np.concatenate([clocks[i] for i in order]) if timed else None
        arrays[name], about[name] = (
            _joined(pieces),
            replace(parts[0].of(name), axis=0, times=times, steps=None),
        )
    arrays = {name: arrays[name] for name in parts[0].arrays if name in arrays}
    files = tuple(
        file for path, part in zip(paths, parts, strict=True) for file in (path, *part.files)
    )
    kind = f"{len(paths):,} stretches of time, each {first.kind}"
    return Contents(arrays, about, files=files, epoch=first.epoch, kind=kind)


def _clock_name(contents: Contents, options: ReadOptions) -> str | None:
    if options.times is not None:
        matches = resolve.matches(contents, options.times)
        if matches:
            return matches[0]
    return next(iter(resolve.named_clocks(contents)), None)


def _clock(part: Contents, name: str, first: Contents, options: ReadOptions) -> np.ndarray | None:
    times = part.of(name).times
    if times is None and (clock := _clock_name(part, options)) is not None:
        times = part.arrays[clock].load(clock).ravel()
    if times is not None and part.epoch and first.epoch and part.epoch != first.epoch:
        return netcdf.converted(times, part.epoch, first.epoch)
    return times


def _common_axis(
    parts: Sequence[Contents], name: str, clocks: Sequence[np.ndarray | None]
) -> int | None:
    about: About = parts[0].of(name)
    if about.axis is not None:
        return about.axis
    shapes = [part.arrays[name].shape for part in parts]
    for axis in range(min(map(len, shapes))):
        pairs = zip(shapes, clocks, strict=True)
        if all(clock is not None and shape[axis] == len(clock) for shape, clock in pairs):
            return axis
    return None


def _joined(pieces: Sequence[StoredArray]) -> StoredArray:
    edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)]).tolist()

    def read(slab: Slab) -> np.ndarray:
        start, stop, _ = slab[0].indices(edges[-1])
        return np.concatenate(
            [
                piece.read((slice(max(start, low) - low, min(stop, high) - low), *slab[1:]))
                for piece, low, high in zip(pieces, edges, edges[1:], strict=False)
                if low < stop and start < high
            ]
        )

    written, by_step = all(x.written for x in pieces), all(x.by_step for x in pieces)
    return StoredArray((edges[-1], *pieces[0].shape[1:]), read, written, by_step)
