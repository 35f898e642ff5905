"""A prediction written straight to a file, so that it may be larger than memory."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ddvms_jax.arrays import AnyArray
from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, moment, on_clock
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.named import numbered
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export.arrays import write_table
from ddvms_jax.formats.export.ensembles import write_ensemble
from ddvms_jax.formats.export.write import beside, export, target_of
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.driving import as_drive, as_inputs, check_drive_along
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.history import ending_of, project_start, with_input_columns
from ddvms_jax.rom.members import Members
from ddvms_jax.rom.parameters import as_parameters
from ddvms_jax.rom.paths import integrate_checked
from ddvms_jax.rom.trust import Trust
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

States = Callable[[slice], AnyArray]

_MOST_COLUMNS = 40


class Span(NamedTuple):
    """Where a prediction starts, and the clock that its times are on."""

    first: float
    epoch: Epoch | None

    @classmethod
    def of(cls, rom: FittedModel, start: Snapshots | None, continued: bool) -> Self:
        if start is not None:
            return cls(float(start.times[-1]), start.epoch or rom.epoch)
        if continued:
            return cls(ending_of(rom.endings, -1).time, rom.epoch)
        return cls(rom.training.start, rom.training.epoch)

    def last(self, rom: FittedModel, until: Any, inputs: Snapshots | None) -> float:
        if until is not None:
            return float(checks.finite_array(on_clock(until, self.epoch), "--until"))
        if inputs is not None:
            return float(self.convert_times(inputs)[-1])
        if not isinstance(rom.trust, Trust):
            raise InputError("The model was not back-tested, so say how far to go, with --until.")
        return (
            self.first
            + max(round(rom.trust.tested / rom.training.spacing), 1) * rom.training.spacing
        )

    def times(self, rom: FittedModel, until: float, spacing: float | None) -> np.ndarray:
        step = (
            rom.training.spacing if spacing is None else checks.positive_number(spacing, "--every")
        )
        if not until > self.first:
            raise InputError(
                f"--until must be after the start, which is at {moment(self.first, self.epoch)}."
            )
        count = max(1, int(np.ceil((until - self.first) / step - 1e-6)))
        check_size((count, 4 * rom.r), "The prediction", "Use an earlier --until")
        return np.append(self.first + step * np.arange(count), until)

    def convert_times(self, table: Snapshots) -> np.ndarray:
        return self.epoch.converted(table.times, table.epoch) if self.epoch else table.times


def forecast_file(history: Path) -> Path:
    suffix = ".csv" if history.suffix.lower() == ".csv" else ".h5"
    return Path(f"{history.stem}_forecast{suffix}")


def band_files(path: Path) -> list[Path]:
    return [beside(path, side) for side in ("low", "high")]


def outputs_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}_outputs.csv")


def small_outputs(rom: FittedModel) -> list[str]:
    return [
        name for name, output in rom.readouts.items() if len(output.basis.mean) <= _MOST_COLUMNS
    ]


def with_inputs(history: Snapshots, table: Snapshots | None, rom: FittedModel) -> Snapshots:
    """A history that has no inputs of its own takes them from the table."""
    history = with_input_columns(history, rom.training.input_names)
    if history.inputs is not None or not rom.needs.inputs or table is None:
        return history
    if (
        Span.of(rom, history, True).convert_times(table)[0]
        > history.times[0] + 1e-6 * rom.training.spacing
    ):
        raise InputError(
            "The model also needs the inputs during the history. Name their columns in it with "
            f"--after-input, or give --inputs from {moment(history.times[0], history.epoch)} on."
        )
    signal = as_inputs(table, rom.training, history.times, history.epoch or rom.epoch)
    return history.changed(
        inputs=np.asarray(signal(history.times)), input_names=rom.training.input_names
    )


def write_prediction(
    rom: FittedModel, path: Path, times: np.ndarray, start: Snapshots | None, **drive: Any
) -> None:
    """From the last snapshot of `start`, or the first of the training data."""
    epoch = Span.of(rom, start, False).epoch
    a0: AnyArray = np.array(rom.training.first_coefficients)
    if start is not None:
        a0 = project_start(
            rom, start.rows(slice(-1, None)).matched(rom.layout, "--initial").states[0]
        )
    drive["inputs"] = as_inputs(drive["inputs"], rom.training, times, epoch)
    drive["parameters"] = as_parameters(rom, drive["parameters"])
    check_drive_along(rom, times, **drive)
    a, target = integrate_checked(rom, a0, times, **drive), _Target(rom, times, epoch)
    target.write(
        path, lambda rows: np.asarray(rom.reconstruct(a[rows])), target.outputs(path, a, drive)
    )


def solution_times(rom: Any, until: Any, spacing: float | None) -> np.ndarray:
    """For a model with a study. Default: those of its runs."""
    times = rom.study.times
    if until is None and spacing is None:
        return times
    span = Span(float(times[0]), rom.training.epoch)
    return span.times(rom, span.last(rom, times[-1] if until is None else until, None), spacing)


def write_solution(rom: Any, path: Path, times: np.ndarray, parameters: Any, inputs: Any) -> None:
    """What `rom.solve` gives, a block of times at once."""
    target = _Target(rom, times, rom.training.epoch)
    # As a function, the inputs also reach back from a later block to the runs' start.
    signal, values = (
        as_inputs(inputs, rom.training, times, target.epoch),
        as_parameters(rom, parameters),
    )
    check_drive_along(rom, times, values, signal)

    def solve(output: str | None, rows: slice) -> np.ndarray:
        return np.asarray(rom.solve(values, times[rows], inputs=signal, output=output))

    outputs = {
        name: solve(name, slice(None))
        if name in small_outputs(rom)
        else target.lazy(rom.readouts[name].basis, partial(solve, name))
        for name in rom.study.output_names
    }
    target.write(path, partial(solve, None), outputs)
    target.write_small(path, outputs)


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
    target = _Target(rom, times, forecast.start.ending.epoch)
    target.write(path, forecast.states, target.outputs(path, forecast.path, forecast.options))
    for side, file in enumerate(band_files(path) if band else ()):
        target.write(file, partial(_side, band, side), {})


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
    _check_room(count * len(times), rom, path)
    members, target = Members(forecast), _Target(rom, times, forecast.start.ending.epoch)
    paths = members.draw(count, seed)

    def member(index: int) -> Snapshots:
        return target.series(partial(members.states, paths, seed, index), {})

    write_ensemble(member, count, path)


def write_estimate(rom: FittedModel, paths: Sequence[Path], estimate: Any) -> None:
    """Its states, and then their spread."""
    target, inputs = _Target(rom, estimate.times, rom.epoch), estimate.inputs
    drive = {
        "parameters": estimate.parameters,
        "inputs": (lambda _: inputs) if inputs.size else None,
    }
    target.write(
        paths[0], estimate.states_at, target.outputs(paths[0], estimate.coefficients, drive)
    )
    target.write(paths[1], estimate.spread_at, {})


def _check_room(states: int, rom: FittedModel, path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    files.check_free_space(8 * states * len(rom.basis.mean), folder / path.name)


def _side(band: Any, side: int, rows: slice) -> np.ndarray:
    return band.bounds(rows)[side]


class _Target(NamedTuple):
    """What a written series is of, and when."""

    rom: FittedModel
    times: np.ndarray
    epoch: Epoch | None

    def outputs(self, path: Path, a: AnyArray, drive: dict[str, Any]) -> dict[str, Any]:
        """The small ones are also written as a table."""
        rom, times = self.rom, self.times
        inputs = drive["inputs"] and np.asarray(drive["inputs"](times))
        outputs: dict[str, Any] = {}
        for name, output in rom.readouts.items():
            needs = output.readout.encoding.needs
            driven = as_drive(drive["parameters"], inputs, needs, times.shape, name)
            values, basis = np.asarray(output.readout(a, driven)), output.basis
            if name in small_outputs(rom):
                outputs[name] = basis.reconstruct(values)
            else:
                outputs[name] = self.lazy(basis, partial(_rows, basis, values))
        self.write_small(path, outputs)
        return outputs

    def write_small(self, path: Path, outputs: dict[str, Any]) -> None:
        rom, times = self.rom, self.times
        if columns := {name: outputs[name].reshape(len(times), -1) for name in small_outputs(rom)}:
            names = [name for key, x in columns.items() for name in numbered(key, x.shape[1])]
            table = Snapshots(np.hstack([*columns.values()]), times).changed(epoch=self.epoch)
            write_table(outputs_file(target_of(path)), names, table, table.states[:].tolist())

    def write(self, path: Path, states: States, outputs: dict[str, Any]) -> None:
        _check_room(len(self.times), self.rom, path)
        export(self.series(states, outputs), path)

    def series(self, states: States, outputs: dict[str, Any]) -> Snapshots:
        stored = self.lazy(self.rom.basis, states)
        return Snapshots(stored, self.times, outputs=outputs, like=self.rom).changed(
            epoch=self.epoch
        )

    def lazy(self, basis: Any, states: States) -> StoredStates:
        shape = (len(self.times), *basis.layout.shape)
        array = StoredArray(shape, lambda slab: np.asarray(states(slab[0]))[:, *slab[1:]])
        return StoredStates(array, np.arange(len(self.times)), basis.paired)


def _rows(basis: Any, values: np.ndarray, rows: slice) -> np.ndarray:
    return basis.reconstruct(values[rows])
