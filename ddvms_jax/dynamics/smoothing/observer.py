"""The state behind the last noisy sample, for a model with too many modes for the smoother.

The model steps from each sample to the next, and is then moved a share of the way to that sample.
Those shares are Kalman's gains for a model that neither stretches nor shrinks an error, as waves do
not. For such a model the last state is exactly the smoother's.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, Coefficients, cast, in_blocks, namespace
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.smoothing.intervals import Intervals, cross
from ddvms_jax.dynamics.smoothing.last_state import span_and_count
from ddvms_jax.precision import is_tracing

#: The smoother takes r^3 operations for each sample. Beyond this r, that is most of a fit.
MOST_SMOOTHED_R = 40
#: So many samples leave a sixteenth of the noise. Histories are padded to that, and run in blocks.
_SAMPLES, _BLOCK = 256, 8
_SPANS = np.geomspace(0.2, _SAMPLES / 2, _BLOCK)


class _Readings(NamedTuple):
    """A row for each sample: the way to it from the one before, and the share that it gets."""

    intervals: Intervals
    seen: Float[AnyArray, "samples r"]
    gains: Float[AnyArray, " samples"]

    @classmethod
    def of(cls, history: History, span: float, substeps: int) -> Self:
        """Before the first sample come copies of it, which take no time."""
        gains, missing = [1.0], _SAMPLES - len(history.times)
        for _ in history.times[1:]:
            doubt = gains[-1] + span**-2
            gains.append(doubt / (doubt + 1))

        def pad(rows: Any, count: int, mode: str) -> Any:
            return namespace(rows).pad(rows, [(count, 0), *[(0, 0)] * (rows.ndim - 1)], mode)

        lengths, inputs = Intervals.of(history, substeps)
        inputs = None if inputs is None else pad(inputs, missing + 1, "edge")
        intervals = Intervals(pad(lengths, missing + 1, "constant"), inputs)
        seen, shares = (pad(x, missing, "edge") for x in (history.coefficients, np.array(gains)))
        return cast(cls(intervals, seen, shares), seen.dtype)


def observe_last_states(equation: Any, histories: Sequence[History]) -> list[Coefficients]:
    """JAX can trace this."""
    span, count = span_and_count(histories[0], equation.smoothing)
    recent = [history.last(min(count, _SAMPLES)) for history in histories]
    substeps = max(equation.count_steps(np.diff(x.times).max()) for x in recent)
    readings, equation = [_Readings.of(x, span, substeps) for x in recent], equation.strip()
    if is_tracing(equation, readings):
        return [_observe(equation, x)[0] for x in readings]
    if len(readings) == 1:
        return [np.asarray(_observe(equation, readings[0])[0])]
    return list(_observe_each(equation, readings)[0])


def find_best_smoothing(equation: Any, history: History) -> float:
    """The time of the span at which each sample is best foreseen from those before it."""
    recent = history.last(_SAMPLES)
    gaps = np.diff(recent.times)
    readings = [_Readings.of(recent, x, equation.count_steps(gaps.max())) for x in _SPANS]
    misses = np.nan_to_num(_observe_each(equation.strip(), readings)[1], nan=np.inf)
    return float(_SPANS[misses.argmin()] * np.median(gaps))


def _observe_each(equation: Any, readings: Sequence[_Readings]) -> tuple[np.ndarray, np.ndarray]:
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *readings)
    return in_blocks(partial(_observe_block, equation), _BLOCK, stacked)


@eqx.filter_jit
def _observe_block(equation: Any, readings: _Readings) -> tuple[Array, Array]:
    return jax.vmap(partial(_observe, equation))(readings)


@eqx.filter_jit
def _observe(equation: Any, readings: _Readings) -> tuple[Array, Array]:
    """The last state, and the sum of the squared misses of the samples."""

    def correct(a: Array, row: _Readings) -> tuple[Array, Array]:
        foreseen = cross(equation, a, row.intervals)
        # Where the model blows up, only the sample is left to go by.
        moved = foreseen + row.gains * (row.seen - foreseen)
        miss = jnp.sum((row.seen - foreseen) ** 2)
        return jnp.where(jnp.isfinite(miss), moved, row.seen), miss

    last, misses = jax.lax.scan(correct, jnp.asarray(readings.seen[0]), readings)
    return last, misses.sum()
