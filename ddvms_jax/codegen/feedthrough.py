"""Which outputs of a plant change as soon as an input does."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddvms_jax.codegen.plant import Plant
from ddvms_jax.coordinates.readout import Readout
from ddvms_jax.dynamics.term import Drive

#: As a share of the output's range. No fitted weight is exactly zero, and few models are more
#: accurate than this.
_NEGLIGIBLE = 1e-3
#: Random conditions, enough to span most of each range.
_PROBES = 16


class Feedthrough(NamedTuple):
    """A model with memory starts from a given state, so at first only its readouts take inputs."""

    at_start: Bool[np.ndarray, "outputs inputs"]
    later: Bool[np.ndarray, "outputs inputs"]


def find_feedthrough(plant: Plant) -> Feedthrough:
    """Changes one input at a time, in conditions from all over the range of the training data."""
    seen, count = plant.rom.range, len(plant.inputs)
    if not count or seen is None:
        return Feedthrough(*np.ones((2, len(plant.outputs), count), bool))
    random = np.random.default_rng(0)
    coefficients, parameters, inputs, other_inputs = (
        np.empty((_PROBES, 0))
        if box is None
        else random.uniform(box[0], box[1], (_PROBES, box.shape[1]))
        for box in (seen.coefficients, seen.parameters, seen.inputs, seen.inputs)
    )
    # A readout that is held at its limit would hide what it depends on.
    unlimited = jax.tree.map(_lift_limits, plant.sensors, is_leaf=lambda x: isinstance(x, Readout))

    def probe(
        a: Float[Array, " r"],
        p: Float[Array, " parameters"],
        v: Float[Array, " inputs"],
        other: Float[Array, " inputs"],
    ) -> tuple[Float[Array, " outputs"], Float[Array, "inputs 2 outputs"]]:
        def read(given: Float[Array, " inputs"]) -> Float[Array, "2 outputs"]:
            moved = a
            if plant.period:
                start = plant.start(p, v)
                state = plant.advance(start, p, jnp.tile(given, (3, 1)), jnp.array(plant.period))
                moved = a + plant.observe(state) - plant.observe(start)
            return jnp.stack([unlimited(x, Drive(given, p)) for x in (a, moved)])

        readings = jax.vmap(read)(jnp.where(np.eye(count + 1, count, -1, bool), other, v))
        return plant.read(a, p, v), readings[1:] - readings[0]

    outputs, changes = jax.jit(jax.vmap(probe))(coefficients, parameters, inputs, other_inputs)
    negligible = np.abs(changes).max(axis=0) <= _NEGLIGIBLE * np.ptp(np.asarray(outputs), axis=0)
    return Feedthrough(*~negligible.transpose(1, 2, 0))


def _lift_limits(part: Any) -> Any:
    if not isinstance(part, Readout):
        return part
    return replace(part, lowest=np.array(-np.inf), highest=np.array(np.inf))
