"""The whole state, estimated from the readings of a few sensors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.events import Clock, Columns, Table
from ddvms_jax.analysis.kalman import FILTERS, Bank, Kalman, Normal
from ddvms_jax.analysis.readings import Readings, deviations_of, input_curve
from ddvms_jax.analysis.spread import Variances, state_spread
from ddvms_jax.analysis.track import STRETCH, Compiled, Stretch, stacked
from ddvms_jax.analysis.transition import Transition, vectors_at
from ddvms_jax.arrays import AnyArray
from ddvms_jax.data.dates import moment
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.errors import InputError
from ddvms_jax.precision import in_float64
from ddvms_jax.progress import counted
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.history import Estimated, Start
from ddvms_jax.rom.parameters import usual_parameters
from ddvms_jax.rom.record import Ending
from ddvms_jax.rom.sensors import Channel, Sensors, Wanted, channels_of


class Setup(NamedTuple):
    """What stays the same while an estimate is continued."""

    rom: FittedModel
    channels: tuple[Channel, ...]
    variances: Variances
    unresolved: Float[np.ndarray, " unknowns"]
    kalman: Kalman
    compiled: Compiled
    lookback: float

    @classmethod
    def of(cls, rom: FittedModel, channels: tuple[Channel, ...], parameters: Parameters) -> Self:
        transition = Transition.of(rom, parameters)
        mean, root = state_spread(rom, transition.dynamics, transition)
        shape = (2 * STRETCH, len(mean), len(mean))
        check_size(shape, "The filter's covariances", "Fit with a lower r, or model='quadratic'")
        prior = Normal(mean, root @ root.T)
        landmarks = vectors_at(transition, rom.landmarks)
        kalman = Kalman(transition, Sensors.of(rom, channels), parameters, prior, landmarks)
        variances, unresolved = Variances.of(rom, channels), Variances.of_state(rom).unresolved
        columns = Columns(transition.tick.substeps, len(channels), rom.needs.inputs)
        lookback = 0.0 if rom.memory is None else transition.dynamics.lookback
        compiled = Compiled.of(kalman.sighted(), columns)
        return cls(rom, channels, variances, unresolved, kalman, compiled, lookback)


class Position(NamedTuple):
    """Where the filter has got to. `recent` reaches back as far as the model's memory."""

    setup: Setup
    deviations: Float[np.ndarray, " channels"]
    clock: Clock
    bank: Bank
    recent: tuple[Stretch, ...] = ()

    @property
    def latest(self) -> tuple[float, np.ndarray] | None:
        """The time of the last readings, and the inputs there."""
        if not self.recent:
            return None
        last, columns = self.recent[-1].events[-1], self.clock.columns
        return float(last[0]), np.asarray(last[len(last) - columns.inputs :])

    def through(self, events: Table, keep: bool) -> tuple["Position", list[Stretch], Normal]:
        """With the stretches, if they are to be kept, and the coefficients at the events."""
        bank, recent, kept, parts = self.bank, list(self.recent), [], []
        firsts = range(0, len(events), STRETCH)
        for first in counted("Filtering", firsts) if len(firsts) > 1 else firsts:
            some = events[first : first + STRETCH]
            bank, stretch, coefficients = self.setup.compiled.filtered(bank, some)
            parts.append(coefficients)
            kept += [stretch] * keep
            if recent and len(recent[-1].events) + len(some) <= STRETCH:
                stretch = recent.pop().plus(stretch)
            recent.append(stretch)
            while recent[1:] and recent[1].events[0, 0] < some[-1, 0] - self.setup.lookback:
                del recent[0]
        return self._replace(bank=bank, recent=tuple(recent)), kept, stacked(parts)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Estimated):
    """What `rom.assimilate` returns. It can be continued, or start a forecast, as `after=`."""

    times: Float[np.ndarray, " times"]
    coefficients: Float[np.ndarray, "times r"]
    covariance: Float[np.ndarray, "times r r"]
    inputs: Float[np.ndarray, "times inputs"]
    _position: Position

    @cached_property
    def states(self) -> Float[np.ndarray, "times *field"]:
        """The estimate of the full state at each of the `times`."""
        self._check_size()
        return self.states_at(slice(None))

    @cached_property
    def spread(self) -> Float[np.ndarray, "times *field"]:
        """The standard deviation of the error of `states`."""
        self._check_size()
        return self.spread_at(slice(None))

    @cached_property
    def outputs(self) -> dict[str, AnyArray]:
        return self._rom.outputs(self.coefficients, parameters=self.parameters, inputs=self.inputs)

    @property
    def parameters(self) -> Any:
        return self._position.setup.kalman.parameters

    def states_at(self, rows: slice) -> Float[np.ndarray, "times *field"]:
        """These rows of `states`, without making the others."""
        return np.asarray(self._rom.reconstruct(self.coefficients[rows]))

    @in_float64
    def spread_at(self, rows: slice) -> Float[np.ndarray, "times *field"]:
        """These rows of `spread`, without making the others."""
        # From states that are one deviation away along each axis of the covariance.
        rom, a = self._rom, self.coefficients[rows]
        values, axes = np.linalg.eigh(self.covariance[rows])
        variances = np.tile(self._position.setup.unresolved, (len(a), 1))
        for change in np.moveaxis(axes * np.sqrt(values.clip(0))[:, None], 2, 0):
            variances += (np.asarray(rom.expanded(a + change)) - rom.expanded(a - change)) ** 2 / 4
        return np.asarray(rom.basis.as_fields(np.sqrt(variances)))

    @in_float64
    def start(self, rom: FittedModel) -> Start:
        """A memory is filled with the smoothed past, which agrees with the latest estimate."""
        setup, recent = self.position(rom).setup, self._position.recent
        now, driven = self.times[-1], bool(rom.needs.inputs)
        history = History(self.times, self.coefficients, self.inputs if driven else None).last(1)
        if rom.memory is not None:
            clock = self._position.clock
            events = clock.columns.of(np.vstack([x.events for x in recent]))
            rows = events.is_tick & (events.time < now - ROUNDING * clock.tick)
            rows[-1], a = True, setup.compiled.smoothed(recent).mean
            history = History(events.time[rows], a[rows], events.inputs[rows] if driven else None)
        ending = Ending.of(setup.kalman.transition.dynamics, history, self.parameters, rom.epoch)
        doubt = np.sqrt(np.diag(self.covariance[-1]).clip(0))
        return Start(replace(ending, noise_left=1.0), None, True, 1.0, doubt=doubt)

    def position(self, rom: FittedModel) -> Position:
        if rom is not self._rom:
            raise InputError("That estimate is of another model. Use the model that made it.")
        return self._position

    @property
    def _rom(self) -> FittedModel:
        return self._position.setup.rom

    def _check_size(self) -> None:
        shape = (len(self.times), 3 * len(self._rom.basis.mean))
        check_size(shape, "The estimate", "Use its states_at and spread_at, with a slice of rows")

    def __repr__(self) -> str:
        return (
            f"An estimate at {len(self.times):,} time(s) up to "
            f"{moment(self.times[-1], self._rom.epoch)}, from "
            f"{len(self._position.setup.channels)} channel(s)"
        )


def assimilate(
    rom: FittedModel,
    given: Readings,
    sensors: Wanted | None,
    noise: Any,
    inputs: Any,
    parameters: Any,
    smooth: bool,
    after: Any,
) -> Estimate:
    at = _position(rom, given, sensors, noise, parameters, after)
    if (latest := at.latest) and given.times[0] <= latest[0]:
        raise InputError(
            f"The estimate goes up to {moment(latest[0], rom.epoch)}, but the readings start at "
            f"{moment(given.times[0], rom.epoch)}. Give only later ones."
        )
    values = given.of_channels(at.setup.channels, rom.training.input_names)
    curve = input_curve(rom, inputs, given.times, latest, at.clock.columns.inputs)
    table, clock = at.clock.events(given.times, values, at.deviations, curve)
    if len(table) > STRETCH:
        banks = smooth * FILTERS * at.setup.kalman.prior.covariance.size // STRETCH
        shape = (len(table), 2 * (rom.r + FILTERS) ** 2 + banks)
        check_size(shape, "The estimate", "Give fewer readings at once, and go on with after=")
    at, stretches, path = at._replace(clock=clock).through(table, smooth)
    path = at.setup.compiled.smoothed(stretches) if smooth else path
    events = clock.columns.of(table)
    read = ~events.is_tick
    a, covariance, inputs = (np.asarray(x)[read] for x in (*path, events.inputs))
    return Estimate(given.times, a, covariance, inputs, at)


def _position(
    rom: FittedModel, given: Readings, sensors: Any, noise: Any, parameters: Any, after: Any
) -> Position:
    """What is not given again stays as it was."""
    if after is None:
        read = [name for name in given.names if name not in rom.training.input_names]
        every = read or np.arange(rom.layout.size)
        channels = channels_of(rom, every if sensors is None else sensors)
        setup = Setup.of(rom, channels, usual_parameters(rom, parameters))
        tick = setup.kalman.transition.tick.duration
        clock = Clock(float(given.times[0]), tick, setup.compiled.columns)
        deviations = deviations_of(setup.variances, noise, channels)
        return Position(setup, deviations, clock, jax.device_put(setup.kalman.first_bank()))
    if not isinstance(after, Estimate):
        raise InputError(f"after is {type(after).__name__}. Give an earlier estimate.")
    at = after.position(rom)
    setup, channels = at.setup, at.setup.channels
    if sensors is not None and channels_of(rom, sensors) != channels:
        raise InputError(
            "An estimate goes on with the same sensors. Name them all from the start, and give NaN "
            "while one has no reading."
        )
    if parameters is not None:
        values = usual_parameters(rom, parameters)
        if not np.array_equal(values, after.parameters):
            at = at._replace(setup=Setup.of(rom, channels, values))
    if noise is None:
        return at
    return at._replace(deviations=deviations_of(setup.variances, noise, channels))
