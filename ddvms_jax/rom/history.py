"""Where a forecast starts: the end of a training run, or of a recent history."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.data.dates import is_dates, on_clock
from ddvms_jax.data.gaps import FillDoubt
from ddvms_jax.data.matching import name_order
from ddvms_jax.dynamics.interface import History
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.gaps.fill import SENSORS, with_some_value, with_whole_inputs, without_gaps
from ddvms_jax.reduction.reduce import coefficients_of
from ddvms_jax.reduction.runs import with_inputs_named
from ddvms_jax.rom.parameters import parameters_of_run
from ddvms_jax.rom.record import Ending
from ddvms_jax.snapshots import Snapshots


class Start(NamedTuple):
    """`remainder` is what the decoder misses of the last snapshot, if a forecast carries it on.

    A start `is_guessed` in part if the model looks further back than the history goes, or if values
    were filled or estimated. It may then hold an `excess` of noise, as a share of one sample's.
    """

    ending: Ending
    remainder: Float[np.ndarray, " further"] | None
    is_guessed: bool = False
    excess: float = 0.0
    #: The model's units of time in one of the history's.
    pace: float = 1.0
    #: The standard deviation of estimated coefficients. It takes the place of the noise.
    doubt: Float[np.ndarray, " r"] | None = None

    def on_clock(self, times: Any) -> Float[np.ndarray, " times"]:
        """Dates, or numbers that count as the history's did."""
        own = checks.increasing_times(on_clock(times, self.ending.epoch))
        return own if is_dates(times) else self.pace * own


class Estimated(ABC):
    """A past that was inferred, and not seen."""

    @abstractmethod
    def start(self, rom: Any) -> Start: ...


def start_of(rom: Any, run: int, after: Any, parameters: Any) -> Start:
    decoder = rom.decoder if rom.decoder is not None and rom.decoder.fading else None
    if after is None:
        return Start(ending_of(rom.endings, run), decoder and decoder.remainders[run])
    if run != -1:
        raise InputError("Give after=, or else the training run to continue as run=, not both.")
    if isinstance(after, Estimated):
        return after.start(rom)
    given = as_history(after)
    after = _with_inputs(rom, given.in_unit_of(rom.epoch))
    after = _without_gaps(after.matched(rom.layout, "The history"), rom.basis)
    parameters = parameters_of_run(rom, after) if parameters is None else parameters
    dynamics = rom.simulator(parameters)
    first = max(int(np.searchsorted(after.times, after.times[-1] - dynamics.lookback)) - 2, 0)
    recent = _completed(after.rows(slice(first, None)), rom.basis)
    a = coefficients_of(recent, rom.basis)
    history = History(recent.times, a, recent.inputs if rom.needs.inputs else None)
    ending = Ending.of(dynamics, history, parameters, after.epoch or rom.epoch)
    last = np.asarray(recent.states[-1:])[0]
    rom.project_start(rom.basis.as_fields(last))  # warns if it is unlike the training data
    if short := rom.memory is not None and len(ending.history.times) < rom.memory.length:
        rom.range.report_short_history(len(ending.history.times), rom.memory)
    usual = max((x.noise_left for x in rom.endings), default=1.0)
    excess = float(np.sqrt(max(ending.noise_left**2 - usual**2, 0)))
    remainder = decoder and decoder.remainder(rom.basis, last)
    pace = float(after.epoch.converted(np.ones(1), given.epoch)[0]) if after.epoch else 1.0
    start = Start(ending, remainder, short or excess > usual, excess, pace)
    return _with_doubt_of_the_fill(start, rom, after.doubt)


def _with_doubt_of_the_fill(start: Start, rom: Any, doubt: FillDoubt | None) -> Start:
    """The start, with the doubt that filled values put on its coefficients.

    A doubt of up to twice the sensors' noise is left out, as the back-tests allow for noise.
    """
    if doubt is None or rom.perturbations is None or len(doubt.squares) != len(rom.basis.mean):
        return start
    # The misses of different sensors need not cancel, so they add up by their sizes.
    deviations = np.sqrt(doubt.weights * doubt.squares) @ np.abs(rom.basis.duals)
    noise = np.asarray(rom.perturbations.sensors)
    if np.linalg.norm(deviations) <= 2 * np.linalg.norm(noise):
        return start
    ending, deviations = replace(start.ending, noise_left=1.0), np.hypot(deviations, noise)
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


def _completed(recent: Snapshots, basis: Basis) -> Snapshots:
    if recent.field_shape != basis.field_shape or not (
        recent.gaps.count or recent.missing is not None
    ):
        return recent
    states = recent.states[:]
    states = basis.completed(
        states if basis.missing is None else np.where(basis.missing, 0, states)
    )
    if np.isnan(states).any():
        raise InputError(
            "The history is NaN at unknowns that the model cannot do without. Give their values."
        )
    return recent.changed(states=states)
