"""A run continued, held as coefficients until its states are asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, is_traced
from ddvms_jax.data.dates import moment
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.field import Signal
from ddvms_jax.dynamics.rollout import follow
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.ensemble import Paths
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.rom.driving import (
    Inputs,
    Tabulated,
    as_inputs,
    as_signal,
    input_rows,
    sampled,
)
from ddvms_jax.rom.history import Start, start_of
from ddvms_jax.rom.members import MEMBERS, Members
from ddvms_jax.rom.parameters import as_parameters

#: A state this many times larger than the training data, and its growth, has diverged.
DIVERGED = 1e4


@dataclass(frozen=True, eq=False)
class Forecast:
    """`grid` and the paths start where the run ends. The times asked for are `grid[first:]`.

    `options` are those of `integrate`, for that grid.
    """

    rom: Any
    start: Start
    grid: Float[np.ndarray, " grid"]
    first: int
    options: dict[str, Any]

    @classmethod
    def of(
        cls, rom: Any, times: Any, run: int, parameters: Any, inputs: Inputs, after: Any = None
    ) -> Self:
        if is_traced(rom.dynamics, times, parameters, inputs):
            raise InputError("forecast checks its result, so it cannot be traced. Use integrate.")
        parameters = None if parameters is None else as_parameters(rom, parameters)
        start = start_of(rom, run, after, parameters)
        ending, wanted = start.ending, start.on_clock(times)
        inputs = as_inputs(inputs, rom.training, wanted, ending.epoch, ending)
        slack = 1e-6 * rom.training.spacing
        if wanted[0] < ending.time - slack:
            raise InputError(
                f"A forecast goes on from {moment(ending.time, ending.epoch)}, where the run ends, "
                "but "
                f"the times start at {moment(wanted[0], ending.epoch)}. Give later times, or use "
                "predict."
            )
        first = int(wanted[0] > ending.time + slack)
        if first and not (inputs is None or callable(inputs) or ending.inputs is None):
            inputs = input_rows(inputs, wanted)
            if inputs.shape[1:] == ending.inputs.shape:
                inputs = np.vstack([ending.inputs, inputs])
            else:
                inputs = np.vstack([inputs[:1], inputs])  # so that the error names their number
        if parameters is None and rom.needs.parameters:
            parameters = ending.parameters
        grid = np.concatenate([[ending.time] * first, wanted])
        options = {"parameters": parameters, "inputs": inputs}
        check_drive(rom, grid, parameters, inputs)
        return cls(rom, start, grid, first, options)

    @cached_property
    def dynamics(self) -> Simulator:
        return self.rom.simulator(self.options["parameters"])

    @cached_property
    def signal(self) -> Signal | None:
        rom = self.rom
        return as_signal(
            self.options["inputs"], self.grid, rom.needs.inputs, rom.training.input_order
        )

    @cached_property
    def own_path(self) -> Float[np.ndarray, "grid r"]:
        """With nothing perturbed."""
        state, steps = (
            self.dynamics.start(self.start.ending.history),
            self.dynamics.plan_steps(self.grid, self.rom.r),
        )
        path = follow(self.dynamics, state, steps, sampled(self.signal, steps))
        return _checked(self.rom, np.asarray(path), self.grid)

    @cached_property
    def members(self) -> Paths:
        return Members(self).drawn(MEMBERS, 0, paired=True)

    @cached_property
    def path(self) -> Float[np.ndarray, "grid r"]:
        """The best guess."""
        own = self.rom.perturbations
        return self.members.mean(axis=1) if own is not None and own.averaged else self.own_path

    @property
    def coefficients(self) -> Float[np.ndarray, "times r"]:
        return self.path[self.first :]

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.grid[self.first :]

    @property
    def at_new_parameters(self) -> bool:
        given, seen = self.options["parameters"], (x.parameters for x in self.rom.endings)
        return given is not None and not any(np.array_equal(np.ravel(given), x) for x in seen)

    def states(self, rows: slice) -> Float[np.ndarray, "times *field"]:
        shape = (len(self.times[rows]), *self.rom.basis.field_shape)
        check_size(shape, "The forecast", "Ask for fewer times at once")
        return np.asarray(self.rom.basis.as_fields(self.expanded(self.path, rows)))

    def expanded(self, path: np.ndarray, rows: slice) -> Float[np.ndarray, "times unknowns"]:
        """Flattened and real."""
        states, decoder = np.asarray(self.rom.expanded(path[self.first :][rows])), self.rom.decoder
        if self.start.remainder is not None:
            left = np.exp((self.grid[0] - self.times[rows]) / decoder.fading)
            states = states + np.outer(left, self.start.remainder) @ decoder.modes.T
        return states


def check_drive(rom: Any, times: np.ndarray, parameters: Any, inputs: Inputs) -> None:
    if rom.range is not None:
        values = as_parameters(rom, parameters)
        signal = as_signal(inputs, times, rom.needs.inputs)
        rom.range.check_drive(
            values,
            signal and (signal if isinstance(signal, Tabulated) else jax.vmap(signal))(times),
            rom.training,
        )


def checked_path(rom: Any, a0: AnyArray, times: np.ndarray, **options: Any) -> np.ndarray:
    """`integrate`, but a blow-up raises `DivergenceError`."""
    return _checked(rom, np.asarray(rom.integrate(a0, times, **options)), times)


def _checked(rom: Any, path: np.ndarray, times: np.ndarray) -> np.ndarray:
    sizes = np.abs(path).max(axis=1) * np.exp(rom.selection.growth * (times[0] - times))
    bounded = sizes <= DIVERGED * max(rom.training.largest_norm, sizes[0])
    if not bounded.all():
        raise DivergenceError(float(times[np.argmin(bounded)]))
    return path
