"""A band around a forecast. An ensemble says where the error lies, and the back-tests how large."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.ensemble import ensemble_steps
from ddvms_jax.rom.driving import as_parameters, as_signal, sampled
from ddvms_jax.rom.forecast import Forecast

Shapes = Float[np.ndarray, "times r r"]

_MEMBERS = 32
#: Small enough that a member stays beside the forecast unless the dynamics are unstable.
_NUDGE = 0.01
#: The ensemble knows only errors within the modes, so it places at most this share.
_ENSEMBLE_SHARE = 0.5
_BLOCK_VALUES = 2**20


def multiplier(level: float) -> float:
    """Student's t with two degrees of freedom, since the error's size comes from so few tests."""
    return level * np.sqrt(2 / (1 - checks.fraction(level, "level") ** 2))


@dataclass(frozen=True, eq=False)
class Band:
    """`shapes` holds the ensemble's covariance about the forecast, at the times asked for."""

    forecast: Forecast
    factor: float
    shapes: Shapes

    @classmethod
    def of(cls, forecast: Forecast, level: float) -> Self:
        rom, factor = forecast.rom, multiplier(level)
        rom.trust.error(forecast.times[0])  # refuses a model with no back-tests
        check_size((len(forecast.grid), rom.r, rom.r), "The band", "Ask for fewer times at once")
        shapes = np.zeros((len(forecast.grid), rom.r, rom.r), np.float32)
        for rows, members in _ensemble(forecast):
            with np.errstate(all="ignore"):
                apart = (members - forecast.path[rows, None]) / rom.training.largest_norm
                apart = np.where((np.abs(apart) < 10).all(axis=2, keepdims=True), apart, 0)
            shapes[rows] = apart.mT @ apart
        return cls(forecast, factor, shapes[forecast.first :])

    def bounds(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """(low, high), filled a few times at once, so that little else is held."""
        basis, indices = self.forecast.rom.basis, range(len(self.shapes))[rows]
        shape = (len(indices), *basis.field_shape)
        check_size((2, *shape), "The band", "Ask for fewer times at once")
        low, high, step = np.empty(shape), np.empty(shape), _BLOCK_VALUES // len(basis.mean) + 1
        for first in range(0, len(indices), step):
            part, own = slice(first, first + step), indices[first : first + step]
            block = slice(own.start, own.stop, own.step)
            states = self.forecast.states(block)
            width = self._deviations(block, states.reshape(len(states), -1)).reshape(states.shape)
            low[part], high[part] = states - self.factor * width, states + self.factor * width
        return low, high

    def _deviations(self, rows: slice, states: np.ndarray) -> Float[np.ndarray, "times unknowns"]:
        rom, leads = self.forecast.rom, self.forecast.times[rows] - self.forecast.grid[0]
        curves, modes = rom.trust.curves, np.asarray(rom.basis.modes)
        pattern = np.ones(len(modes)) if rom.trust.pattern is None else rom.trust.pattern
        squares, total = curves.parts_at(leads) ** 2, curves.deviation_at(leads) ** 2
        if rom.trust.unseen is not None and self.forecast.at_new_parameters:
            total = np.maximum(total, rom.trust.unseen.curves.deviation_at(leads) ** 2)
        shares = _ENSEMBLE_SHARE * squares[1] / np.maximum(squares.sum(axis=0), 1e-300)
        variances = np.array([np.sum(modes @ shape * modes, axis=1) for shape in self.shapes[rows]])
        quantities = rom.basis.variables.quantities(len(modes))
        for index, name in enumerate(curves.names):
            own = quantities[name].ravel()
            spread = np.maximum(variances[:, own], 0)
            sums = spread.sum(axis=1, keepdims=True)
            share = shares[:, [index]] * (sums > 0)
            placed = share * spread / np.maximum(sums, 1e-300)
            placed += (1 - share) * pattern[own] / pattern[own].sum()
            # A forecast that has lost the truth may shrink, while the truth keeps its size.
            lost = np.minimum(total[:, index], 1) * curves.sizes[index] ** 2
            size = np.maximum(np.nansum(states[:, own] ** 2, axis=1), lost)
            variances[:, own] = (size * total[:, index])[:, None] * placed
        return np.sqrt(variances)


def _ensemble(forecast: Forecast) -> Iterator[tuple[slice, np.ndarray]]:
    """Members start a little apart, and run a little fast or slow, as a fitted model does."""
    rom, grid, random = forecast.rom, forecast.grid, np.random.default_rng(0)
    needs, steps = rom.model.needs, stepping.subdivide(grid, rom.max_step, rom.r)
    parameters = as_parameters(forecast.options["parameters"], needs.parameters)
    inputs = sampled(as_signal(forecast.options["inputs"], grid, needs.inputs), steps)
    spread = _NUDGE * np.linalg.norm(forecast.path - forecast.path[0], axis=1).max()
    travelled = np.linalg.norm(np.diff(forecast.path, axis=0), axis=1).sum()
    starts = forecast.path[0] + spread / np.sqrt(rom.r) * random.standard_normal((_MEMBERS, rom.r))
    speeds = 1 + 2 * spread / max(travelled, 1e-300) * random.standard_normal(_MEMBERS)
    return ensemble_steps(rom.dynamics(parameters), starts, speeds, steps, inputs)
