"""A prediction written straight to a file, so that it may be larger than memory."""

from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.snapshots import Snapshots
from ddvms_jax.data.stored import Slab, StoredArray, StoredStates
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export import check_exportable, export
from ddvms_jax.rom.forecast import checked_path
from ddvms_jax.rom.rom import ROM
from ddvms_jax.storage import files


def write_forecast(
    rom: ROM,
    path: Path,
    until: float,
    spacing: float | None,
    start: Snapshots | None,
    parameters: Any,
) -> np.ndarray:
    """From the last snapshot of `start`, or the first of the training data. Returns the times."""
    check_exportable(path, rom.basis.mesh)
    first, a0 = rom.training.start, np.array(rom.training.first_coefficients)
    if start is not None:
        first, a0 = start.times[-1], np.asarray(rom.project(start.states[-1]))
    step = rom.training.spacing if spacing is None else checks.positive_number(spacing, "--every")
    if not checks.finite_array(until, "--until") > first:
        raise InputError(f"--until must be after the start, which is at t = {first:g}.")
    count = max(1, int(np.ceil((until - first) / step - 1e-6)))
    check_size((count, 4 * rom.r), "The prediction", "Use an earlier --until")
    files.check_free_space(8 * count * len(rom.basis.mean), path)
    times = np.append(first + step * np.arange(count), until)
    path_of_a = checked_path(rom, a0, times, parameters=parameters)

    def read(slab: Slab) -> np.ndarray:
        return np.asarray(rom.reconstruct(path_of_a[slab[0]]))[(slice(None), *slab[1:])]

    states = StoredArray((len(times), *rom.basis.field_shape), read)
    export(
        Snapshots(
            StoredStates.of(states, np.arange(len(times))), times, variables=rom.basis.variables
        ),
        path,
        mesh=rom.basis.mesh,
    )
    return times
