"""A prediction written straight to a file, so that it may be larger than memory."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.snapshots import Snapshots
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export import export
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.forecast import Forecast, check_drive, checked_path, ending_of
from ddvms_jax.rom.rom import ROM
from ddvms_jax.storage import files

States = Callable[[slice], np.ndarray]


def output_times(rom: ROM, first: float, until: float, spacing: float | None) -> np.ndarray:
    step = rom.training.spacing if spacing is None else checks.positive_number(spacing, "--every")
    if not checks.finite_array(until, "--until") > first:
        raise InputError(f"--until must be after the start, which is at t = {first:g}.")
    count = max(1, int(np.ceil((until - first) / step - 1e-6)))
    check_size((count, 4 * rom.r), "The prediction", "Use an earlier --until")
    return np.append(first + step * np.arange(count), until)


def start_time(rom: ROM, start: Snapshots | None, continued: bool) -> float:
    if continued:
        return ending_of(rom.endings, -1).time
    return rom.training.start if start is None else float(start.times[-1])


def band_files(path: Path) -> list[Path]:
    return [path.with_stem(f"{path.stem}_{side}") for side in ("low", "high")]


def write_prediction(
    rom: ROM, path: Path, times: np.ndarray, start: Snapshots | None, **drive: Any
) -> None:
    """From the last snapshot of `start`, or the first of the training data."""
    a0 = np.array(rom.training.first_coefficients) if start is None else rom.start(start.states[-1])
    check_drive(rom, times, drive["parameters"], drive["inputs"])
    coefficients = checked_path(rom, a0, times, **drive)
    _write(rom, path, times, lambda rows: np.asarray(rom.reconstruct(coefficients[rows])))


def write_forecast(
    rom: ROM, path: Path, times: np.ndarray, level: float | None, **drive: Any
) -> None:
    """With a `level`, its band goes into two files beside it."""
    forecast = Forecast.of(rom, times, -1, drive["parameters"], drive["inputs"])
    band = None if level is None else Band.of(forecast, level)
    _write(rom, path, times, forecast.states)
    for side, file in enumerate(band_files(path) if band else ()):
        _write(rom, file, times, lambda rows, side=side: band.bounds(rows)[side])  # type: ignore[misc, union-attr]


def _write(rom: ROM, path: Path, times: np.ndarray, states: States) -> None:
    basis = rom.basis
    files.check_free_space(8 * len(times) * len(basis.mean), path)
    array = StoredArray(
        (len(times), *basis.field_shape), lambda slab: states(slab[0])[:, *slab[1:]]
    )
    stored = StoredStates.of(array, np.arange(len(times)))
    export(Snapshots(stored, times, mesh=basis.mesh, variables=basis.variables), path)
