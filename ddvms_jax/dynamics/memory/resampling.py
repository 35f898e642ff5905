"""From samples at any times to even ticks, and from ticks back to any times."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, accumulated, namespace
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stepping import ROUNDING, Blend, Steps

Times = Float[np.ndarray, " times"]

#: A quintic, like the differences that give rates. Two spare samples keep it from swinging where
#: noisy samples lie close together.
_DEGREE, _NEIGHBOURS = 5, 8
_BATCH = 2**15
#: In ticks. A time so near to a tick is on it, and needs no interpolation.
_ROUND_OFF = 1e-10


def unbroken(times: Times, gap: float) -> list[slice]:
    """The stretches in which no interval is longer than `gap`."""
    edges = [0, *(np.flatnonzero(np.diff(times) > gap) + 1).tolist(), len(times)]
    return list(map(slice, edges, edges[1:]))


def resampled(times: Times, values: Float[AnyArray, "times columns"], spacing: float) -> Any:
    """At ticks that end with the last sample, and go back as far as the samples do."""
    ticks = (times - times[-1]) / spacing
    wanted = np.arange(np.ceil(ticks[0] - ROUNDING), 1)
    after = np.minimum(np.searchsorted(ticks, wanted - ROUNDING), len(ticks) - 1)
    result, between = values[after], np.flatnonzero(np.abs(ticks[after] - wanted) > ROUNDING)
    for first in range(0, len(between), _BATCH):
        rows = between[first : first + _BATCH]
        found = _moving_least_squares(ticks, values, wanted[rows], after[rows])
        result = accumulated(result, rows, found - result[rows])
    return result


def _moving_least_squares(
    ticks: Times, values: AnyArray, wanted: np.ndarray, after: np.ndarray
) -> AnyArray:
    """Its weights grow without bound near a sample, so it passes through each."""
    count = min(_NEIGHBOURS, len(ticks))
    near = np.clip(after - count // 2, 0, len(ticks) - count)[:, None] + np.arange(count)
    offsets = ticks[near] - wanted[:, None]
    offsets /= np.abs(offsets).max(axis=1, keepdims=True)
    roots = 1 / np.abs(offsets)
    powers = offsets[..., None] ** np.arange(min(_DEGREE + 1, count))
    weights = np.linalg.pinv(roots[..., None] * powers)[:, 0] * roots
    return namespace(values).einsum("tn,tnc->tc", weights, values[near])


def tick_count(times: Times, spacing: float) -> int:
    """Enough to reach the last of the times, and to interpolate."""
    return max(int(np.ceil((times[-1] - times[0]) / spacing - ROUNDING)), _DEGREE)


def ticks_through(times: Float[AnyArray, " times"], spacing: float, most: int) -> Steps:
    """`most` steps from the first of the times, of which those that are not needed are empty."""
    xp, at = namespace(times), (times - times[0]) / spacing
    count = xp.maximum(xp.ceil(at[-1] - ROUNDING), _DEGREE)
    lengths, nearest = xp.where(np.arange(most) < count, spacing, 0.0), xp.round(at).astype(int)
    on_ticks = xp is np and np.abs(at - nearest).max() < _ROUND_OFF
    blend = Blend(nearest[:, None], np.ones((len(at), 1))) if on_ticks else _lagrange(at, count)
    return Steps(times[0] + spacing * np.arange(most), lengths, nearest, blend)


def _lagrange(at: Float[AnyArray, " times"], count: AnyArray) -> Blend:
    """From the ticks 0 to `count`."""
    xp = namespace(at)
    first = xp.clip(xp.floor(at) - _DEGREE // 2, 0, count - _DEGREE)
    nodes, identity = np.arange(_DEGREE + 1), np.eye(_DEGREE + 1)
    factors = ((at - first)[:, None, None] - nodes) / (nodes[:, None] - nodes + identity)
    return Blend(
        first.astype(int)[:, None] + nodes, xp.prod(xp.where(identity, 1, factors), axis=2)
    )


def plan_ticks(times: Float[AnyArray, " times"], tick: float, r: int, most: int) -> Steps:
    """Whole ticks from the first of the times. Times that JAX is tracing need `most` of them."""
    if most:
        steps = ticks_through(times, tick, most)
        assert steps.blend is not None
        increasing = namespace(times).all(times[1:] > times[:-1])
        return steps._replace(valid=(steps.blend.rows.max() <= most) & increasing)
    count = tick_count(np.asarray(times), tick)
    task = f"Going on to t = {times[-1]:g} in steps of {tick:g}"
    check_size((count + 6 * len(times), 4 * (r + 2)), task, "Use a shorter time span")
    return ticks_through(times, tick, count)
