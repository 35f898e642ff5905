"""The snapshots file. `Snapshots.save` calls this, so its type cannot be named here."""

from typing import Any

import h5py

from ddvms_jax.data.rows import spans
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import create_array, write_text
from ddvms_jax.storage.mesh import write_mesh
from ddvms_jax.storage.storables import write_storables


def write_snapshots(path: files.PathLike, snapshots: Any) -> None:
    snapshots.sources.check_spared(path)
    with files.create_hdf5(path, "snapshots") as file:
        _write_states(file, "states", snapshots)
        files.write_arrays(
            file, times=snapshots.times, parameters=snapshots.parameters, inputs=snapshots.inputs
        )
        write_description(file, snapshots)
        for index, (name, series) in enumerate(snapshots.output_series.items()):
            write_text(_write_states(file, f"outputs/{index}", series), "name", name)


def write_description(file: h5py.File, snapshots: Any) -> None:
    """What the unknowns, the inputs, the parameters and the times stand for."""
    write_mesh(file, snapshots.mesh)
    if snapshots.variables:
        write_storables(file.create_group("variables"), snapshots.variables)
    keys = ("labels", "epoch", "input_names", "parameter_names")
    write_storables(file.create_group("names"), {key: getattr(snapshots, key) for key in keys})


def _write_states(file: h5py.File, name: str, series: Any) -> h5py.Dataset:
    stored = create_array(file, name, (len(series), *series.field_shape), series.dtype)
    for rows in spans(0, len(series), series.states.shape[1]):
        stored[rows] = series.states[rows].reshape((-1, *series.field_shape))
    return stored
