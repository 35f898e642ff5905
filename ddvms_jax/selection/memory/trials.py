"""Many forecasts within what a fold holds back, each from the history before it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.memory.resampling import tick_count, ticks_through
from ddvms_jax.dynamics.stepping import Steps, spline
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.backtest import Origin
from ddvms_jax.search.constants import HORIZONS, LEAD_IN
from ddvms_jax.search.correlation import forecast_length
from ddvms_jax.search.effort import LONGEST_MEMORY, LONGEST_TRIAL, MOST_TRIALS, TRIAL_STEPS


class _Ticks(NamedTuple):
    steps: list[Steps]
    inputs: Float[np.ndarray, "ticks origins inputs"]


@dataclass(frozen=True, eq=False)
class Trials:
    """`view` is the problem in the fold's basis, and `tick` is the step of the maps."""

    view: ReducedProblem
    tick: float
    origins: tuple[Origin, ...]

    @classmethod
    def of(cls, problem: ReducedProblem, fold: Fold, tick: float, reach: float = 0.0) -> Self:
        """They go on until the data has forgotten its start, or as far as `reach`."""
        stride, held_back = tick / spacing(problem), fold.held_back(problem)
        reach = max(forecast_length(problem), reach) / spacing(problem)
        reach = min(reach, LONGEST_TRIAL * stride)
        longest = max(int(min(reach, max(x.rows.stop - x.rows.start - 1 for x in held_back))), 1)
        most, origins = int(min(MOST_TRIALS, TRIAL_STEPS * stride / longest)), []
        shown = int((LONGEST_MEMORY + 2) * stride)
        for index, rows, _ in held_back:
            first = rows.start or int(min(LEAD_IN * stride, rows.stop // 10))
            last = max(rows.stop - 2 - longest // 2, first)
            # Closer starts than the shortest horizon would repeat one another.
            count = min(
                -(-most // len(held_back)), int((last - first) / longest / HORIZONS[-1]) + 1
            )
            starts = np.unique(np.linspace(first, last, count).astype(int)).tolist()
            origins += [
                Origin(index, x, min(x + 1 + longest, rows.stop), max(x - shown, 0)) for x in starts
            ]
        return cls(fold.view(problem), tick, tuple(origins[:: len(origins) // (2 * most) + 1]))

    @classmethod
    def from_first_states(cls, problem: ReducedProblem, fold: Fold, tick: float) -> Self:
        """Of whole runs that the fold holds back or replays, as `predict` would make them."""
        reach = min(forecast_length(problem), LONGEST_TRIAL * tick) / spacing(problem)
        held_back, count = fold.held_back(problem), max(int(reach), 1) + 1
        origins = [Origin(index, 0, min(count, rows.stop)) for index, rows, _ in held_back]
        return cls(fold.view(problem), tick, tuple(origins[:: len(origins) // MOST_TRIALS + 1]))

    @cached_property
    def windows(self) -> Windows:
        runs = [run.history for run in self.view.runs]
        pasts = [runs[x.run].rows(slice(x.start + 1)) for x in self.origins]
        return Windows(pasts, [runs[x.run].rows(slice(x.start, x.stop)) for x in self.origins])

    def at_samples(self, paths: Iterable[Float[AnyArray, "ticks ..."]]) -> list[Any]:
        """The path from each origin, at the times of the samples after it."""
        return [x.at_times(path)[1:] for x, path in zip(self._ticks.steps, paths, strict=True)]

    def error(self, guesses: Sequence[Table]) -> Any:
        """Of the state, for each of a batch. It is a mean over several horizons.

        The guesses may lack the last modes. A miss counts as no more than twice the data's peak.
        """
        squares = []
        for guess, run in zip(guesses, self._futures, strict=True):
            truth = np.expand_dims(run.coefficients[1:], tuple(range(1, guess.ndim - 1)))
            inside, outside = np.split(truth, [guess.shape[-1]], axis=-1)
            with np.errstate(all="ignore"):
                own = np.fmin(np.sum((guess - inside) ** 2, axis=-1), 4 * self.view.peak**2)
            squares.append(own + np.sum(outside**2, axis=-1))
        means = by_horizon(squares)
        # An error that grows faster than a drift is an instability, however small it starts.
        means = [
            np.maximum(x, share**2 * means[0]) for x, share in zip(means, HORIZONS, strict=True)
        ]
        return np.prod(np.array(means) ** (0.5 / len(means)), axis=0)

    @cached_property
    def _futures(self) -> list[Run]:
        return [self.view.wide_runs[x.run].rows(slice(x.start, x.stop)) for x in self.origins]

    @cached_property
    def _ticks(self) -> _Ticks:
        count = max(tick_count(run.times, self.tick) for run in self._futures)
        inputs = np.zeros((count, len(self.origins), self.view.needs.inputs))
        for index, run in enumerate(self._futures):
            if run.inputs is not None:
                ticks = run.times[0] + self.tick * np.arange(1, count + 1)
                inputs[:, index] = spline(run.times, run.inputs)(ticks)
        return _Ticks([ticks_through(run.times, self.tick, count) for run in self._futures], inputs)


def by_horizon(values: Sequence[Float[np.ndarray, "leads *batch"]]) -> list[Any]:
    """Their mean up to each of the `HORIZONS`. Each forecast has its own number of leads."""
    longest = max(map(len, values))
    sums, counts = np.zeros((longest, *values[0].shape[1:])), np.zeros(longest)
    for own in values:
        sums[: len(own)] += own
        counts[: len(own)] += 1
    ends = np.ceil(longest * np.array(HORIZONS)).astype(int)
    return [sums[:end].sum(axis=0) / counts[:end].sum() for end in ends]
