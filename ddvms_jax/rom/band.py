"""A band around a forecast. An ensemble says where the error lies, and the back-tests how large."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.members import Members, unknowns_of
from ddvms_jax.rom.swings import measure_swing_level
from ddvms_jax.rom.trust import ENSEMBLE_SHARE, normal_width

Variances = Float[np.ndarray, "times unknowns"]

_BLOCK_VALUES = 2**20
#: The swing of a path is read from so many times in each stage, and of at most so many stages.
_STAGE_TIMES, _MOST_STAGES = 16, 1000


@dataclass(frozen=True, eq=False)
class Band:
    """At the times asked for. The `guessing` members show the doubt of a start that is guessed.

    Without ensembles, as in a model from an old file, the back-tests alone place the error.
    """

    forecast: Forecast
    level: float
    with_noise: bool
    members: Paths | None
    guessing: Paths | None

    @classmethod
    def of(cls, forecast: Forecast, level: float, with_noise: bool = False) -> Self:
        rom, asked = forecast.rom, slice(forecast.first, None)
        level = checks.fraction(level, "level")
        rom.trust.error(forecast.times[0])  # refuses a model with no back-tests
        if rom.perturbations is None:
            return cls(forecast, level, with_noise, None, None)
        guessing = Members(forecast).draw_guesses()[asked] if forecast.start.is_guessed else None
        # A member's mirror image would add nothing but work.
        return cls(forecast, level, with_noise, forecast.members[asked, ::2], guessing)

    def bounds(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """(low, high), filled a few times at once, so that little else is held."""
        basis, count = self.forecast.rom.basis, len(self.forecast.times[rows])
        check_size((2, count, len(basis.mean)), "The band", "Ask for fewer times at once")
        low, high = np.empty((2, count, *basis.layout.shape), basis.field_dtype)
        for part, states, width in self.blocks(rows):
            low[part], high[part] = basis.as_fields(states - width), basis.as_fields(states + width)
        return low, high

    def blocks(self, rows: slice) -> Iterator[tuple[slice, AnyArray, np.ndarray]]:
        """Some of the rows, with the forecast and the half width there, flattened and real."""
        forecast = self.forecast
        for part, block in _blocks(range(len(forecast.times))[rows], len(forecast.rom.basis.mean)):
            variances = self._errors(block) + self._scatter(self.guessing, block) + self._noise
            width = normal_width(self.level) * np.sqrt(variances)
            yield part, forecast.decode(forecast.path, block), width

    def _errors(self, rows: slice) -> Variances:
        trust, leads = self.forecast.rom.trust, self._leads[rows]
        squares, total = (
            trust.curves.parts_at(leads) ** 2,
            trust.curves.deviation_at(leads, self.level) ** 2,
        )
        total = np.minimum(
            self._ratios[rows, None] * total, np.maximum(total, trust.curves.lost**2)
        )
        if trust.unseen is not None and self.forecast.at_new_parameters:
            continued = None if self.forecast.start.is_guessed else trust.unseen.continued
            unseen = continued or trust.unseen.curves
            total = np.maximum(total, unseen.deviation_at(leads, self.level) ** 2)
        shares = ENSEMBLE_SHARE * squares[1] / np.maximum(trust.curves.error_at(leads) ** 2, 1e-300)
        variances = self._scatter(self.members, rows)
        pattern = np.ones(variances.shape[1]) if trust.pattern is None else trust.pattern
        sizes = self._find_true_sizes(rows, total)
        coordinates, a = self.forecast.rom.coordinates, self.forecast.coefficients[rows]
        noise = squares[2].sum(axis=1) / np.maximum(squares.sum(axis=(0, 2)), 1e-300)
        pattern = coordinates.place_errors(pattern, a, np.sqrt((sizes * total).sum(axis=1)), noise)
        # Nothing says what becomes of a feature at an edge, nor where it may come back.
        escaped = np.outer(self._escape[rows], (trust.curves.lost * trust.curves.sizes) ** 2)
        for index, unknowns in enumerate(self._unknowns):
            sums = variances[:, unknowns].sum(axis=1, keepdims=True)
            share = np.where(sums > 0, shares[:, [index]], 0)
            placed = share * self._difficulty[rows, None] * variances[:, unknowns] / (sums + 1e-300)
            usual = pattern[..., unknowns]
            placed += (1 - share) * usual / usual.sum(axis=-1, keepdims=True)
            evenly = escaped[:, [index]] / len(unknowns)
            variances[:, unknowns] = (sizes * total)[:, [index]] * placed + evenly
        return variances

    def _find_true_sizes(
        self, rows: slice, errors: np.ndarray
    ) -> Float[np.ndarray, "times quantities"]:
        """A forecast that has lost the truth may shrink, while the truth keeps its size.

        If the data dies away, nothing shows that errors go on shrinking below where it ends.
        """
        curves = self.forecast.rom.trust.curves
        shares = np.minimum(errors, 1) if curves.settled is None else curves.settled**2
        return np.maximum(self._sizes[rows], shares * curves.sizes**2)

    @cached_property
    def _ratios(self) -> Float[np.ndarray, " times"]:
        """Of the squared error from this start, to the usual one."""
        forecast = self.forecast
        if (by_swing := forecast.rom.trust.curves.by_swing) is None:
            return np.ones(len(self._leads))
        stages = np.arange(min(self._leads[-1] // by_swing.span + 1, _MOST_STAGES))
        leads = by_swing.span / _STAGE_TIMES * np.arange(len(stages) * _STAGE_TIMES + 1)
        path = np.asarray(replace(forecast, grid=forecast.grid[0] + leads).free_path[1:])
        with np.errstate(all="ignore"):
            levels = measure_swing_level(path.reshape(len(stages), _STAGE_TIMES, -1))
        ratios = by_swing.find_ratios(np.nan_to_num(levels, nan=np.inf))
        return np.interp(self._leads, (stages + 1) * by_swing.span, ratios)

    def _scatter(self, members: Paths | None, rows: slice) -> Variances:
        """Their mean square distance from the forecast."""
        rom, a = self.forecast.rom, self.forecast.coefficients[rows]
        variances = np.zeros((len(a), len(rom.basis.mean)))
        if members is not None:
            states = np.asarray(rom.coordinates.decode(a))
            for member in members[rows].swapaxes(0, 1):
                apart = np.asarray(rom.coordinates.decode(member)) - states
                variances += apart**2 / members.shape[1]
        return variances

    @cached_property
    def _escape(self) -> Float[np.ndarray, " times"]:
        shares = self.forecast.rom.coordinates.measure_escape(self.forecast.path)
        return np.maximum.accumulate(shares)[self.forecast.first :]

    @cached_property
    def _difficulty(self) -> Float[np.ndarray, " times"]:
        """The ensemble's squared spread, over what is usual at that lead time."""
        if self.members is None:
            return np.ones(len(self._leads))
        apart = self.members - self.forecast.coefficients[:, None]
        squares = np.mean(np.sum(apart**2, axis=2), axis=1)
        usual = self.forecast.rom.trust.curves.spread_at(self._leads)
        return squares / ((self._over_a_swing(squares) if usual is None else usual**2) + 1e-300)

    @cached_property
    def _sizes(self) -> Float[np.ndarray, "times quantities"]:
        """The squared norms that errors are relative to. They do not vanish where a signal does."""
        rom = self.forecast.rom
        if rom.perturbations is not None and rom.perturbations.steady:
            return np.tile(rom.trust.curves.sizes**2, (len(self._leads), 1))
        count, parts = len(rom.basis.mean), []
        for _, block in _blocks(range(len(self._leads)), count):
            squares = self.forecast.decode(self.forecast.path, block) ** 2
            parts.append([np.sum(squares[:, unknowns], axis=1) for unknowns in self._unknowns])
        return np.column_stack([self._over_a_swing(part) for part in np.hstack(parts)])

    @cached_property
    def _noise(self) -> Float[np.ndarray, " unknowns"]:
        """The variance of a measurement, if that is to be bounded."""
        rom = self.forecast.rom
        curves, variances = rom.trust.curves, np.zeros(len(rom.basis.mean))
        for unknowns, size in zip(self._unknowns, curves.noise * curves.sizes, strict=True):
            variances[unknowns] = size**2 / len(unknowns) if self.with_noise else 0
        return variances

    def _over_a_swing(self, values: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        sums, half = np.append(0, np.cumsum(values)), self.forecast.rom.trust.swing / 2
        first = np.searchsorted(self._leads, self._leads - half)
        stop = np.searchsorted(self._leads, self._leads + half, "right")
        return np.maximum(sums[stop] - sums[first], values) / (stop - first)

    @cached_property
    def _leads(self) -> Float[np.ndarray, " times"]:
        return self.forecast.times - self.forecast.grid[0]

    @cached_property
    def _unknowns(self) -> list[np.ndarray]:
        return unknowns_of(self.forecast.rom)


def _blocks(indices: range, unknowns: int) -> Iterator[tuple[slice, slice]]:
    """Which of the indices, and those as a slice."""
    step = _BLOCK_VALUES // unknowns + 1
    for first in range(0, len(indices), step):
        some = indices[first : first + step]
        yield slice(first, first + step), slice(some.start, some.stop, some.step)
