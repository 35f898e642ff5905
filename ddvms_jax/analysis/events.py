"""Readings at any times, merged with the model's ticks into one sequence of events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.kalman import Event
from ddvms_jax.analysis.transition import NODES
from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stepping import ROUNDING

#: The inputs at any array of times, along a last axis.
Curve = Callable[[np.ndarray], AnyArray]

#: From the powers of a time, in ticks after the last, to the weights of the last ticks.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(1 - NODES, 1), increasing=True))


class FilterClock(NamedTuple):
    """Ticks are counted from the first reading, at `origin`. The filter has come as far as `done`.

    It starts a few ticks early, so that it can interpolate from the first.
    """

    origin: float
    tick: float
    substeps: int
    done: int = 1 - NODES

    def schedule(
        self,
        times: Float[np.ndarray, " times"],
        readings: Float[AnyArray, "times channels"],
        deviations: Float[AnyArray, " channels"],
        inputs: Curve,
    ) -> tuple[Event, "FilterClock"]:
        """The events up to the last reading. Each follows the first tick that is not before it."""
        at = (times - self.origin) / self.tick
        task = f"Going on to t = {times[-1]:g} in steps of {self.tick:g}"
        shape = int(at[-1]) - self.done + len(at), 2 * len(deviations) + 8 * self.substeps + 32
        check_size(shape, task, "Split it at long pauses")
        reached = np.maximum(np.ceil(at - ROUNDING), self.done).astype(int)
        rows, last = reached - self.done + np.arange(len(times)), int(reached[-1])

        is_tick = np.ones(rows[-1] + 1, bool)
        is_tick[rows] = False
        time, offsets = np.zeros((2, len(is_tick)))
        time[is_tick] = self.origin + self.tick * np.arange(self.done + 1, last + 1)
        time[rows], offsets[rows] = times, at - reached
        weights = offsets[:, None] ** np.arange(NODES) @ _LAGRANGE

        xp = namespace(readings, deviations)
        readings = xp.where(is_tick[:, None], np.nan, readings[np.cumsum(~is_tick) - 1])
        deviations = xp.broadcast_to(deviations, readings.shape)
        # The start, the middle and the end of each step, counted back from the tick's end.
        within = (np.arange(self.substeps)[:, None] + [0, 0.5, 1]) / self.substeps - 1
        samples = inputs(time[:, None, None] + self.tick * within)
        events = Event(time, is_tick, samples, weights, readings, deviations)
        return events, self._replace(done=last)
