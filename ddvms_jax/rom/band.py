"""A band around a forecast. An ensemble says where the error lies, and the back-tests how large."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.ensemble import ensemble_steps
from ddvms_jax.dynamics.integrate import start_at
from ddvms_jax.dynamics.memory.dynamics import WithMemory
from ddvms_jax.rom.forecast import Forecast, course

Shapes = Float[np.ndarray, "times r r"]

_MEMBERS = 32
#: Small enough that a member stays beside the forecast unless the dynamics are unstable.
_NUDGE = 0.01
#: The ensemble knows only errors within the modes, so it places at most this share.
_ENSEMBLE_SHARE = 0.5
#: There are always three back-tests. Forecasts of one record are never wholly independent.
_FREEDOM = (2, 5)
_BLOCK_VALUES = 2**20


def multiplier(level: float, forecasts: float) -> float:
    """Student's t, since the error's size comes from so few forecasts."""
    return float(stdtrit(np.clip(forecasts, *_FREEDOM), (1 + checks.fraction(level, "level")) / 2))


@dataclass(frozen=True, eq=False)
class Band:
    """At the times asked for, `shapes` says where in the modes the error lies, and `guessed` is the
    covariance that comes of a history that is too short. `sizes` are the forecast's squared norms.

    `noise` is the half width that the noise of a measurement takes, for each unknown.
    """

    forecast: Forecast
    factor: float
    shapes: Shapes | None
    guessed: Shapes | None
    sizes: Float[np.ndarray, "times quantities"]
    noise: Float[np.ndarray, " unknowns"]

    @classmethod
    def of(cls, forecast: Forecast, level: float, with_noise: bool = False) -> Self:
        rom = forecast.rom
        rom.trust.error(forecast.times[0])  # refuses a model with no back-tests
        factor, curves, noise = (
            multiplier(level, rom.trust.curves.forecasts),
            rom.trust.curves,
            np.zeros(len(rom.basis.mean)),
        )
        check_size((len(forecast.grid), rom.r, rom.r), "The band", "Ask for fewer times at once")
        for own, size in zip(_unknowns(rom), with_noise * curves.noise * curves.sizes, strict=True):
            noise[own] = ndtri((1 + level) / 2) * size / np.sqrt(len(own))
        shapes, guessed = (None, _guessed(forecast)) if rom.memory else (_nudged(forecast), None)
        return cls(forecast, factor, shapes, guessed, _sizes(forecast), noise)

    def bounds(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """(low, high), filled a few times at once, so that little else is held."""
        basis, indices = self.forecast.rom.basis, range(len(self.sizes))[rows]
        shape = (len(indices), *basis.field_shape)
        check_size((2, *shape), "The band", "Ask for fewer times at once")
        low, high = np.empty(shape), np.empty(shape)
        for part, block in _blocks(indices, len(basis.mean)):
            states = self.forecast.states(block)
            width = np.sqrt(self.factor**2 * self._variances(block) + self.noise**2)
            low[part], high[part] = (
                states + side * width.reshape(states.shape) for side in (-1, 1)
            )
        return low, high

    def _variances(self, rows: slice) -> Float[np.ndarray, "times unknowns"]:
        rom, leads = self.forecast.rom, self.forecast.times[rows] - self.forecast.grid[0]
        curves, modes = rom.trust.curves, np.asarray(rom.basis.modes)
        pattern = np.ones(len(modes)) if rom.trust.pattern is None else rom.trust.pattern
        squares, total = curves.parts_at(leads) ** 2, curves.deviation_at(leads) ** 2
        if rom.trust.unseen is not None and self.forecast.at_new_parameters:
            total = np.maximum(total, rom.trust.unseen.curves.deviation_at(leads) ** 2)
        shares = _ENSEMBLE_SHARE * squares[1] / np.maximum(squares.sum(axis=0), 1e-300)
        variances, guessed = (
            np.zeros((len(leads), len(modes))) if x is None else _at_unknowns(x[rows], modes)
            for x in (self.shapes, self.guessed)
        )
        for index, own in enumerate(_unknowns(rom)):
            sums = variances[:, own].sum(axis=1, keepdims=True)
            share = shares[:, [index]] * (sums > 0)
            placed = share * variances[:, own] / np.maximum(sums, 1e-300)
            placed += (1 - share) * pattern[own] / pattern[own].sum()
            # A forecast that has lost the truth may shrink, while the truth keeps its size.
            lost = np.minimum(total[:, index], 1) * curves.sizes[index] ** 2
            size = np.maximum(self.sizes[rows, index], lost)
            variances[:, own] = (size * total[:, index])[:, None] * placed
        return variances + rom.training.largest_norm**2 * guessed


def _at_unknowns(shapes: Shapes, modes: np.ndarray) -> Float[np.ndarray, "times unknowns"]:
    return np.maximum([np.sum(modes @ shape * modes, axis=1) for shape in shapes], 0)


def _unknowns(rom: Any) -> list[np.ndarray]:
    quantities = rom.basis.variables.quantities(len(rom.basis.mean))
    return [quantities[name].ravel() for name in rom.trust.curves.names]


def _blocks(indices: range, unknowns: int) -> Iterator[tuple[slice, slice]]:
    """Which of the indices, and those as a slice."""
    step = _BLOCK_VALUES // unknowns + 1
    for first in range(0, len(indices), step):
        own = indices[first : first + step]
        yield slice(first, first + step), slice(own.start, own.stop, own.step)


def _sizes(forecast: Forecast) -> Float[np.ndarray, "times quantities"]:
    """Averaged over a swing, since the error of a signal does not vanish where the signal does."""
    rom, times, parts, unknowns = forecast.rom, forecast.times, [], _unknowns(forecast.rom)
    for _, block in _blocks(range(len(times)), len(rom.basis.mean)):
        squares = forecast.states(block).reshape(-1, len(rom.basis.mean)) ** 2
        parts.append(np.column_stack([np.nansum(squares[:, own], axis=1) for own in unknowns]))
    sums = np.cumsum(np.vstack([0 * parts[0][:1], *parts]), axis=0)
    first = np.searchsorted(times, times - rom.trust.swing / 2)
    stop = np.searchsorted(times, times + rom.trust.swing / 2, "right")
    return np.maximum(sums[stop] - sums[first], 0) / (stop - first)[:, None]


def _nudged(forecast: Forecast) -> Shapes:
    """Members start a little apart, and run a little fast or slow, as a fitted model does."""
    random, path = np.random.default_rng(0), forecast.path
    spread = _NUDGE * np.linalg.norm(path - path[0], axis=1).max()
    travelled = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    nudges = spread / np.sqrt(path.shape[1]) * random.standard_normal((_MEMBERS, path.shape[1]))
    lags = 2 * spread / max(travelled, 1e-300) * random.standard_normal(_MEMBERS)
    return _covariances(forecast, start_at, path[0], nudges, lags)


def _guessed(forecast: Forecast) -> Shapes | None:
    """Members have the same history, and each its own guess at what came before."""
    memory, history = forecast.rom.memory, forecast.start.ending.history
    if len(history.times) >= memory.length:
        return None
    window = forecast.rom.dynamics(forecast.options["parameters"]).window(history)
    deviations = memory.prior.deviations(len(history.times), _MEMBERS, np.random.default_rng(0))
    return _covariances(forecast, _encoded, window, deviations, np.zeros(_MEMBERS))


def _encoded(dynamics: WithMemory, window: Any, _: Any) -> Any:
    return dynamics.encoded(window)


def _covariances(
    forecast: Forecast, start: Any, seed: np.ndarray, changes: np.ndarray, lags: np.ndarray
) -> Shapes:
    """About an unchanged member, in units of the largest |a|. One that blows up counts as far."""
    rom, (dynamics, steps, inputs) = (
        forecast.rom,
        course(forecast.rom, forecast.grid, **forecast.options),
    )
    seeds, speeds = np.concatenate([[seed], seed + changes]), np.append(1, 1 + lags)
    shapes = np.zeros((len(forecast.grid), rom.r, rom.r), np.float32)
    for rows, members in ensemble_steps(dynamics, start, seeds, speeds, steps, inputs):
        with np.errstate(all="ignore"):
            apart = np.nan_to_num((members[:, 1:] - members[:, :1]) / rom.training.largest_norm)
            apart = np.clip(apart, -1, 1)
        shapes[rows] = apart.mT @ apart / len(changes)
    return shapes[forecast.first :]
