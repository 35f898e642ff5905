"""Which folds test a model, when the caller names no score."""

from dataclasses import dataclass
from itertools import pairwise
from typing import final

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import NEGLIGIBLE_NOISE, ReducedProblem
from ddvms_jax.reduction.runs import FEWEST_SNAPSHOTS
from ddvms_jax.search.constants import BLOCK, BLOCKS, MOST_LEFT_OUT, ORIGINS, ROOM, SETTLED
from ddvms_jax.search.effort import LONGEST_TRIAL
from ddvms_jax.search.growth import fastest_growth
from ddvms_jax.search.origins import Origin, find_restarts
from ddvms_jax.search.scores import Score, Trial, weigh_equally


@final
@dataclass(frozen=True)
class Forecasts(Score):
    """Follow what a fold holds back, starting afresh whenever the data has forgotten its state."""

    fold: Fold

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        parts, view = [], self.fold.view(problem)
        for index, rows, end in self.fold.held_back(problem):
            starts = find_restarts(problem, index, rows, self._longest(problem))
            stops = [start + 1 for start in starts[1:]] + [rows.stop]
            parts.append(([Origin(index, *pair) for pair in zip(starts, stops, strict=True)], end))
        return weigh_equally(view, parts, self.fold)

    def _longest(self, problem: ReducedProblem) -> float:
        """A model that has seen an instability magnifies the noise of any start long before it."""
        rate = fastest_growth(problem) if self.fold.stop < 1 or self.fold == EVERYTHING else 0.0
        # Noise that counts as none can still be magnified up to the size of the data.
        magnified = ROOM if problem.noise.any() else SETTLED / NEGLIGIBLE_NOISE
        return np.log(magnified) / rate if rate else np.inf

    def __str__(self) -> str:
        return str(self.fold)


def tail_folds(problem: ReducedProblem) -> list[Fold]:
    """Each sees the runs up to some time, and forecasts the rest."""
    enough = len(problem.longest) >= FEWEST_SNAPSHOTS
    return [Fold(start, new_basis=True) for start in ORIGINS if enough]


def left_out(problem: ReducedProblem) -> list[Fold]:
    """Each lacks the runs at one value of the parameters, or a share of runs that have none.

    The most central values come first, since users mostly ask for values between. Two always stay.
    """
    groups = list(problem.settings.values())
    if len(groups) == 1:
        # One run is too small a sample of many, so each fold takes some from all along their order.
        runs, parts = groups[0], min(len(groups[0]), MOST_LEFT_OUT + 2)
        middles = [int(share * parts) for share in (1 / 2, 1 / 4, 3 / 4)]
        groups = [runs[first::parts] for first in dict.fromkeys([*middles, *range(parts)])]
    count = min(MOST_LEFT_OUT, max(len(groups) - 2, 0))
    return [Fold(new_basis=True, without=group) for group in groups[:count]]


def default_folds(problem: ReducedProblem, forecast: bool) -> list[Fold]:
    """In the order in which they are run. The replay needs no fit of its own, so it comes early."""
    points = np.array(list(problem.settings))
    # Without one value of the parameters, enough must remain to fix an affine model.
    varied = int(np.count_nonzero(np.ptp(points, axis=0)))
    runs = left_out(problem) if len(points) > varied + 1 or (forecast and not varied) else []
    later = tail_folds(problem)[: 1 if len(runs) == MOST_LEFT_OUT else None] if forecast else []
    blocks = [Fold(*BLOCK, new_basis=True)] if later and not runs else []
    held_back = [*runs, *later, *blocks]
    return [*held_back[:1], EVERYTHING, *held_back[1:]]


def held_back_folds(problem: ReducedProblem) -> list[Fold]:
    return [fold for fold in default_folds(problem, forecast=True) if fold != EVERYTHING]


def block_folds(problem: ReducedProblem, tick: float) -> list[Fold]:
    """A long run has room for blocks all along it, each with a history before it to start from."""
    folds, ticks = default_folds(problem, True), min(np.ptp(x.times) for x in problem.runs) / tick
    if folds[0].without or ticks < LONGEST_TRIAL:
        return folds
    parts = max(round(ticks * (BLOCKS[1] - BLOCKS[0]) / LONGEST_TRIAL), 1)
    first, second, last = (Fold(*pair, parts=parts) for pair in pairwise(BLOCKS))
    return [first, EVERYTHING, second, *[last] * (parts > 1), folds[0]]


def pool_folds(problem: ReducedProblem, folds: list[Fold]) -> list[list[Fold]]:
    """Blocks, and runs that are left out but not their parameters, make one large back-test."""
    later, same = tail_folds(problem), len(problem.settings) == 1
    alike = [fold for fold in folds if not fold.new_basis or (fold.without and same)]
    return [later[:1] + alike] if alike else [[fold] for fold in later]


def is_forecast(problem: ReducedProblem, horizon: float | None) -> bool:
    """Whether the horizon lies beyond the data."""
    ends = (run.times[-1] + np.diff(run.times).max() / 2 for run in problem.runs)
    return horizon is None or horizon > min(ends)
