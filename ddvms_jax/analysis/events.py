"""Readings at any times, merged with the model's ticks into one sequence of events."""

from collections.abc import Callable
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.kalman import Event
from ddvms_jax.analysis.transition import NODES
from ddvms_jax.arrays import AnyArray
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stepping import ROUNDING

#: The inputs at any array of times, along a last axis.
Curve = Callable[[np.ndarray], np.ndarray]
Table = Float[AnyArray, "events columns"]

#: From the powers of a time, in ticks after the last, to the weights of the last ticks.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(1 - NODES, 1), increasing=True))
_POWERS = np.arange(NODES)


class Columns(NamedTuple):
    """Events are kept as the rows of one table, since each array that is passed to JAX takes time.

    The columns are the fields of `Event`, in order.
    """

    substeps: int
    channels: int
    inputs: int

    @property
    def edges(self) -> list[int]:
        sizes = 1, 1, 3 * self.substeps * self.inputs, NODES, *[self.channels] * 2, self.inputs
        return [0, *accumulate(sizes)]

    def of(self, table: Table) -> Event:
        """In NumPy, the fields other than `is_tick` are views."""
        time, is_tick, samples, *rest = (table[:, a:b] for a, b in pairwise(self.edges))
        samples = samples.reshape(len(table), self.substeps, 3, self.inputs)
        return Event(time[:, 0], is_tick[:, 0] > 0, samples, *rest)


class Clock(NamedTuple):
    """Ticks are counted from the first reading, at `origin`. The filter has come as far as `done`.

    It starts a few ticks early, so that it can interpolate from the first.
    """

    origin: float
    tick: float
    columns: Columns
    done: int = 1 - NODES

    def events(
        self,
        times: Float[np.ndarray, " times"],
        readings: Float[np.ndarray, "times channels"],
        deviations: Float[np.ndarray, " channels"],
        inputs: Curve,
    ) -> tuple[Table, "Clock"]:
        """Each reading follows the first tick that is not before it."""
        at, width = (times - self.origin) / self.tick, self.columns.edges[-1]
        task = f"Going on to t = {times[-1]:g} in steps of {self.tick:g}"
        check_size((int(at[-1]) - self.done + len(at), width + 32), task, "Split it at long pauses")
        reached = np.maximum(np.ceil(at - ROUNDING), self.done).astype(int)
        rows, last = reached - self.done + np.arange(len(times)), int(reached[-1])
        table = np.zeros((rows[-1] + 1, width))
        table[:, 1], table[rows, 1] = 1, 0
        own: Any = self.columns.of(table)
        ends = np.arange(self.done + 1, last + 1)
        own.time[own.is_tick], own.time[rows] = self.origin + self.tick * ends, times
        own.weights[:] = _LAGRANGE[0]
        own.weights[rows] = (at - reached)[:, None] ** _POWERS @ _LAGRANGE
        own.readings[:], own.readings[rows], own.deviations[:] = np.nan, readings, deviations
        if self.columns.inputs:
            within = _within_a_tick(self.columns.substeps) * self.tick
            own.samples[own.is_tick] = inputs(own.time[own.is_tick, None, None] + within)
            own.inputs[:] = inputs(own.time)
        return table, self._replace(done=last)


@cache
def _within_a_tick(substeps: int) -> Float[np.ndarray, "substeps 3"]:
    """The start, the middle and the end of each step, counted back from the tick's end."""
    return (np.arange(substeps)[:, None] + [0, 0.5, 1]) / substeps - 1
