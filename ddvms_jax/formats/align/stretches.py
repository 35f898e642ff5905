"""A run that is split in time over several files."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.layout import Layout, unknown_order
from ddvms_jax.data.matching import ElsewhereError
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align import resolve, tables
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.steps import say_moving
from ddvms_jax.formats.align.times import column_number, named_time_column
from ddvms_jax.formats.contents import About, Contents, ReadOptions, say_left_out

#: Each with the name that messages call it by.
Parts = Sequence[tuple[str, Contents]]


def has_times(contents: Contents, options: ReadOptions) -> bool:
    """Whether a file holds a stretch of time, and not one snapshot."""
    if contents.table:
        if (column := _time_column(contents, options)) is None:
            return False
        times = contents.only().load("A table")[:, column]
        return bool(np.ptp(times)) or (len(times) == 1 and not leading_positions(contents.headings))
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


def join_stretches(parts: Parts, options: ReadOptions) -> Contents:
    """The earliest part gives the clock, the names and the order of the points."""
    first = parts[0][1]
    contents = _join_tables(parts, options) if first.table else _join_arrays(parts, options)
    contents = contents.with_parameters_of([part for _, part in parts])
    files = tuple(chain.from_iterable(part.files for _, part in parts))
    return replace(
        contents, files=files, kind=f"{len(parts):,} stretches of time, each {first.kind}"
    )


def _time_column(contents: Contents, options: ReadOptions) -> int | None:
    if len(shape := contents.only().shape) != 2:
        return None
    if options.times in contents.headings or (options.times or "").isdigit():
        return column_number(str(options.times), contents.headings, shape, "A file")
    return named_time_column(contents, "A file")


def _join_tables(parts: Parts, options: ReadOptions) -> Contents:
    clocks, epochs, columns = [], [], []
    for name, part in parts:
        if not part.table or (column := _time_column(part, options)) is None:
            raise InputError(f"{name} has no column of times, unlike {parts[0][0]}. Give one run.")
        columns.append(column)
        clocks.append(part.only().load(name)[:, column].real)
        epochs.append(part.epoch or tables.unit_in(part.headings[column : column + 1]))
    order, clocks, epoch = _in_order(clocks, epochs)
    first, column, pieces = parts[order[0]][1], columns[order[0]], []
    for index in order:
        name, part = parts[index]
        headings = list(part.headings)
        headings[columns[index] : columns[index] + 1] = first.headings[column : column + 1]
        table = tables.columns_like(part.only().load(name), headings, first, name).copy()
        table[:, column] = clocks[index]
        pieces.append(table)
    texts = {
        key: np.concatenate([parts[index][1].texts[key] for index in order])
        for key in first.texts
        if all(key in part.texts for _, part in parts)
    }
    for name, part in parts:
        say_left_out((key for key in part.texts if key not in texts), name)
    arrays = {"table": StoredArray.of(np.vstack(pieces))}
    return replace(first, arrays=arrays, epoch=epoch, texts=texts)


def _in_order(
    clocks: Sequence[np.ndarray], epochs: Sequence[Epoch | None]
) -> tuple[list[int], list[np.ndarray], Epoch | None]:
    def on(epoch: Epoch | None) -> list[np.ndarray]:
        return [
            epoch.converted(*pair) if epoch else pair[0]
            for pair in zip(clocks, epochs, strict=True)
        ]

    order = np.argsort(
        [stamps.min(initial=np.inf) for stamps in on(epochs[0])], stable=True
    ).tolist()
    return order, on(epochs[order[0]]), epochs[order[0]]


def _join_arrays(parts: Parts, options: ReadOptions) -> Contents:
    arrays, about, epoch = {}, {}, parts[0][1].epoch
    for name in parts[0][1].arrays:
        having = [(label, part) for label, part in parts if name in part.arrays]
        found = [_clock(part, name, options) for _, part in having]
        if (axes := _time_axes([part for _, part in having], name, found)) is None:
            continue
        order, times = list(range(len(having))), None
        clocks = [clock for clock in found if clock is not None]
        # Files of one step each may all say t = 0, and then say nothing.
        if len(clocks) == len(found) and np.ptp(np.concatenate(clocks)):
            order, clocks, epoch = _in_order(clocks, [part.epoch for _, part in having])
            times = np.concatenate([clocks[index] for index in order])
        pieces = [resolve.with_time_first(having[i][1].arrays[name], axes[i]) for i in order]
        first, shape = having[order[0]][1].of(name), pieces[0].shape[1:]
        pieces[1:] = [
            match_unknowns(
                piece, having[i][1].of(name), shape, first, f"{having[i][0]}, in {name!r},"
            )
            for piece, i in zip(pieces[1:], order[1:], strict=True)
        ]
        lacking = [label for label, part in parts if name not in part.arrays]
        note = f"{len(lacking)} file(s) have no {name!r}, first {lacking[0]}." if lacking else ""
        arrays[name] = _one_after_another(pieces)
        if first.labels is not None:
            others = filter(None, (part.of(name).labels for _, part in having))
            first = replace(first, labels=first.labels.keep_shared(others))
        about[name] = replace(first, axis=0, times=times, steps=None, note=note or first.note)
    return Contents(arrays, about, epoch=epoch)


def match_unknowns(
    piece: StoredArray, piece_about: About, shape: tuple[int, ...], first: About, who: str
) -> StoredArray:
    """With its unknowns as in the first file. That is worked out only if it is read."""

    def layout(about: About, shape: tuple[int, ...]) -> Layout:
        has_axes = about.labels and about.labels.of(None).dimensions
        return Layout(
            shape,
            about.variables,
            None if has_axes else about.mesh(),
            about.labels or Layout(shape).labels,
        )

    @cache
    def ready() -> StoredArray:
        given, order = layout(piece_about, piece.shape[1:]), None
        try:
            order = unknown_order(given, layout(first, shape), who)
        except ElsewhereError:
            if given.mesh is None or given.shape != shape:
                raise
            say_moving("the later files")
        if order is None and given.shape != shape:
            raise InputError(f"{who} has the shape {given.shape}, not {shape}. Give one mesh.")
        return piece if order is None else piece.arranged(order, shape)

    return replace(piece, shape=(piece.shape[0], *shape), read=lambda slab: ready().read(slab))


def _clock_name(contents: Contents, options: ReadOptions) -> str | None:
    if options.times is not None and (matches := resolve.matches(contents, options.times)):
        return matches[0]
    return next(iter(resolve.named_clocks(contents)), None)


def _clock(part: Contents, name: str, options: ReadOptions) -> np.ndarray | None:
    times = part.of(name).times
    if times is None and (clock := _clock_name(part, options)) is not None:
        return part.arrays[clock].load(clock).ravel()
    return times


def _time_axes(
    parts: Sequence[Contents], name: str, clocks: Sequence[np.ndarray | None]
) -> list[int] | None:
    stated = [axis for part in parts if (axis := part.of(name).axis) is not None]
    if len(stated) == len(parts):
        return stated
    shapes = [part.arrays[name].shape for part in parts]
    for axis in range(min(map(len, shapes))):
        pairs = zip(shapes, clocks, strict=True)
        if all(clock is not None and shape[axis] == len(clock) for shape, clock in pairs):
            return [axis] * len(parts)
    return None


def _one_after_another(pieces: Sequence[StoredArray]) -> StoredArray:
    edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)])

    def read(slab: Slab) -> np.ndarray:
        start, stop, _ = slab[0].indices(edges[-1])
        parts = []
        for index in range(
            np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
        ):
            low, high = edges[index : index + 2].tolist()
            if high > low:
                rows = slice(max(start, low) - low, min(stop, high) - low)
                parts.append(pieces[index].read((rows, *slab[1:])))
        return np.concatenate(parts)

    written, by_step = all(x.written for x in pieces), all(x.by_step for x in pieces)
    return StoredArray((int(edges[-1]), *pieces[0].shape[1:]), read, written, by_step)
