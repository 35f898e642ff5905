"""A fitted map as a model in time."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Coefficients,
    as_rows,
    is_traced,
    joined,
    namespace,
    on_host,
    scanned,
)
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.memory.map import Factors, Map, Window
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.memory.resampling import resampled, tick_count, ticks_through, unbroken
from ddvms_jax.dynamics.memory.sampling import Parameters, Rows, Sampling
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.state_space import Dynamics, History, State
from ddvms_jax.dynamics.stepping import Steps
from ddvms_jax.dynamics.term import Term

_BATCH_VALUES = 2**20


@final
class Memory(Storable, eqx.Module, tag="Memory"):
    """A map, how it sees a run, and what it assumes of a past that it is not shown."""

    map: Map
    sampling: Sampling
    prior: WindowPrior

    @property
    def length(self) -> int:
        """The ticks that it finds its state from."""
        return len(self.prior.mean)

    @property
    def duration(self) -> float:
        return (self.length - 1) * self.sampling.spacing

    def dynamics(self, model: Model, parameters: Parameters) -> "WithMemory":
        """The known terms of `model` are the equation."""
        own = WithMemory(
            self, tuple(model.known.values()) if self.sampling.substeps else (), parameters
        )
        return own if is_traced(own) else on_host(own)

    def __str__(self) -> str:
        equation = ", and in the equation's steps from them" * bool(self.sampling.substeps)
        return (
            f"it looks back over a time of {self.duration:.3g}, at {self.length} samples that are "
            f"{self.sampling.spacing:.3g} apart{equation}: {self.map}"
        )


@final
class WithMemory(Dynamics):
    """The state is the map's, with the latest row. Every step is one tick long.

    `encoded`, `step` and `observe` also take batches, if the parameters have the same batch axes.
    """

    memory: Memory
    equation: tuple[Term, ...]
    parameters: Parameters

    @property
    def takes_inputs(self) -> bool:
        return bool(self.memory.sampling.needs.inputs)

    @property
    def lookback(self) -> float:
        """With the samples that interpolation takes."""
        return self.memory.duration + 4 * self.memory.sampling.gap

    def recalled(self, history: History) -> History:
        sampling, (times, a, inputs) = self.memory.sampling, history
        if len(times) == 1:
            return history
        recent = history.rows(slice(int(np.searchsorted(times, times[-1] - self.lookback)), None))
        times, a, inputs = recent.rows(unbroken(np.asarray(recent.times), sampling.gap)[-1])
        rows = resampled(np.asarray(times), np.asarray(as_rows(a, inputs)), sampling.spacing)
        ticks = times[-1] - sampling.spacing * np.arange(len(rows))[::-1]
        own = History(
            ticks, rows[:, : sampling.r], None if inputs is None else rows[:, sampling.r :]
        )
        return own.last(self.memory.length)

    def window(self, history: History) -> Window:
        """In standard units, and completed if the history is too short."""
        _, a, inputs = self.recalled(history)
        return self.memory.prior.completed(self.memory.sampling.standard(as_rows(a, inputs)))

    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        known, sampling = len(self.recalled(history).times), self.memory.sampling
        measured = np.pad(sensors, (0, sampling.needs.inputs)) / sampling.scale
        return self.memory.prior.deviations(known, measured, white)

    def encoded(self, window: Window) -> State:
        samples = self.memory.sampling.samples(window, self.equation, self.parameters)
        factors = _spread_over(window[..., -1, :], self._factors)
        return self.memory.map.encode(samples, factors), window[..., -1, :]

    def step(
        self, state: State, inputs: Float[AnyArray, "3 inputs"] | None, dt: Float[AnyArray, ""]
    ) -> State:
        own = self.memory.sampling.standard_inputs(np.empty(0) if inputs is None else inputs[-1])
        return self._advanced(state, own, self._factors)

    def _advanced(self, state: State, inputs: AnyArray, factors: Factors) -> State:
        hidden, before = state
        forcing = self.memory.sampling.forcing(before, inputs, self.equation, self.parameters)
        hidden, seen = self.memory.map.advance(hidden, forcing, factors)
        return hidden, joined(seen, inputs)

    def kicked(
        self, state: State, change: Coefficients, inputs: Float[AnyArray, " inputs"] | None
    ) -> State:
        """The map's state is affine in its window."""
        (hidden, row), sampling, own = state, self.memory.sampling, self.memory.map
        columns = len(sampling.centre) + sampling.r * bool(sampling.substeps)
        change = change / sampling.scale[: sampling.r]
        moved = own.moved_by(change, columns, self._factors)
        return hidden + moved, row + namespace(change).pad(change, (0, sampling.needs.inputs))

    def expected(self, ticks: History) -> Float[np.ndarray, "later r"]:
        sampling, own, parts = self.memory.sampling, self.memory.map, []
        if len(ticks.times) <= self.memory.length:
            return np.empty((0, sampling.r))
        rows = sampling.standard(as_rows(ticks.coefficients, ticks.inputs))
        samples = sampling.samples(rows, self.equation, self.parameters)
        windows = np.lib.stride_tricks.sliding_window_view(samples, own.length + 1, 0).mT
        for some in np.array_split(windows, windows.size // _BATCH_VALUES + 1):
            factors = _spread_over(some[:, -1], self._factors)
            state = own.encode(some[:, :-1], factors)
            parts.append(own.advance(state, some[:, -1, sampling.r :], factors)[1])
        return np.asarray(sampling.coefficients(np.vstack(parts)))

    def substeps(self, tick: float) -> int:
        return 1

    def observe(self, state: State) -> Coefficients:
        return self.memory.sampling.coefficients(state[1])

    @property
    def period(self) -> float:
        return self.memory.sampling.spacing

    def flattened(self, state: State) -> Float[AnyArray, " state"]:
        return joined(*state)

    def motion(
        self, flat: Float[AnyArray, " state"], inputs: Float[AnyArray, " inputs"]
    ) -> tuple[Float[AnyArray, " state"], Coefficients]:
        columns = len(self.memory.sampling.centre)
        state = flat[:-columns], flat[-columns:]
        later = self.flattened(self.step(state, inputs[None], np.array(self.period)))
        return (later - flat) / self.period, self.observe(state)

    def rolled(
        self, windows: Window, inputs: Float[AnyArray, "ticks *batch inputs"]
    ) -> Float[AnyArray, "ticks+1 *batch r"]:
        """Many forecasts at once, each from the last tick of its window."""

        factors, standard = self._factors, self.memory.sampling.standard_inputs(inputs)
        standard = standard.reshape(
            len(inputs), *[1] * (windows.ndim - inputs.ndim), *inputs.shape[1:]
        )
        shape = (len(inputs), *windows.shape[:-2], inputs.shape[-1])

        def step(state: State, own: AnyArray) -> tuple[State, Rows]:
            state = self._advanced(state, own, factors)
            return state, state[1]

        later = scanned(
            step, self.encoded(windows), namespace(standard).broadcast_to(standard, shape)
        )[1]
        rows = namespace(later).concatenate([windows[None, ..., -1, :], later])
        return self.memory.sampling.coefficients(rows)

    def steps(self, times: Float[np.ndarray, " times"]) -> Steps:
        spacing, r = self.memory.sampling.spacing, self.memory.sampling.r
        count = tick_count(times, spacing)
        task = f"Going on to t = {times[-1]:g} in steps of {spacing:g}"
        check_size((count + 6 * len(times), 4 * (r + 2)), task, "Use a shorter time span")
        return ticks_through(times, spacing, count)

    def traced_steps(self, times: Float[AnyArray, " times"], most: int) -> Steps:
        steps = ticks_through(times, self.memory.sampling.spacing, most)
        assert steps.blend is not None
        increasing = namespace(times).all(times[1:] > times[:-1])
        return steps._replace(valid=(steps.blend.rows.max() <= most) & increasing)

    @property
    def _factors(self) -> Factors:
        return self.memory.sampling.factors_at(self.parameters)


def _spread_over(rows: Rows, values: AnyArray) -> AnyArray:
    return namespace(values).broadcast_to(values, (*rows.shape[:-1], values.shape[-1]))
