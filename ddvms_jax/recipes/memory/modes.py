"""A large linear state-space model: subspace identification, and then a many-step fit.

In its modes the model is a bank of scalar filters, and so are its derivatives. The readout is
eliminated by least squares (variable projection), so the cost hardly grows with r.
"""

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
from ddvms_jax.dynamics.memory.samples import Free, flattened
from ddvms_jax.dynamics.simulator import Window
from ddvms_jax.recipes.memory.directions import predictive_directions
from ddvms_jax.recipes.memory.many_steps import LOST, horizons_within
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.least_squares import Misfit, Normal, minimise
from ddvms_jax.solve.ridge import ridge_path

_MOST_WINDOWS, _FEWEST_FORECASTS, _RIDGE = 4000, 8, 1e-10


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


def fit_modes_to_forecasts(modal: Modal, records: Records) -> Modal:
    """Fit the modes to short forecasts, and then to longer ones instead."""
    for horizon in horizons_within(records, modal.length):
        count = max(_MOST_WINDOWS // horizon, _FEWEST_FORECASTS)
        samples, sizes = placed((records.windows(modal.length + horizon, count)[0], records.sizes))
        free = minimise(partial(_misfit, modal, samples, sizes), np.asarray(modal.free()))
        modal, _, misses = on_host(_read_out(placed(modal.with_free(free)), samples, sizes))
        if not np.mean(misses**2) < LOST**2:
            break
    return modal


def _misfit(modal: Modal, samples: Window, sizes: AnyArray, free: Free) -> Misfit:
    modal, known, misses = _read_out(placed(modal.with_free(free)), samples, sizes)
    return Misfit(float((misses**2).sum()), partial(_normal, modal, known, misses, sizes))


@compiled
def _read_out(modal: Modal, samples: Window, sizes: AnyArray) -> tuple[Modal, AnyArray, AnyArray]:
    """The dynamics with the best readout, what that reads at each step, and the misses."""
    r, later = len(sizes), samples[:, modal.length :].swapaxes(0, 1)
    start = with_one(flattened(samples[:, : modal.length])) @ modal.encoder
    pushes = _as_complex(later[..., r:] @ modal.forcing)
    amplitudes = _filter(_find_factors(modal), _as_complex(start), pushes)
    known = with_one(amplitudes.real, amplitudes.imag, later[..., r:])
    rows, truth = known.reshape(-1, known.shape[-1]), later[..., :r].reshape(-1, r)
    readout = ridge_path([(rows, truth)], [_RIDGE])[0]
    return replace(modal, readout=readout), known, (rows @ readout - truth) * sizes


@compiled
def _normal(modal: Modal, known: AnyArray, misses: AnyArray, sizes: AnyArray) -> Normal:
    """Written out, since each free number moves only one mode, and JAX would carry all of them."""
    xp, count, inputs = namespace(known), len(modal.turns), len(modal.forcing)
    factors, amplitudes = _find_factors(modal), _as_complex(known[..., : 2 * count])
    # Each mode's derivative by the logarithm of its factor, and by the weight of each input.
    pushes = xp.repeat(known[..., 2 * count : -1], count, axis=-1)
    sources, carried = joined(factors * amplitudes, pushes), xp.tile(factors, 1 + inputs)
    filtered = _filter(carried, 0 * sources[0], sources)
    parts = joined(filtered.real, filtered.imag).reshape(len(misses), -1)
    rows = known.reshape(len(misses), -1)
    parts = parts - rows @ ridge_path([(rows, parts)], [_RIDGE])[0]
    # A free number is the real or imaginary part of the weight of one of those derivatives. It
    # changes the readout by the real part of its phase, times that derivative, times a shape.
    source = np.arange(len(carried)).reshape(-1, count).repeat(2, axis=0).ravel()
    signs = xp.where(modal.decays < 0, 1, -1)
    phases = joined(signs, np.tile(np.repeat([1, 1j], count), 1 + inputs)[count:])
    shapes = (modal.readout[:count] - 1j * modal.readout[count : 2 * count]) * sizes
    shapes = phases[:, None] * shapes[source % count]
    picks, shapes = joined(source, len(carried) + source), xp.vstack([shapes.real, -shapes.imag])
    matrix = (parts.T @ parts)[picks][:, picks] * (shapes @ shapes.T)
    slope, free = (parts.T @ misses)[picks] * shapes, len(source)
    return matrix.reshape(2, free, 2, free).sum((0, 2)), slope.reshape(2, free, -1).sum((0, 2))


def _find_factors(modal: Modal) -> AnyArray:
    """What a step multiplies each mode by."""
    xp = namespace(modal.turns)
    return xp.exp(-xp.abs(modal.decays) + 1j * modal.turns)


def _as_complex(states: AnyArray) -> AnyArray:
    real, imaginary = namespace(states).split(states, 2, axis=-1)
    return real + 1j * imaginary


def _filter(factors: AnyArray, start: AnyArray, pushes: AnyArray) -> AnyArray:
    """The amplitudes before each push."""
    return scanned(lambda now, push: (factors * now + push, now), start, pushes)[1]
