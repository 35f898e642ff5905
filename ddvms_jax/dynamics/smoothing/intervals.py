"""The way from each sample of a history to the next, in steps that JAX can trace."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, cast
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.stepping import spline


class Intervals(NamedTuple):
    lengths: Float[AnyArray, "*intervals substeps"]
    inputs: Float[AnyArray, "*intervals substeps 3 inputs"] | None

    @classmethod
    def of(cls, history: History, substeps: int) -> Self:
        times, seen, inputs, _ = history
        gaps = np.diff(times)
        if inputs is not None:
            within = (np.arange(substeps)[:, None] + np.array([0, 0.5, 1])) / substeps
            moments = (times[:-1] - times[0])[:, None, None] + gaps[:, None, None] * within
            inputs = cast(spline(times - times[0], inputs)(moments), seen.dtype)
        return cls(np.repeat(gaps[:, None] / substeps, substeps, axis=1), inputs)


def cross(equation: Any, a: Coefficients, interval: Intervals) -> Coefficients:
    """Where the equation takes these coefficients in one interval."""
    lengths, inputs = interval
    window = a[None] if inputs is None else jnp.append(a, inputs[0, 0])[None]
    return march(equation, equation.encode(window), lengths, inputs)[1][-1]
