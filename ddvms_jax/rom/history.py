"""Where a forecast starts: the end of a training run, or of a recent history."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, is_traced, namespace, on_host
from ddvms_jax.coordinates.interface import Coordinates, Remainder
from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, is_dates, on_clock
from ddvms_jax.data.gaps import FillDoubt
from ddvms_jax.data.matching import name_order
from ddvms_jax.dynamics.interface import History, Parameters
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis, as_array
from ddvms_jax.reduction.gaps.fill import SENSORS, with_some_value, with_whole_inputs, without_gaps
from ddvms_jax.reduction.reduce import check_field
from ddvms_jax.reduction.runs import with_inputs_named
from ddvms_jax.rom.driving import check_count, input_rows
from ddvms_jax.rom.parameters import as_parameters, parameters_of_run
from ddvms_jax.rom.paths import refuse_traced_times
from ddvms_jax.rom.record import Ending
from ddvms_jax.snapshots import Snapshots


class Start(NamedTuple):
    """`remainder` is what the coordinates miss of the last snapshot, if a forecast carries it on.

    A start `is_guessed` in part if the model looks further back than the history goes, or if values
    were filled or estimated. It may then hold an `excess` of noise, as a share of one sample's.
    """

    ending: Ending
    remainder: Remainder
    is_guessed: bool = False
    excess: float = 0.0
    #: The model's units of time in one of the history's.
    pace: float = 1.0
    #: The standard deviation of estimated coefficients. It takes the place of the noise.
    doubt: Float[AnyArray, " r"] | None = None

    def on_clock(self, times: Any) -> Float[np.ndarray, " times"]:
        """Dates, or numbers that count as the history's did."""
        numbers = checks.increasing_times(on_clock(times, self.ending.epoch))
        return numbers if is_dates(times) else self.pace * numbers

    def parameters(self, rom: Any, given: Parameters) -> Parameters:
        """Those that were given, or else those of the run that is continued."""
        is_default = given is None and rom.needs.parameters
        return as_parameters(rom, self.ending.parameters if is_default else given)


class Estimated(ABC):
    """A past that was inferred, and not seen."""

    @abstractmethod
    def start(self, rom: Any) -> Start: ...


def project_start(rom: Any, u0: Any) -> Float[AnyArray, " r"]:
    """The coefficients of an initial state. Warns of one that is unlike the training data."""
    flat = rom.basis.flattened(u0)
    if flat.ndim > 1:
        raise InputError(f"u0 has shape {np.shape(u0)}. Give one state, the one at times[0].")
    a0 = on_host(rom.coordinates.encode(flat))
    if not is_traced(a0):
        checks.finite_array(a0, "the initial state")
        _check_range(rom, flat, a0)
    return a0


def _check_range(rom: Any, flat: AnyArray, a: AnyArray) -> None:
    if rom.range is not None and not is_traced(flat, a, resolved := rom.coordinates.resolve(a)):
        rom.range.check_start(*on_host((rom.basis.zero_missing(flat), resolved, a)))


def is_history(rom: Any, given: Any) -> bool:
    """Whether it holds a past, and not just one state."""
    has_times = hasattr(given, "to_dict") and getattr(given, "ndim", -1) != len(rom.layout.shape)
    return has_times or isinstance(given, Snapshots | History | Estimated)


def find_start(rom: Any, run: int, after: Any, parameters: Parameters) -> Start:
    """At the end of a recent history, or with none at the end of a training run."""
    if after is None:
        return Start(ending_of(rom.endings, run), rom.coordinates.last_remainder(run))
    if run != -1:
        raise InputError("Give after=, or else the training run to continue as run=, not both.")
    if isinstance(after, Estimated):
        return after.start(rom)
    if isinstance(after, History):
        return _start_from_coefficients(rom, after, parameters)
    return _start_from_snapshots(rom, as_history(after), parameters)


def _start_from_coefficients(rom: Any, given: History, parameters: Parameters) -> Start:
    refuse_traced_times(given.times)
    times = checks.increasing_times(on_clock(given.times, rom.epoch))
    a, inputs = as_array(given.coefficients, "the history's coefficients"), None
    if a.shape != (len(times), rom.r):
        raise InputError(
            f"The history's coefficients have shape {a.shape}, not {(len(times), rom.r)}. Give "
            "rom.project(states), with a row for each time."
        )
    if not is_traced(a):
        checks.finite_array(a, "the history's coefficients")
    if rom.needs.inputs:
        if given.inputs is None:
            raise InputError(
                "The model has inputs, but the history has none. Give them as "
                "History(times, coefficients, inputs)."
            )
        check_count((inputs := input_rows(given.inputs, times)).shape[1], rom.needs.inputs)
    parameters = given.parameters if parameters is None else parameters
    return _start_from(rom, History(times, a, inputs), parameters, rom.epoch)


def _start_from_snapshots(rom: Any, given: Snapshots, parameters: Parameters) -> Start:
    after = _with_inputs(rom, given.in_unit_of(rom.epoch))
    with jax.core.eval_context():  # under jit too, gaps are filled with numbers at hand
        after = _without_gaps(after.matched(rom.layout, "The history"), rom.basis)
    check_field(after, rom.basis)
    parameters = parameters_of_run(rom, after) if parameters is None else parameters
    first = int(np.searchsorted(after.times, after.times[-1] - rom.dynamics.lookback))
    recent = after.rows(slice(max(first - 2, 0), None))

    def read(rows: slice) -> AnyArray:
        return _fill_gaps(rom.cast(np.asarray(recent.states[rows])), rom.coordinates)

    a, last = rom.coordinates.encode_run(read, recent.times), read(slice(-1, None))[0]
    _check_range(rom, last, a[-1])
    history = History(recent.times, a, recent.inputs if rom.needs.inputs else None)
    start = _start_from(rom, history, parameters, after.epoch or rom.epoch)
    pace = float(after.epoch.converted(np.ones(1), given.epoch)[0]) if after.epoch else 1.0
    start = start._replace(remainder=rom.coordinates.find_remainder(last), pace=pace)
    return _with_doubt_of_the_fill(start, rom, after.doubt)


def _start_from(rom: Any, history: History, parameters: Any, epoch: Epoch | None) -> Start:
    dynamics, parameters = rom.cast(rom.dynamics), as_parameters(rom, parameters)
    history = History(history.times, rom.cast(history.coefficients), history.inputs, parameters)
    ending = Ending.of(dynamics, history, parameters, epoch)
    covered = float(np.ptp(ending.history.times))
    if is_short := covered < (1 - 1e-6) * dynamics.duration:
        rom.range.report_short_history(covered, dynamics.duration)
    usual = max((x.noise_left for x in rom.endings), default=1.0)
    excess = float(np.sqrt(max(ending.noise_left**2 - usual**2, 0)))
    return Start(ending, None, is_short or excess > usual, excess)


def _with_doubt_of_the_fill(start: Start, rom: Any, doubt: FillDoubt | None) -> Start:
    """The start, with the doubt that filled values put on its coefficients.

    A doubt of up to twice the sensors' noise is left out, as the back-tests allow for noise.
    """
    if doubt is None or rom.perturbations is None or len(doubt.squares) != len(rom.basis.mean):
        return start
    # The misses of different sensors need not cancel, so they add up by their sizes.
    deviations = on_host(np.sqrt(doubt.weights * doubt.squares) @ abs(rom.basis.duals))
    noise = on_host(rom.perturbations.sensors)
    xp, counts = namespace(deviations, noise), deviations @ deviations > 4 * noise @ noise
    if not (is_traced(counts) or counts):
        return start
    deviations = xp.where(counts, xp.hypot(deviations, noise), start.ending.noise_left * noise)
    ending = replace(start.ending, noise_left=1.0)
    return start._replace(ending=ending, is_guessed=True, excess=1.0, doubt=deviations)


def ending_of(endings: tuple[Ending, ...], run: int) -> Ending:
    if not endings:
        raise InputError(
            "This model is from a file of an older release, which kept no last state. Give the "
            "last snapshots as after= (--after), or fit the model again."
        )
    if checks.whole_number(run, "run", minimum=-len(endings)) >= len(endings):
        raise InputError(f"run is {run}, but there are {len(endings)} run(s). Count from 0.")
    return endings[run]


def as_history(after: Any) -> Snapshots:
    if hasattr(after, "to_dict"):  # an xarray object or a pandas frame
        from ddvms_jax.formats.load import load_snapshots  # the readers are slow to import

        return load_snapshots(after)
    if not isinstance(after, Snapshots):
        raise InputError(
            f"after is {type(after).__name__}. Give the recent history as Snapshots(states, times)."
        )
    return after


def with_input_columns(after: Snapshots, names: Sequence[str]) -> Snapshots:
    """A log may hold the inputs among its columns."""
    columns = after.layout.columns
    if after.inputs is not None or not names or not set(names) <= set(columns):
        return after
    inputs = after.states[:][:, name_order(columns, names, "The history")]
    return after.changed(inputs=inputs, input_names=tuple(names))


def _with_inputs(rom: Any, after: Snapshots) -> Snapshots:
    names, expected = rom.training.input_names, rom.needs.inputs
    after = with_inputs_named(with_input_columns(after, names), names, "The history")
    if expected and (found := 0 if after.inputs is None else after.inputs.shape[1]) != expected:
        raise InputError(
            f"The model takes {expected} input(s), but the history has {found}. Give them as "
            "Snapshots(states, times, inputs=...)."
        )
    return after


def _without_gaps(after: Snapshots, basis: Basis) -> Snapshots:
    """Sensors are filled from their own course in time. A field is left to the modes."""
    after = after.in_pairs() if basis.paired or after.dtype is complex else after
    after = with_some_value(after.changed(output_series={}))
    return (
        without_gaps([after])[0]
        if after.states.shape[1] <= SENSORS
        else with_whole_inputs([after])[0]
    )


def _fill_gaps(given: np.ndarray, coordinates: Coordinates) -> AnyArray:
    has_gaps = np.isnan(given).any()
    states = coordinates.fill_gaps(given) if has_gaps else coordinates.basis.zero_missing(given)
    if not is_traced(states) and np.isnan(states).any():
        raise InputError(
            "The history is NaN at unknowns that the model cannot do without. Give their values."
        )
    return states
