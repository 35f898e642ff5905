"""Readings at any times, merged with the model's ticks into one sequence of events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.kalman import Event
from ddvms_jax.analysis.transition import NODES
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.dynamics.stochastic.member import Tick

#: The inputs at any array of times, along a last axis.
Curve = Callable[[np.ndarray], np.ndarray]

#: From the powers of a time, in ticks after the last, to the weights of the last ticks.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(1 - NODES, 1), increasing=True))


class Clock(NamedTuple):
    """Ticks are counted from the first reading, at `origin`. The filter has come as far as `done`.

    It starts a few ticks early, so that it can interpolate from the first.
    """

    origin: float
    tick: float
    substeps: int
    done: int = 1 - NODES

    @classmethod
    def of(cls, tick: Tick, origin: float) -> "Clock":
        return cls(origin, tick.duration, tick.substeps)

    def events(
        self,
        times: Float[np.ndarray, " times"],
        readings: Float[np.ndarray, "times channels"],
        deviations: Float[np.ndarray, " channels"],
        inputs: Curve,
    ) -> tuple[Event, "Clock"]:
        """Each reading follows the first tick that is not before it."""
        at, given = (times - self.origin) / self.tick, inputs(times)
        width = 3 * self.substeps * given.shape[1] + 2 * len(deviations) + 32
        task = f"Going on to t = {times[-1]:g} in steps of {self.tick:g}"
        check_size((int(at[-1]) - self.done + len(times), width), task, "Split it at long pauses")
        reached = np.maximum(np.ceil(at - ROUNDING), self.done).astype(int)
        is_tick = np.ones(reached[-1] - self.done + len(times), bool)
        is_tick[reached - self.done + np.arange(len(times))] = False

        def merged(of_ticks: np.ndarray | float, of_readings: np.ndarray) -> np.ndarray:
            rows = np.empty((len(is_tick), *of_readings.shape[1:]))
            rows[is_tick], rows[~is_tick] = of_ticks, of_readings
            return rows

        ends = self.origin + self.tick * np.arange(self.done + 1, reached[-1] + 1)
        within = (np.arange(self.substeps)[:, None] + [0, 0.5, 1]) / self.substeps - 1
        samples = inputs(ends[:, None, None] + self.tick * within)
        events = Event(
            merged(ends, times),
            is_tick,
            merged(samples, np.zeros((len(times), *samples.shape[1:]))),
            merged(_LAGRANGE[0], (at - reached)[:, None] ** np.arange(NODES) @ _LAGRANGE),
            merged(np.nan, readings),
            np.broadcast_to(deviations, (len(is_tick), len(deviations))),
            merged(samples[:, -1, -1], given),
        )
        return events, self._replace(done=int(reached[-1]))
