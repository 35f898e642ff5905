"""Stream a solver's snapshots to HDF5, and resume after an interruption."""

import json
import os
import time
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from jaxtyping import Float

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar
from ddvms_jax.storage import files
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
        done, state = _read_checkpoint(checkpoint, description)
    else:
        done, state = 0, solver.start()
        _allocate(partial, solver.observe(state), times, description, mesh)
        _write_checkpoint(checkpoint, description, done, state)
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
            advance(stops[index] - reached)
            reached = stops[index]
            if time.monotonic() - saved >= checkpoint_seconds:
                file.flush()
                files.sync(partial)
                _write_checkpoint(checkpoint, description, index + 1, state)
                saved = time.monotonic()
    files.sync(partial)
    os.replace(partial, path)
    checkpoint.unlink()


def _dataset_name(name: str) -> str:
    return name if name == "states" else f"monitors/{name}"


def _allocate(
    partial: Path, sample: State, times: np.ndarray, description: str, mesh: Mesh | None
) -> None:
    """Lay the whole file out now. Later writes touch no metadata, so a kill cannot corrupt it."""
    files.check_free_space(len(times) * sample["states"].nbytes, partial)
    with files.create_hdf5(partial, "snapshots") as file:
        file.attrs["settings"] = description
        file["times"] = times
        write_mesh(file, mesh)
        for name, value in sample.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = (len(times), *value.shape)
            file.create_dataset(
                _dataset_name(name), shape, value.dtype, dcpl=layout, fill_time="never"
            )


def _write_checkpoint(path: Path, description: str, done: int, state: State) -> None:
    with files.create_hdf5(path, "checkpoint") as file:
        file.attrs.update(settings=description, done=done)
        files.write_arrays(file, **state)


def _read_checkpoint(path: Path, description: str) -> tuple[int, State]:
    with files.open_hdf5(path, "checkpoint") as file:
        if file.attrs["settings"] != description:
            raise InputError(
                f"{path} belongs to an unfinished run with other settings "
                f"({file.attrs['settings']}). Choose another output, or delete that file."
            )
        return int(file.attrs["done"]), {name: files.read_array(file[name]) for name in file}
