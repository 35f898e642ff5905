"""A prediction written straight to a file, so that it may be larger than memory."""

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.errors import InputError
from ddvms_jax.formats.ensembles import write_ensemble
from ddvms_jax.formats.export import export, write_table
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.driving import as_drive
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.forecast import Forecast, check_drive, checked_path
from ddvms_jax.rom.history import ending_of
from ddvms_jax.rom.members import Members
from ddvms_jax.rom.trust import Trust
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

States = Callable[[slice], np.ndarray]

_MOST_COLUMNS = 40


def output_times(rom: FittedModel, first: float, until: float, spacing: float | None) -> np.ndarray:
    step = rom.training.spacing if spacing is None else checks.positive_number(spacing, "--every")
    if not checks.finite_array(until, "--until") > first:
        raise InputError(f"--until must be after the start, which is at t = {first:g}.")
    count = max(1, int(np.ceil((until - first) / step - 1e-6)))
    check_size((count, 4 * rom.r), "The prediction", "Use an earlier --until")
    return np.append(first + step * np.arange(count), until)


def start_time(rom: FittedModel, start: Snapshots | None, continued: bool) -> float:
    if continued and start is None:
        return ending_of(rom.endings, -1).time
    return rom.training.start if start is None else float(start.times[-1])


def last_time(rom: FittedModel, first: float, inputs: Snapshots | None) -> float:
    if inputs is not None:
        return float(inputs.times[-1])
    if not isinstance(rom.trust, Trust):
        raise InputError("The model was not back-tested, so say how far to go, with --until.")
    return first + max(round(rom.trust.tested / rom.training.spacing), 1) * rom.training.spacing


def forecast_file(history: Path) -> Path:
    suffix = ".csv" if history.suffix.lower() == ".csv" else ".h5"
    return Path(f"{history.stem}_forecast{suffix}")


def band_files(path: Path) -> list[Path]:
    return [path.with_stem(f"{path.stem}_{side}") for side in ("low", "high")]


def outputs_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}_outputs.csv")


def small_outputs(rom: FittedModel) -> list[str]:
    return [
        name for name, output in rom.readouts.items() if len(output.basis.mean) <= _MOST_COLUMNS
    ]


def input_signal(table: Snapshots, times: np.ndarray) -> Callable[[Any], Any]:
    """A table of inputs as a function of time, for a prediction at `times`."""
    slack = 1e-6 * np.ptp(times)
    if len(table) < 2 or table.times[0] > times[0] + slack or table.times[-1] < times[-1] - slack:
        raise InputError(
            f"The inputs cover t = {table.times[0]:g} to {table.times[-1]:g}, but the prediction "
            f"needs {times[0]:g} to {times[-1]:g}. Give them for all of it."
        )
    return spline(table.times, np.asarray(table.states))


def with_inputs(history: Snapshots, table: Snapshots | None, rom: FittedModel) -> Snapshots:
    """A history that has no inputs of its own takes them from the table."""
    if history.inputs is not None or not rom.needs.inputs or table is None:
        return history
    slack = 1e-6 * rom.training.spacing
    if (
        not table.times[0] - slack
        <= history.times[0]
        <= history.times[-1]
        <= table.times[-1] + slack
    ):
        raise InputError(
            "The model also needs the inputs during the history. Name their columns in it with "
            f"--after-input, or give --inputs from t = {history.times[0]:g} on."
        )
    driven = copy.copy(history)
    driven.inputs = np.asarray(spline(table.times, np.asarray(table.states))(history.times))
    return driven


def write_prediction(
    rom: FittedModel, path: Path, times: np.ndarray, start: Snapshots | None, **drive: Any
) -> None:
    """From the last snapshot of `start`, or the first of the training data."""
    a0 = np.array(rom.training.first_coefficients) if start is None else rom.start(start.states[-1])
    check_drive(rom, times, drive["parameters"], drive["inputs"])
    a = checked_path(rom, a0, times, **drive)
    outputs = _outputs(rom, path, times, a, drive)
    _write(rom, path, times, lambda rows: np.asarray(rom.reconstruct(a[rows])), outputs)


def write_forecast(
    rom: FittedModel,
    path: Path,
    times: np.ndarray,
    after: Snapshots | None,
    level: float | None,
    with_noise: bool,
    **drive: Any,
) -> None:
    """With a `level`, its band goes into two files beside it."""
    forecast = Forecast.of(rom, times, -1, drive["parameters"], drive["inputs"], after)
    band = None if level is None else Band.of(forecast, level, with_noise)
    _write(
        rom,
        path,
        times,
        forecast.states,
        _outputs(rom, path, times, forecast.path, forecast.options),
    )
    for side, file in enumerate(band_files(path) if band else ()):
        _write(rom, file, times, partial(_side, band, side), {})


def write_members(
    rom: FittedModel,
    path: Path,
    times: np.ndarray,
    after: Snapshots | None,
    count: int,
    seed: int,
    **drive: Any,
) -> None:
    forecast = Forecast.of(rom, times, -1, drive["parameters"], drive["inputs"], after)
    files.check_free_space(8 * count * len(times) * len(rom.basis.mean), path)
    paths = Members(forecast).drawn(count, seed)

    def member(index: int) -> Snapshots:
        return _series(rom, times, partial(forecast.states_along, paths[:, index]), {})

    write_ensemble(member, count, path)


def _side(band: Any, side: int, rows: slice) -> np.ndarray:
    return band.bounds(rows)[side]


def _outputs(
    rom: FittedModel, path: Path, times: np.ndarray, a: np.ndarray, drive: dict[str, Any]
) -> dict[str, Any]:
    """The small ones are also written as a table."""
    inputs = drive["inputs"] and np.asarray(jax.vmap(drive["inputs"])(times))
    outputs: dict[str, Any] = {}
    for name, output in rom.readouts.items():
        own = as_drive(
            drive["parameters"], inputs, output.readout.encoding.needs, times.shape, name
        )
        values, basis = np.asarray(output.readout(a, own)), output.basis
        if name in small_outputs(rom):
            outputs[name] = basis.reconstruct(values)
        else:
            outputs[name] = _lazy(times, basis.field_shape, partial(_rows, basis, values))
    if columns := {name: outputs[name].reshape(len(times), -1) for name in small_outputs(rom)}:
        names = [
            k if x.shape[1] == 1 else f"{k} {i}"
            for k, x in columns.items()
            for i in range(x.shape[1])
        ]
        write_table(outputs_file(path), names, times, np.hstack([*columns.values()]))
    return outputs


def _rows(basis: Any, values: np.ndarray, rows: slice) -> np.ndarray:
    return basis.reconstruct(values[rows])


def _lazy(times: np.ndarray, shape: tuple[int, ...], states: States) -> StoredStates:
    array = StoredArray((len(times), *shape), lambda slab: states(slab[0])[:, *slab[1:]])
    return StoredStates.of(array, np.arange(len(times)))


def _write(
    rom: FittedModel, path: Path, times: np.ndarray, states: States, outputs: dict[str, Any]
) -> None:
    files.check_free_space(8 * len(times) * len(rom.basis.mean), path)
    export(_series(rom, times, states, outputs), path)


def _series(
    rom: FittedModel, times: np.ndarray, states: States, outputs: dict[str, Any]
) -> Snapshots:
    basis, stored = rom.basis, _lazy(times, rom.basis.field_shape, states)
    return Snapshots(stored, times, mesh=basis.mesh, variables=basis.variables, outputs=outputs)
