"""Any dynamics as a simulator: their history is sampled at even ticks, and completed if short."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, as_rows, in_blocks, joined, namespace, on_host
from ddvms_jax.dynamics.compiling import jit_quickly
from ddvms_jax.dynamics.interface import Dynamics, History, Inputs, Parameters, State
from ddvms_jax.dynamics.memory.complex_states import join_complex, split_complex
from ddvms_jax.dynamics.memory.padding import pad_lags
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.memory.regressed import Lagged
from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.dynamics.memory.sampling import Sampling
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.simulator import Flat, Simulator, StepInputs, Window
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import ROUNDING, Scheme
from ddvms_jax.dynamics.term import Needs, Term
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point

_BLOCK = 256


@final
class Memory(Simulator, tag="Memory"):
    """A `map` that starts from the last `length` samples, as `sampling` sees them.

    The `prior` is what it assumes of a past that it is not shown. `equation` holds the known terms.
    The state is the map's, with the latest inputs. The map's own inputs and parameters are the
    forcing and the factors that `samples.py` describes.
    """

    map: Dynamics
    sampling: Sampling
    prior: WindowPrior
    equation: dict[str, Term] = eqx.field(default_factory=dict)
    parameters: Parameters = None

    @property
    def tick(self) -> float | None:
        return None if self.map.tick is None else self.sampling.spacing

    @property
    def length(self) -> int:
        """The ticks that it finds its state from."""
        return len(self.prior.mean)

    @property
    def duration(self) -> float:
        return (self.length - 1) * self.sampling.spacing

    @property
    def lookback(self) -> float:
        """With the samples that interpolation takes."""
        return self.duration + 4 * self.sampling.gap

    @property
    def needs(self) -> Needs:
        return self.sampling.needs

    @property
    def model(self) -> Model:
        return Model(self.equation, {}, beside_memory=True)

    @property
    def scheme(self) -> Scheme:
        """Only its step counts: the map needs no stepper."""
        return Scheme(as_stepper("rk4"), self.sampling.spacing)

    def at(self, parameters: Parameters) -> Self:
        return replace(self, parameters=parameters if self.needs.parameters else None)

    def recall(self, histories: Sequence[History]) -> list[History]:
        return [x if len(x.times) == 1 else self._resample(x) for x in histories]

    def _resample(self, history: History) -> History:
        sampling, end, recent = self.sampling, history.times[-1], history.last(self.length)
        ticks = end - sampling.spacing * np.arange(len(recent.times))[::-1]
        if np.abs(recent.times - ticks).max() < ROUNDING * sampling.spacing:
            return recent._replace(times=ticks)
        recent = history.rows(slice(int(np.searchsorted(history.times, end - self.lookback)), None))
        times, a, inputs, _ = recent.rows(unbroken(np.asarray(recent.times), sampling.gap)[-1])
        rows = resampled(np.asarray(times), as_rows(a, inputs), sampling.spacing)[-self.length :]
        ticks = end - sampling.spacing * np.arange(len(rows))[::-1]
        inputs = None if inputs is None else rows[:, sampling.r :]
        return History(ticks, rows[:, : sampling.r], inputs, history.parameters)

    def window(self, history: History) -> Window:
        """In standard units, and completed if the history is too short."""
        (recent,) = self.recall([history])
        rows = as_rows(recent.coefficients, recent.inputs)
        return self.prior.completed(self.sampling.standard(rows))

    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        known, sampling = len(self.recall([history])[0].times), self.sampling
        measured = namespace(sensors).pad(sensors, (0, sampling.needs.inputs)) / sampling.scale
        return self.prior.deviations(known, measured, white)

    def encode(self, window: Window) -> State:
        samples = self.sampling.samples(window, self._terms, self.parameters)
        return self._start_map(samples), window[-1, self.sampling.r :]

    def advance(self, state: State, inputs: StepInputs, dt: Any) -> State:
        inner, before, sampling = join_complex(state[0]), state[1], self.sampling
        later = before if inputs is None else sampling.standard_inputs(inputs[-1])
        row = joined(self.map.observe(inner), before)
        forcing = sampling.forcing(row, later, self._terms, self.parameters)
        inner = self.map.step(inner, dt, forcing if forcing.size else None, self._factors)
        return split_complex(inner), later

    def observe(self, state: State) -> Coefficients:
        return self.sampling.coefficients(self.map.observe(join_complex(state[0])))

    def kick(self, state: State, change: Coefficients, inputs: Inputs) -> State:
        """By as much as it would move a start. That is exact where `start` is affine."""
        (inner, latest), sampling = state, self.sampling
        # The equation's changes are further columns, and the first sample has none.
        changes, rows = (sampling.r, self.length - 1) if sampling.substeps else (0, self.length)
        row = joined(self.map.observe(join_complex(inner)), latest)
        still = jnp.tile(jnp.pad(row, (0, changes)), (rows, 1))
        moved = still.at[-1, : sampling.r].add(change / sampling.scale[: sampling.r])
        starts = self._start_map(moved), self._start_map(still)
        return jax.tree.map(_shift, inner, *starts), latest

    def foresee(self, ticks: History) -> Float[np.ndarray, "later r"]:
        if len(ticks.times) <= self.length:
            return np.empty((0, self.sampling.r))
        rows = self.sampling.standard(as_rows(ticks.coefficients, ticks.inputs))
        windows = np.lib.stride_tricks.sliding_window_view(rows[:-1], self.length, 0).mT
        inputs = None if ticks.inputs is None else ticks.inputs[self.length :]
        memory = self.strip()
        return in_blocks(lambda *some: _step_each(memory, *some), _BLOCK, windows, inputs)

    def flatten(self, state: State) -> Flat:
        """Without counters and flags, which have no equilibrium and no derivative."""
        return ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0]

    def motion(self, flat: Flat, inputs: Float[AnyArray, " inputs"]) -> tuple[Flat, Coefficients]:
        numbers, rest = eqx.partition(self.encode(self.prior.mean), eqx.is_inexact_array)
        state = eqx.combine(ravel_pytree(numbers)[1](jnp.asarray(flat)), rest)
        if self.tick is None:
            # Inputs that the state remembers take their new values at once, not at some rate.
            state = self.advance(state, inputs[None], jnp.zeros(()))

        def later(dt: Any) -> Flat:
            return self.flatten(self.advance(state, inputs[None], dt))

        if self.tick is None:
            return jax.jacfwd(later)(0.0), self.observe(state)
        return (later(np.array(self.tick)) - flat) / self.tick, self.observe(state)

    def strip(self) -> Self:
        prior = WindowPrior(self.prior.mean, np.empty((0, 0)))
        sampling, equation = replace(self.sampling, gap=0.0), self.equation if self._terms else {}
        return replace(self, sampling=sampling, prior=prior, equation=equation)

    def pad(self, starts: Window, steps: int) -> tuple[Simulator, Window]:
        if not isinstance(self.map, Lagged):
            return self.strip(), starts
        sampling, columns = self.sampling, starts.shape[-1]
        lags = pad_lags(self.map, columns + (sampling.r if sampling.substeps else 0), steps)
        starts = np.pad(starts, ((0, 0), (lags.length - self.map.length, 0), (0, 0)))
        # Only the equation's steps read the spacing.
        sampling = replace(
            sampling, gap=0.0, spacing=sampling.spacing if sampling.substeps else 1.0
        )
        prior = WindowPrior(np.zeros(starts.shape[1:]), np.empty((0, 0)))
        return replace(self.strip(), map=lags, sampling=sampling, prior=prior), starts

    def samples_like(self, other: Simulator) -> bool:
        if not (isinstance(other, Memory) and other.prior is self.prior):
            return False
        return _describe_form(self) == _describe_form(other)

    def stored(self) -> dict[str, Any]:
        """A file holds no code. So of a map from outside, it also holds how that behaved."""
        parts = super().stored()
        return parts | {"behaviour": self._take_steps()} if ":" in self.map.tag else parts

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        saved, memory = parts.pop("behaviour", None), cls(**parts)
        if saved is None:
            return memory
        # Round-off differs from machine to machine, and large weights magnify it.
        tolerance = np.cbrt(np.finfo(saved.dtype).eps) * np.abs(np.nan_to_num(saved)).max()
        if not np.allclose(memory._take_steps(), saved, 0, tolerance, equal_nan=True):
            kind = type(memory.map)
            raise InputError(
                f"{kind.__module__}.{kind.__name__} does not step as the class that was saved did. "
                "Define or import that class as it was, or fit the model again."
            )
        return memory

    @entry_point
    def _take_steps(self) -> Float[np.ndarray, "steps r"]:
        """A few, from a fixed window that is of the data's size, and with inputs that change."""
        mean, root = on_host((self.prior.mean, self.prior.root))
        causes = np.sin(np.arange(1.0, mean.size + 1)).astype(mean.dtype)
        window = (mean + (root @ causes).reshape(mean.shape))[::-1]
        memory = self.at(np.linspace(0.5, 1, self.needs.parameters, dtype=mean.dtype))
        state, path, dt = memory.encode(jnp.asarray(window)), [], self.sampling.spacing
        for inputs in (mean[0], window[0], window[-1]):
            later = jnp.asarray(inputs[self.sampling.r :]) if self.needs.inputs else None
            state = memory.step(state, jnp.asarray(dt, mean.dtype), later, None)
            path.append(memory.observe(state))
        return np.array(path, mean.dtype)

    def __str__(self) -> str:
        if not self.duration:
            name = type(self.map).__name__ if ":" in getattr(self.map, "tag", ":") else "a map"
            return f"{name}, in steps of {self.sampling.spacing:.3g}"
        equation = ", and in the equation's steps from them" if self.sampling.substeps else ""
        # A module's default text lists all its arrays.
        has_text = type(self.map).__str__ is not Dynamics.__str__
        return (
            f"it looks back over a time of {self.duration:.3g}, at {self.length} samples that are "
            f"{self.sampling.spacing:.3g} apart{equation}: "
            f"{self.map if has_text else type(self.map).__name__}"
        )

    def _start_map(self, samples: Window) -> State:
        r, times = self.sampling.r, self.sampling.spacing * np.arange(1.0 - len(samples), 1)
        forcing = samples[:, r:] if samples.shape[1] > r else None
        return split_complex(self.map.start(History(times, samples[:, :r], forcing, self._factors)))

    @property
    def _terms(self) -> list[Term]:
        return list(self.equation.values()) if self.sampling.substeps else []

    @property
    def _factors(self) -> Parameters:
        return self.sampling.factors_at(self.parameters) if self.sampling.factors else None


def _describe_form(tree: Any) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]


def _shift(value: Any, moved: Any, still: Any) -> Any:
    """A state may also hold counters and flags, which no kick moves."""
    return value + (moved - still) if eqx.is_inexact_array(value) else value


@jit_quickly
def _step_each(memory: Memory, windows: Window, inputs: Any) -> Float[AnyArray, "windows r"]:
    def step(window: Window, later: Inputs) -> Coefficients:
        dt = jnp.asarray(memory.sampling.spacing)
        return memory.observe(memory.step(memory.encode(window), dt, later, None))

    return jax.vmap(step)(windows, inputs)
