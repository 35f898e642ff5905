"""The whole state, estimated from the readings of a few sensors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.events import FilterClock
from ddvms_jax.analysis.kalman import FILTERS, Bank, Event, Kalman, Normal
from ddvms_jax.analysis.readings import Readings, deviations_of, input_curve
from ddvms_jax.analysis.spread import Variances, state_spread
from ddvms_jax.analysis.track import STRETCH, Passage, Tracker, join_rows
from ddvms_jax.analysis.transition import Transition, vectors_at
from ddvms_jax.arrays import AnyArray, is_traced, namespace, on_host
from ddvms_jax.data.dates import moment
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.dynamics.term import Needs, Parameters
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.progress import counted
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.history import Estimated, Start
from ddvms_jax.rom.parameters import usual_parameters
from ddvms_jax.rom.record import Ending
from ddvms_jax.rom.sensors import Channel, Sensors, Wanted, channels_of


class Setup(NamedTuple):
    """What stays the same while an estimate is continued."""

    rom: FittedModel
    dynamics: Simulator
    channels: tuple[Channel, ...]
    variances: Variances
    unresolved: Float[AnyArray, " unknowns"]
    kalman: Kalman
    tracker: Tracker
    #: How far back a forecast needs the estimate.
    lookback: float
    needs: Needs

    @classmethod
    def of(cls, rom: FittedModel, channels: tuple[Channel, ...], parameters: Parameters) -> Self:
        dynamics = _widen(rom.simulator(parameters))
        transition = _widen(Transition.of(rom, dynamics))
        mean, root = state_spread(rom, dynamics, transition)
        shape = (2 * STRETCH, len(mean), len(mean))
        check_size(shape, "The filter's covariances", "Fit with a lower r, or model='quadratic'")
        prior = Normal(mean, root @ root.T)
        landmarks = vectors_at(transition, _widen(rom.landmarks))
        sensors = _widen(Sensors.of(rom, channels))
        kalman = Kalman(transition, sensors, _widen(parameters), prior, landmarks)
        variances, unresolved = Variances.of(rom, channels), Variances.of_state(rom).unresolved
        # A window of one sample is the latest estimate itself, which needs no smoothing.
        lookback = dynamics.lookback if dynamics.duration else 0.0
        tracker = Tracker.of(kalman.with_sights())
        return cls(
            rom, dynamics, channels, variances, unresolved, kalman, tracker, lookback, rom.needs
        )


def _widen(tree: Any) -> Any:
    """A copy in double precision if JAX allows it, since a covariance loses half its digits.

    JAX remembers in which precision it has read a NumPy array, so it never gets the model's.
    """

    def widen(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return namespace(x).array(x, complex if np.iscomplexobj(x) else float)

    return jax.tree.map(widen, on_host(tree))


class Position(NamedTuple):
    """Where the filter has got to. `recent` reaches back as far as the model's memory."""

    setup: Setup
    deviations: Float[AnyArray, " channels"]
    clock: FilterClock
    bank: Bank
    recent: tuple[Passage, ...] = ()

    @property
    def latest(self) -> tuple[float, AnyArray] | None:
        """The time of the last readings, and the inputs there."""
        if not self.recent:
            return None
        events = self.recent[-1].events
        return float(events.time[-1]), events.inputs[-1]

    def advance(self, events: Event, smooth: bool) -> tuple["Position", Normal]:
        """The position after the events, and the coefficients at them."""
        tracker, bank, recent = self.setup.tracker, self.bank, list(self.recent)
        # Under a trace, each stretch would be one more loop in the caller's program.
        count = len(events.time)
        length = count if count <= STRETCH or is_traced(tracker.arrays, bank, events) else STRETCH
        firsts, stretches, parts = range(0, count, length), [], []
        for first in counted("Filtering", firsts) if len(firsts) > 1 else firsts:
            some = Event(*(x[first : first + length] for x in events))
            bank, stretch, coefficients = tracker.filter(bank, some)
            parts.append(coefficients)
            if smooth:
                stretches.append(stretch)
            if recent and len(recent[-1].parents) + len(stretch.parents) <= STRETCH:
                stretch = recent.pop().extend(stretch)
            recent.append(stretch)
            while recent[1:] and recent[1].events.time[0] < some.time[-1] - self.setup.lookback:
                del recent[0]
        path = tracker.smooth(stretches) if smooth else join_rows(parts)
        return self._replace(bank=bank, recent=tuple(recent)), path


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Estimated):
    """What `rom.assimilate` returns. It can be continued, or start a forecast, as `after=`.

    Its arrays are NumPy's, unless JAX is tracing the call.
    """

    times: Float[np.ndarray, " times"]
    coefficients: Float[AnyArray, "times r"]
    covariance: Float[AnyArray, "times r r"]
    inputs: Float[AnyArray, "times inputs"]
    _position: Position

    @cached_property
    def states(self) -> Float[AnyArray, "times *field"]:
        """The estimate of the full state at each of the `times`."""
        self._check_size()
        return self.states_at(slice(None))

    @cached_property
    def spread(self) -> Float[AnyArray, "times *field"]:
        """The standard deviation of the error of `states`."""
        self._check_size()
        return self.spread_at(slice(None))

    @cached_property
    def outputs(self) -> dict[str, AnyArray]:
        found = self._rom.outputs(self.coefficients, parameters=self.parameters, inputs=self.inputs)
        return {name: self._as_result(values) for name, values in found.items()}

    @property
    def parameters(self) -> Any:
        return self._position.setup.kalman.parameters

    def states_at(self, rows: slice) -> Float[AnyArray, "times *field"]:
        """These rows of `states`, without making the others."""
        return self._as_result(self._rom.reconstruct(self.coefficients[rows]))

    @entry_point
    def spread_at(self, rows: slice) -> Float[AnyArray, "times *field"]:
        """These rows of `spread`, without making the others."""
        # From states that are one deviation away, along each column of a root of the covariance.
        rom, a, xp = self._rom, self.coefficients[rows], namespace(self.coefficients)
        variances = self._position.setup.unresolved
        for change in xp.moveaxis(_square_root(self.covariance[rows]), 2, 0):
            apart = on_host(rom.coordinates.decode(a + change) - rom.coordinates.decode(a - change))
            variances = variances + apart**2 / 4
        # The root has no derivative at zero.
        spread = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
        return self._as_result(rom.basis.as_fields(spread))

    @entry_point
    def start(self, rom: FittedModel) -> Start:
        """A memory is filled with the smoothed past, which agrees with the latest estimate."""
        setup, _, clock, _, recent = self.position(rom)
        history = History(self.times, self.coefficients, self.inputs).last(1)
        if setup.lookback:
            events = join_rows([stretch.events for stretch in recent])
            rows = events.is_tick & (events.time < self.times[-1] - ROUNDING * clock.tick)
            rows[-1], a = True, setup.tracker.smooth(recent).mean
            history = History(events.time[rows], a[rows], events.inputs[rows])
        history = history if rom.needs.inputs else history._replace(inputs=None)
        ending = Ending.of(setup.dynamics, history, self.parameters, rom.epoch)
        doubt = self.covariance[-1].diagonal().clip(0) ** 0.5
        return Start(replace(ending, noise_left=1.0), None, True, 1.0, doubt=doubt)

    def position(self, rom: FittedModel) -> Position:
        if rom is not self._rom:
            raise InputError("That estimate is of another model. Use the model that made it.")
        return self._position

    @property
    def _rom(self) -> FittedModel:
        return self._position.setup.rom

    def _as_result(self, values: AnyArray) -> AnyArray:
        """In the precision of the coefficients, and in NumPy unless it is being traced."""
        real = self.coefficients.dtype
        dtype = np.result_type(real, np.complex64) if np.iscomplexobj(values) else real
        return on_host(values).astype(dtype, copy=False)

    def _check_size(self) -> None:
        shape = (len(self.times), 3 * len(self._rom.basis.mean))
        check_size(shape, "The estimate", "Use its states_at and spread_at, with a slice of rows")

    def __repr__(self) -> str:
        return (
            f"An estimate at {len(self.times):,} time(s) up to "
            f"{moment(self.times[-1], self._rom.epoch)}, from "
            f"{len(self._position.setup.channels)} channel(s)"
        )


def _square_root(covariance: Float[AnyArray, "times r r"]) -> Float[AnyArray, "times r r"]:
    """Cholesky's factor, which has a derivative, after making up for round-off."""
    xp, r = namespace(covariance), covariance.shape[-1]
    limits, values = np.finfo(covariance.dtype), xp.linalg.eigvalsh(covariance)
    shift = -2 * values[:, 0].clip(max=0) + 4 * r * limits.eps * values[:, -1].clip(0) + limits.tiny
    return xp.linalg.cholesky(covariance + shift[:, None, None] * np.eye(r, dtype=shift.dtype))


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
    at = _find_position(rom, given, sensors, noise, parameters, after)
    if (latest := at.latest) and given.times[0] <= latest[0]:
        raise InputError(
            f"The estimate goes up to {moment(latest[0], rom.epoch)}, but the readings start at "
            f"{moment(given.times[0], rom.epoch)}. Give only later ones."
        )
    values = given.of_channels(at.setup.channels, rom.training.input_names)
    curve = input_curve(rom, inputs, given.times, latest, at.setup.needs.inputs)
    events, clock = at.clock.schedule(given.times, values, at.deviations, curve)
    if len(events.time) > STRETCH:
        banks = FILTERS * at.setup.kalman.prior.covariance.size // STRETCH if smooth else 0
        shape = (len(events.time), 2 * rom.r**2 + 2 * FILTERS**2 + banks)
        check_size(shape, "The estimate", "Give fewer readings at once, and go on with after=")
    at, path = at._replace(clock=clock).advance(events, smooth)
    path = rom.cast(path) if is_traced(path) else path
    a, covariance, inputs = (x[~events.is_tick] for x in (*path, events.inputs))
    return Estimate(given.times, a, covariance, inputs, at)


def _find_position(
    rom: FittedModel, given: Readings, sensors: Any, noise: Any, parameters: Any, after: Any
) -> Position:
    """What is not given again stays as it was."""
    if after is None:
        read = [name for name in given.names if name not in rom.training.input_names]
        every = read or np.arange(rom.layout.size)
        channels = channels_of(rom, every if sensors is None else sensors)
        setup = Setup.of(rom, channels, usual_parameters(rom, parameters))
        assert rom.perturbations is not None
        substeps = setup.kalman.transition.tick.substeps
        clock = FilterClock(float(given.times[0]), rom.perturbations.tick, substeps)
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
        if is_traced(values, after.parameters) or not np.array_equal(values, after.parameters):
            at = at._replace(setup=Setup.of(rom, channels, values))
    if noise is None:
        return at
    return at._replace(deviations=deviations_of(setup.variances, noise, channels))
