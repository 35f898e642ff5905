"""Stream a solver's snapshots to HDF5, and resume after an interruption."""

import json
import time
import zlib
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from jaxtyping import Float

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import spans
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import create_array, read_text, write_text
from ddvms_jax.storage.mesh import write_mesh

State = dict[str, Any]

_SPIN_UP_STOPS = 500


class Simulation(Protocol):
    """A solver whose whole state is a dictionary of arrays, starting at t = 0."""

    def start(self) -> State: ...

    def advance(self, state: State, until: float) -> State: ...

    def observe(self, state: State) -> State:
        """The snapshot under "states", and any small quantities to store beside it."""
        ...


def record(
    solver: Simulation,
    times: Float[np.ndarray, " times"],
    path: files.PathLike,
    settings: dict[str, Any],
    mesh: Mesh | None = None,
    checkpoint_seconds: float = 20.0,
) -> None:
    """Write the snapshots at `times` to `path`. An unfinished run with these settings goes on.

    Until the run ends, its data is in `path`.partial and its state in `path`.checkpoint.
    """
    files.check_writable(path)
    partial, checkpoint = Path(f"{path}.partial"), Path(f"{path}.checkpoint")
    description = json.dumps(settings, sort_keys=True)
    spin_up = np.linspace(0, times[0], _SPIN_UP_STOPS + 1)[1:-1] if times[0] > 0 else np.empty(0)
    stops = np.concatenate([spin_up, times])
    if partial.exists() and checkpoint.exists():
        done, state, expected = _read_checkpoint(checkpoint, description)
        checksum = _check_partial(partial, done - len(spin_up), expected)
    else:
        done, state, checksum = 0, solver.start(), 0
        _allocate(partial, solver.observe(state), times, description, mesh)
        _write_checkpoint(checkpoint, description, done, state, checksum)
    with (
        files.writing(path),
        h5py.File(partial, "r+") as file,
        progress_bar("Simulating", float(stops[-1])) as advance,
    ):
        reached, saved = 0.0, time.monotonic()
        for index in range(done, len(stops)):
            state = solver.advance(state, float(stops[index]))
            if index >= len(spin_up):
                for name, value in solver.observe(state).items():
                    file[_dataset_name(name)][index - len(spin_up)] = np.asarray(value)
                checksum = _add_row(checksum, file, index - len(spin_up))
            advance(stops[index] - reached)
            reached = stops[index]
            if time.monotonic() - saved >= checkpoint_seconds:
                file.flush()
                files.sync(partial)
                _write_checkpoint(checkpoint, description, index + 1, state, checksum)
                saved = time.monotonic()
    _write_result(partial, path, times, description, mesh)
    checkpoint.unlink()
    partial.unlink()


def _dataset_name(name: str) -> str:
    return name if name == "states" else f"monitors/{name}"


def _dataset_names(file: h5py.File) -> list[str]:
    return ["states", *map(_dataset_name, sorted(file.get("monitors", ())))]


def _add_row(checksum: int, file: h5py.File, row: int) -> int:
    for name in _dataset_names(file):
        checksum = zlib.crc32(name.encode() + file[name][row].tobytes(), checksum)
    return checksum


def _check_partial(partial: Path, rows: int, expected: int | None) -> int:
    """Returns the checksum of the rows that were written."""
    checksum = 0
    with files.reading(partial, "an unfinished run"), h5py.File(partial, "r") as file:
        for row in range(rows):
            checksum = _add_row(checksum, file, row)
        if expected not in (None, checksum):
            raise InputError(
                f"{partial} is damaged: it does not match its checksum. Delete it, and the run "
                "starts again."
            )
    return checksum


def _describe(file: h5py.File, times: np.ndarray, description: str, mesh: Mesh | None) -> None:
    write_text(file, "settings", description)
    files.write_arrays(file, times=times)
    write_mesh(file, mesh)


def _write_result(
    partial: Path, path: files.PathLike, times: np.ndarray, description: str, mesh: Mesh | None
) -> None:
    """A copy, since HDF5 does not open a file with checked headers once its writer was killed."""
    with h5py.File(partial, "r") as source, files.create_hdf5(path, "snapshots") as file:
        _describe(file, times, description, mesh)
        for name in _dataset_names(source):
            values = source[name]
            stored = create_array(file, name, values.shape, values.dtype)
            for rows in spans(0, len(times), values.size // len(times)):
                stored[rows] = values[rows]


def _allocate(
    partial: Path, sample: State, times: np.ndarray, description: str, mesh: Mesh | None
) -> None:
    """Lay the whole file out now. Later writes touch no metadata, so a kill cannot corrupt it."""
    # The result is written while this file still exists.
    files.check_free_space(2 * len(times) * sample["states"].nbytes, partial)
    with files.create_hdf5(partial, None) as file:
        files.stamp(file, "snapshots")
        _describe(file, times, description, mesh)
        for name, value in sample.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = (len(times), *value.shape)
            file.create_dataset(
                _dataset_name(name), shape, value.dtype, dcpl=layout, fill_time="never"
            )


def _write_checkpoint(path: Path, description: str, done: int, state: State, checksum: int) -> None:
    with files.create_hdf5(path, "checkpoint") as file:
        write_text(file, "settings", description)
        file.attrs.update(done=done, partial_crc32=checksum)
        files.write_arrays(file, **state)


def _read_checkpoint(path: Path, description: str) -> tuple[int, State, int | None]:
    with files.open_hdf5(path, "checkpoint") as file:
        if (settings := read_text(file, "settings")) != description:
            raise InputError(
                f"{path} belongs to an unfinished run with other settings "
                f"({settings}). Choose another output, or delete that file."
            )
        state = {name: files.read_array(file[name]) for name in file}
        return int(file.attrs["done"]), state, file.attrs.get("partial_crc32")
