"""A model as the four functions that a simulator needs, with names for what goes in and out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddvms_jax.data.named import numbered
from ddvms_jax.dynamics.interface import History, State
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.errors import InputError
from ddvms_jax.rom.driving import held_inputs
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.history import Estimated, find_start, project_start
from ddvms_jax.rom.parameters import usual_parameters
from ddvms_jax.rom.sensors import Sensors, Wanted, channels_of
from ddvms_jax.snapshots import Snapshots

#: A simulator lists each as a variable of its own.
_MOST_UNKNOWNS = 100


@dataclass(frozen=True, eq=False)
class Plant:
    """It starts from the `window`, plus the first inputs times `by_inputs`.

    `inputs` and `parameters` map names to default values.
    """

    rom: FittedModel
    sensors: Sensors
    window: Float[np.ndarray, "length columns"]
    by_inputs: Float[np.ndarray, "length columns inputs"]
    inputs: dict[str, float]
    parameters: dict[str, float]
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, rom: FittedModel, initial: Any, sensors: Wanted | None, parameters: Any) -> Self:
        values, held = usual_parameters(rom, parameters), held_inputs(rom, None)
        dynamics, channels = rom.simulator(values), channels_of(rom, _choose_outputs(rom, sensors))
        if isinstance(initial, Snapshots | Estimated):
            histories = [find_start(rom, -1, initial, values).ending.history] * (len(held) + 1)
        else:
            first = np.array(rom.training.first_coefficients)
            a = first if initial is None else project_start(rom, initial)
            units = np.vstack([np.zeros(len(held)), np.eye(len(held))])
            histories = [History.of_one(a, v if len(v) else None) for v in units]
        windows = np.stack([dynamics.window(history) for history in histories], axis=-1)
        taken, values = {"time"}, np.empty(0) if values is None else values
        inputs = _make_distinct(rom.training.input_names or numbered("input", len(held)), taken)
        names = rom.training.parameter_names
        named = _make_distinct([names[k] if names else f"p{k}" for k in range(len(values))], taken)
        return cls(
            rom,
            Sensors.of(rom, channels),
            windows[..., 0],
            windows[..., 1:] - windows[..., :1],
            dict(zip(inputs, held.tolist(), strict=True)),
            dict(zip(named, values.tolist(), strict=True)),
            _make_distinct([channel.name for channel in channels], taken),
        )

    @property
    def period(self) -> float:
        return self.rom.simulator(self._defaults).tick or 0.0

    @property
    def size(self) -> int:
        return len(ravel_pytree(self._example)[0])

    def start(self, parameters: Any, inputs: Any) -> Array:
        window = self.window + jnp.dot(self.by_inputs, inputs)
        return ravel_pytree(self.rom.simulator(parameters).encode(window))[0]

    def advance(self, state: Any, parameters: Any, samples: Any, dt: Any) -> Array:
        dynamics, given = self.rom.simulator(parameters).prepare(), samples if self.inputs else None
        return ravel_pytree(dynamics.advance(self._unflatten(state), given, dt))[0]

    def observe(self, state: Any) -> Any:
        return self.rom.simulator(self._defaults).observe(self._unflatten(state))

    def read(self, a: Any, parameters: Any, inputs: Any) -> Array:
        return self.sensors(a, Drive(inputs, parameters))

    @property
    def _defaults(self) -> np.ndarray:
        return np.array(list(self.parameters.values()))

    @cached_property
    def _example(self) -> State:
        shapes = jax.eval_shape(lambda x: self.rom.simulator(self._defaults).encode(x), self.window)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def _unflatten(self, state: Any) -> State:
        return ravel_pytree(self._example)[1](state)


def _choose_outputs(rom: FittedModel, sensors: Wanted | None) -> list[Any]:
    small = [k for k, x in rom.readouts.items() if x.basis.layout.size <= _MOST_UNKNOWNS]
    if sensors is not None:
        given = list(np.ravel(np.asarray(sensors, object)))
        return given + [name for name in small if name not in given]
    size, missing = rom.layout.size, rom.basis.missing
    unknowns = np.arange(size) if missing is None else np.flatnonzero(~missing[:size])
    if len(unknowns) > _MOST_UNKNOWNS and not small:
        raise InputError(
            f"The model has {len(unknowns):,} unknowns, and at most {_MOST_UNKNOWNS} become "
            "outputs unasked. Say which you want, with sensors= (--sensor)."
        )
    return [*unknowns, *small] if len(unknowns) <= _MOST_UNKNOWNS else small


def _make_distinct(names: Sequence[str], taken: set[str]) -> tuple[str, ...]:
    """On one line, as XML needs them, and none twice."""
    distinct = []
    for name in names:
        stem = name = "".join(x if x.isprintable() else " " for x in name).strip() or "unnamed"
        count = 1
        while name in taken:
            name = f"{stem} ({(count := count + 1)})"
        taken.add(name)
        distinct.append(name)
    return tuple(distinct)
