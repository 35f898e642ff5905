"""Windows written end to end, as one row for each time step.

Restarts, uneven grids, substeps and inputs are all data on a tape, so one kernel runs them all.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import spline
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.problem import ReducedProblem

#: Tapes are padded to this many rows times a power of four, so that few shapes are compiled.
_FEWEST_ROWS = 4096
#: So many stay on the device. A study of many runs has thousands.
_MOST_KEPT = 128


class Weights(NamedTuple):
    """Of the errors at the snapshots: in the sum of their squares, of their norms, and of them."""

    squared: Float[AnyArray, "*steps"] | float = 0.0
    absolute: Float[AnyArray, "*steps"] | float = 0.0
    signed: Float[AnyArray, "*steps"] | float = 0.0


class Tape(NamedTuple):
    """If `restart`, set the state to `start`. Take a step. Then compare with `reference`."""

    dt: Float[AnyArray, " steps"]
    restart: Bool[AnyArray, " steps"]
    start: Float[AnyArray, "steps r"]
    reference: Float[AnyArray, "steps r"]
    weights: Weights
    inputs: Float[AnyArray, "steps 3 inputs"] | None

    @classmethod
    def of(cls, windows: Windows, weights: Weights, dynamics: Simulator) -> tuple[Self, int]:
        """In the steps of these dynamics, and on the device. With its rows before the padding."""
        tapes = []
        for past, future in zip(*windows, strict=True):
            start = past.coefficients[-1]
            steps, inputs = dynamics.plan_steps(future.times, len(start)), None
            # An array that the loop never reads makes XLA abort on the single kernel.
            if dynamics.needs.inputs and future.inputs is not None:
                inputs = spline(future.times, future.inputs)(steps.sample_times())
            first, reached = np.arange(len(steps.lengths)) == 0, steps.reached[1:] - 1
            reference, scored = np.zeros((len(first), len(start))), np.zeros(len(first))
            if any(weights):
                reference[reached], scored[reached] = future.coefficients[1:], 1
            each = Weights(*(weight * scored for weight in weights))
            tapes.append(cls(steps.lengths, first, np.outer(first, start), reference, each, inputs))
        count = sum(len(tape.dt) for tape in tapes)
        padded = _FEWEST_ROWS * 4 ** int(np.ceil(np.log2(-(-count // _FEWEST_ROWS)) / 2))

        def join(*parts: np.ndarray) -> np.ndarray:
            blank = np.zeros((padded - count, *parts[0].shape[1:]), parts[0].dtype)
            return np.concatenate([*parts, blank])

        return jax.device_put(jax.tree.map(join, *tapes)), count


def place_tape(
    problem: ReducedProblem, owner: Any, windows: Windows, weights: Weights, dynamics: Simulator
) -> tuple[Tape, int]:
    """`Tape.of`, which is kept for the `owner` of the windows while it is in use."""
    tapes, key = problem.once(Tape, dict), (id(owner), dynamics.scheme, dynamics.needs.inputs)
    tapes[key] = tapes.pop(key, None) or (owner, Tape.of(windows, weights, dynamics))
    if len(tapes) > _MOST_KEPT:
        del tapes[next(iter(tapes))]
    return tapes[key][1]
