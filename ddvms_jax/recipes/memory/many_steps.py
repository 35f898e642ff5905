"""Fit dynamics with memory to the error of their own forecasts.

A regression only asks them to get from each sample to the next. Noise biases that, and a small
bias in every step adds up.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddvms_jax.arrays import AnyArray, on_host
from ddvms_jax.dynamics.compiling import jit_quickly
from ddvms_jax.dynamics.memory.regressed import Regressed
from ddvms_jax.dynamics.memory.samples import Free
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.least_squares import Misfit, Normal, minimise

Fitted = TypeVar("Fitted", bound=Regressed)

#: In ticks. A fit to each starts near enough to its minimum from a fit to the one before.
HORIZONS = (4, 20, 100, 400)
#: Dynamics that miss by more than this share of the spread have lost the data, and a fit to longer
#: forecasts would only damp them.
LOST = 0.5
#: Each horizon gets as many steps as so many of the longest forecasts, however long the record.
_CHAINS = 8


class Chains(NamedTuple):
    """Forecasts of one length, laid end to end, so that one compilation serves every length.

    A forecast starts from its window where `restarts` is true. Padding has a weight of zero.
    """

    restarts: Bool[AnyArray, " steps"]
    windows: Float[AnyArray, "steps chains length columns"]
    factors: Float[AnyArray, "steps chains factors"]
    samples: Float[AnyArray, "steps chains columns"]
    weights: Float[AnyArray, "steps chains r"]

    @classmethod
    def of(cls, records: Records, length: int, horizon: int) -> Self:
        # More steps would only go over a short record again and again.
        *_, shorter, longest = HORIZONS
        steps = longest if records.count(1) > 2 * shorter else shorter
        samples, factors = records.windows(length + horizon, _CHAINS * (steps // horizon))
        turns, leads = np.divmod(np.arange(steps)[:, None], horizon)
        laps, forecasts = np.divmod(_CHAINS * turns + np.arange(_CHAINS), len(samples))
        # So that the sum of the squared misses is their mean.
        weights = (
            (laps == 0)[..., None] * records.sizes / np.sqrt(len(samples) * horizon * records.r)
        )
        windows, later = samples[forecasts, :length], samples[forecasts, length + leads]
        return jax.device_put(cls(leads[:, 0] == 0, windows, factors[forecasts], later, weights))


def horizons_within(records: Records, length: int) -> list[int]:
    """A forecast takes at most half of what the longest run leaves, so that starts can differ."""
    return sorted({max(min(x, (records.longest - length) // 2), 1) for x in HORIZONS})


def fit_to_forecasts(dynamics: Fitted, records: Records) -> Fitted:
    """Fit the weights to short forecasts, and then to longer ones too."""
    sets = [
        Chains.of(records, dynamics.length, x) for x in horizons_within(records, dynamics.length)
    ]
    free = np.asarray(dynamics.free())
    for count in range(min(2, len(sets)), len(sets) + 1):
        free = minimise(partial(_misfit, dynamics, sets[:count]), free)
        if not _misfit(dynamics, [sets[count - 1]], free).value < LOST**2:
            break
    return dynamics.with_free(free)


def _misfit(dynamics: Regressed, sets: Sequence[Chains], free: Free) -> Misfit:
    """The geometric mean of the squared errors over each horizon.

    The few long forecasts fix the phase, and the many short ones keep the dynamics right all over
    the data.
    """
    misses, slopes = zip(*(on_host(_linearise(free, dynamics, x)) for x in sets), strict=True)
    squares = np.array([x @ x for x in misses]) + np.finfo(float).tiny
    value = np.exp(np.log(squares).mean())

    def normal() -> Normal:
        shares = value / squares / len(sets)
        matrices = [rows.T @ rows for rows in slopes]
        return np.tensordot(shares, matrices, 1), shares @ list(map(np.dot, misses, slopes))

    return Misfit(value, normal)


@jit_quickly
def _linearise(
    free: Free, dynamics: Regressed, chains: Chains
) -> tuple[Float[Array, " misses"], Float[Array, "misses free"]]:
    """The weighted misses of the dynamics with these free numbers, and their derivatives.

    A step has few outputs, so JAX differentiates each step backwards, and the loop carries the
    result forward. That is three times quicker than `jacfwd` of the whole loop.
    """
    r = chains.weights.shape[-1]

    def encode(free: Free, window: Array, factors: Array) -> AnyArray:
        return dynamics.with_free(free).encode(window, factors)

    def outputs(free: Free, state: Array, forcing: Array, factors: Array) -> AnyArray:
        return dynamics.with_free(free).outputs(state, forcing, factors)

    def start(now: Any) -> tuple[AnyArray, Array]:
        slopes = jax.vmap(jax.jacrev(encode), (None, 0, 0))(free, now.windows, now.factors)
        return encode(free, now.windows, now.factors), slopes.mT

    def step(carried: Any, now: Any) -> tuple[Any, Any]:
        state, slopes = jax.lax.cond(now.restarts, start, lambda _: carried, now)
        truth, forcing = now.samples[:, :r], now.samples[:, r:]
        arguments = free, state, forcing, now.factors
        by_free, by_state = jax.vmap(jax.jacrev(outputs, (0, 1)), (None, 0, 0, 0))(*arguments)
        unforced = jnp.zeros((*slopes.shape[:2], forcing.shape[1]))
        slopes, by_seen = dynamics.moved(slopes, slopes @ by_state.mT + by_free.mT, unforced)
        state, seen = dynamics.moved(state, outputs(*arguments), forcing)
        return (state, slopes), ((seen - truth) * now.weights, by_seen.mT * now.weights[..., None])

    blank = jax.eval_shape(start, jax.tree.map(lambda x: x[0], chains))
    misses, slopes = jax.lax.scan(step, jax.tree.map(jnp.zeros_like, blank), chains)[1]
    return misses.ravel(), slopes.reshape(-1, len(free))
