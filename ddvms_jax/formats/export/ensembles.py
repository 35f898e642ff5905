"""Write the members of an ensemble, a few states at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ddvms_jax.data.rows import spans
from ddvms_jax.formats.export.arrays import headings_of, write_npy, write_table
from ddvms_jax.formats.export.write import beside, export
from ddvms_jax.progress import counted
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import create_array
from ddvms_jax.storage.snapshots import write_description

Member = Callable[[int], Snapshots]


def ensemble_files(path: Path, count: int) -> list[Path]:
    """A format that has no room for members gets a file for each."""
    if path.suffix.lower() in _WRITERS:
        return [path]
    return [beside(path, f"{index:0{len(str(count))}}") for index in range(count)]


def write_ensemble(member: Member, count: int, path: Path) -> None:
    if writer := _WRITERS.get(path.suffix.lower()):
        writer(member, count, path)
        return
    for index, member_path in enumerate(counted("Members", ensemble_files(path, count))):
        export(member(index), member_path)


def _blocks(member: Member, count: int) -> Iterator[tuple[int, slice, np.ndarray]]:
    for index in counted("Members", range(count)):
        snapshots = member(index)
        for rows in spans(0, len(snapshots), snapshots.states.shape[1]):
            yield index, rows, snapshots.states[rows]


def _shape(member: Member, count: int) -> tuple[int, ...]:
    return count, len(first := member(0)), *first.field_shape


def _write_hdf5(member: Member, count: int, path: Path) -> None:
    first = member(0)
    with files.create_hdf5(path, "ensemble") as file:
        states = create_array(file, "states", _shape(member, count), first.dtype)
        for index, rows, block in _blocks(member, count):
            states[index, rows] = block.reshape(-1, *first.field_shape)
        files.write_arrays(file, times=first.times)
        write_description(file, first)


def _write_npy(member: Member, count: int, path: Path) -> None:
    write_npy(
        path,
        _shape(member, count),
        member(0).dtype,
        (block for *_, block in _blocks(member, count)),
    )


def _write_csv(member: Member, count: int, path: Path) -> None:
    first = member(0)
    rows = ([index, *row.tolist()] for index, _, block in _blocks(member, count) for row in block)
    write_table(path, ["member", *headings_of(first, None)], first, rows)


_WRITERS = {".h5": _write_hdf5, ".npy": _write_npy, ".csv": _write_csv}
