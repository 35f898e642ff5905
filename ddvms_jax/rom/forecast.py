"""A run continued, held as coefficients until its states are asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace, on_host
from ddvms_jax.data.dates import moment
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.field import Signal
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.rollout import Path, follow
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.errors import InputError
from ddvms_jax.rom.driving import (
    Inputs,
    as_inputs,
    as_signal,
    check_count,
    check_drive_along,
    input_rows,
    sample_signal,
)
from ddvms_jax.rom.history import Start, find_start
from ddvms_jax.rom.members import MEMBERS, Members
from ddvms_jax.rom.parameters import as_parameters
from ddvms_jax.rom.paths import check_path, refuse_traced_times


@dataclass(frozen=True, eq=False)
class Forecast:
    """`grid` and the paths start where the run ends. The times asked for are `grid[first:]`.

    `options` are those of `integrate`, for that grid. JAX may be tracing all but the times.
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
        refuse_traced_times(times)
        parameters = None if parameters is None else as_parameters(rom, parameters)
        start = find_start(rom, run, after, parameters)
        ending, wanted = start.ending, start.on_clock(times)
        inputs = as_inputs(inputs, rom.training, wanted, ending.epoch, ending)
        slack = 1e-6 * rom.training.spacing
        if wanted[0] < ending.time - slack:
            end, asked = (moment(t, ending.epoch) for t in (ending.time, wanted[0]))
            raise InputError(
                f"A forecast goes on from {end}, where the run ends, but the times start at "
                f"{asked}. Give later times, or use predict."
            )
        is_later = wanted[0] > ending.time + slack
        if is_later and not (inputs is None or callable(inputs) or ending.inputs is None):
            rows = input_rows(inputs, wanted)
            check_count(rows.shape[1], len(ending.inputs))
            inputs = namespace(ending.inputs, rows).vstack([ending.inputs, rows])
        grid = np.append(ending.time, wanted) if is_later else wanted
        options = {"parameters": start.parameters(rom, parameters), "inputs": inputs}
        check_drive_along(rom, grid, **options)
        return cls(rom, start, grid, int(is_later), options)

    @cached_property
    def dynamics(self) -> Simulator:
        return self.rom.simulator(self.options["parameters"])

    @cached_property
    def signal(self) -> Signal | None:
        rom, inputs = self.rom, self.options["inputs"]
        return as_signal(inputs, self.grid, rom.needs.inputs, rom.training.input_order)

    @property
    def history(self) -> History:
        return self.rom.cast(self.start.ending.history)

    @cached_property
    def free_path(self) -> Path:
        """With nothing perturbed, and not checked for a blow-up."""
        steps = self.dynamics.plan_steps(self.grid, self.rom.r)
        steps, samples = self.rom.cast((steps, sample_signal(self.signal, steps)))
        return follow(self.dynamics, self.dynamics.start(self.history), steps, samples)

    @cached_property
    def members(self) -> Paths:
        return Members(self).draw(MEMBERS, 0, paired=True)

    @cached_property
    def path(self) -> Path:
        """The best guess."""
        if self.rom.perturbations is not None and self.rom.perturbations.averaged:
            return self.members.mean(axis=1)
        return check_path(self.rom, self.free_path, self.grid)

    @property
    def coefficients(self) -> Path:
        return self.path[self.first :]

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.grid[self.first :]

    @property
    def at_new_parameters(self) -> bool:
        given, seen = self.options["parameters"], (x.parameters for x in self.rom.endings)
        return given is not None and not any(np.array_equal(given, self.rom.cast(x)) for x in seen)

    def states(self, rows: slice) -> Float[AnyArray, "times *field"]:
        shape = (len(self.times[rows]), *self.rom.basis.field_shape)
        check_size(shape, "The forecast", "Ask for fewer times at once")
        return on_host(self.rom.basis.as_fields(self.decode(self.path, rows)))

    def decode(
        self, path: Float[AnyArray, "*members grid r"], rows: slice
    ) -> Float[AnyArray, "*members times unknowns"]:
        """Some of the times of a path, as states that are flattened and real."""
        coordinates, elapsed = self.rom.coordinates, self.times[rows] - self.grid[0]
        states = coordinates.decode(path[..., self.first :, :][..., rows, :])
        return on_host(coordinates.add_remainder(states, self.start.remainder, elapsed))
