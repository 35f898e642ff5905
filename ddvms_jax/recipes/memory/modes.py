"""A large linear state-space model: subspace identification, and then a many-step fit.

In its modes the model is a bank of scalar filters, and so are its derivatives. The readout is
eliminated by least squares (variable projection), so the cost hardly grows with r.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddvms_jax.arrays import (
    AnyArray,
    compiled,
    joined,
    namespace,
    on_host,
    placed,
    scanned,
    with_one,
)
from ddvms_jax.dynamics.memory.modal import Modal
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.recipes.memory.directions import predictive_directions
from ddvms_jax.recipes.memory.many_steps import Forecasts, Free, Normal, minimised
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.ridge import ridge_path

_MOST_WINDOWS, _RIDGE, _DAMPING = 4000, 1e-10, 1e-4


@dataclass(frozen=True)
class HiddenModes:
    """So many real `states`, found from `length` samples."""

    length: int
    states: int

    def fit(self, records: Records) -> Modal:
        directions = predictive_directions(records, self.length)[:, : self.states]
        samples, r = records.windows(self.length + 1, _MOST_WINDOWS).samples, records.r
        now, then = (with_one(flattened(x)) @ directions for x in (samples[:, :-1], samples[:, 1:]))
        forcing, size = samples[:, -1, r:], directions.shape[1]
        weights = ridge_path([(joined(now, forcing), then)], [_RIDGE])[0]
        factors, vectors = np.linalg.eig(weights[:size])
        factors, vectors = factors[factors.imag >= 0], vectors[:, factors.imag >= 0]
        into = joined(vectors.real, vectors.imag)
        known = with_one(now @ into, forcing)
        return Modal(
            self.length,
            directions @ into,
            -np.log(np.clip(np.abs(factors), 1e-3, 1)),
            np.angle(factors),
            weights[size:] @ into,
            ridge_path([(known, samples[:, -1, :r])], [_RIDGE])[0],
        )

    def __str__(self) -> str:
        return f"{self.states} hidden states, linear"


def modes_fitted_ahead(
    start: Modal, records: Records, steps: int, most_steps: int
) -> tuple[Modal, float]:
    """To forecasts of so many steps, with their root mean square miss."""
    forecasts = Forecasts.of(records, start.length, steps, _MOST_WINDOWS * records.r)

    def evaluate(free: Free) -> tuple[float, Callable[[], Normal]]:
        own, known, misses = _read_out(placed(start.with_free(free)), forecasts)
        return float((misses**2).mean()), partial(_normal, own, forecasts, known, misses)

    free, value = minimised(evaluate, np.asarray(start.free()), most_steps, _DAMPING)
    return on_host(_read_out(placed(start.with_free(free)), forecasts)[0]), float(np.sqrt(value))


@compiled
def _read_out(own: Modal, forecasts: Forecasts) -> tuple[Modal, AnyArray, AnyArray]:
    """With the best readout, what that reads at each step, and the misses."""

    def keeping(state: AnyArray, forcing: AnyArray) -> tuple[AnyArray, AnyArray]:
        return own.moved(state, forcing), state

    states = scanned(keeping, own.start(forecasts.histories)[0], forecasts.forcings)[1]
    known = with_one(states, forecasts.forcings)
    rows, truth = (x.reshape(-1, x.shape[-1]) for x in (known, forecasts.truth))
    readout = ridge_path([(rows, truth)], [_RIDGE])[0]
    return replace(own, readout=readout), known, (rows @ readout - truth) * forecasts.sizes


@compiled
def _normal(own: Modal, forecasts: Forecasts, known: AnyArray, misses: AnyArray) -> Normal:
    xp, count, (steps, batch, width) = namespace(known), len(own.turns), forecasts.forcings.shape
    factors = xp.exp(-xp.abs(own.decays) + 1j * own.turns)
    amplitudes = known[..., :count] + 1j * known[..., count : 2 * count]
    pushes = xp.broadcast_to(forecasts.forcings[..., None], (steps, batch, width, count))
    sources = xp.concatenate([(factors * amplitudes)[:, :, None], pushes], axis=2)
    # Each mode's derivative by the logarithm of its factor, and by the weight of each input.
    filtered = scanned(lambda s, source: (factors * s + source, s), 0 * sources[0], sources)[1]
    parts = joined(flattened(filtered.real), flattened(filtered.imag)).reshape(steps * batch, -1)
    rows = known.reshape(len(parts), -1)
    parts = parts - rows @ ridge_path([(rows, parts)], [_RIDGE])[0]
    # A complex weight w of a source s changes the readout by Re(w s c).
    shapes = (own.readout[:count] - 1j * own.readout[count : 2 * count]) * forecasts.sizes
    shapes = xp.tile(shapes, (1 + width, 1))
    by_real, by_imaginary = (xp.vstack([x.real, -x.imag]) for x in (shapes, 1j * shapes))
    gram, size, both = parts.T @ parts, len(shapes), (by_real, by_imaginary)
    matrix = xp.block(
        [
            [(gram * (x @ y.T)).reshape(2, size, 2, size).sum(axis=(0, 2)) for y in both]
            for x in both
        ]
    )
    slope = joined(*((parts.T @ misses * x).reshape(2, size, -1).sum(axis=(0, 2)) for x in both))
    order = np.arange(2 * size).reshape(2, 1 + width, count).swapaxes(0, 1).ravel()
    signs = joined(xp.where(own.decays < 0, 1.0, -1.0), xp.ones(2 * size - count))
    return matrix[order][:, order] * signs * signs[:, None], slope[order] * signs
