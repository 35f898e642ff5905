"""Scores that a caller can name. A score is a list of trials, whose costs add up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, final

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING, Fold, can_cut
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.search.correlation import Correlation
from ddvms_jax.search.sampling import sampling_error

_CHAOS_SEED = 1


@dataclass(frozen=True, eq=False)
class Average:
    """The cost of a mean error e: what |matrix e - offset|^2 has above `forgiven`, weighted."""

    matrix: Float[np.ndarray, "rows r"]
    offset: Float[np.ndarray, " rows"]
    forgiven: float
    weight: float

    def cost(self, errors: Float[np.ndarray, "candidates r"]) -> Float[np.ndarray, " candidates"]:
        squares = np.sum((errors @ self.matrix.T - self.offset) ** 2, axis=1)
        return self.weight * np.maximum(squares - self.forgiven, 0)


@dataclass(frozen=True, eq=False)
class Trial:
    """Start from the first snapshot of each segment, and follow it. The segments share one run.

    The cost is `weight` times the sum of |error|^2 over snapshots, or of |error| if not `squared`.
    With `average`, it is that of the mean error instead. The closure is the
    one fitted to what `fold` sees, and the segments are in its basis. `nudge` shifts each start.
    `origin` = (run, 0 or -1) says that the first start is that end of a known run. On noisy data,
    a candidate that has its own estimate of the state there starts from it.
    """

    segments: tuple[Run, ...]
    weight: float
    squared: bool = True
    fold: Fold = EVERYTHING
    average: Average | None = None
    nudge: Float[np.ndarray, " r"] | float = 0.0
    origin: tuple[int, int] | None = None


class Score(ABC):
    """Scores can be added, and then their squares add."""

    @abstractmethod
    def trials(self, problem: ReducedProblem) -> list[Trial]: ...

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def squared(self) -> bool:
        return True

    @property
    def selected_on(self) -> str:
        return "training"

    @property
    def fixes_basis(self) -> bool:
        """Whether it holds arrays that the caller made in the modes of `pod`."""
        return self.selected_on == "test"

    def __add__(self, other: "Score") -> "Score":
        if not (self.squared and other.squared):
            raise InputError("Only root mean square scores can be added. Use norm='rms'.")
        return _Sum(self, other)


@final
@dataclass(frozen=True)
class _Sum(Score):
    first: Score
    second: Score

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        return self.first.trials(problem) + self.second.trials(problem)

    @property
    def selected_on(self) -> str:
        return "test" if "test" in (self.first.selected_on, self.second.selected_on) else "training"

    @property
    def fixes_basis(self) -> bool:
        return self.first.fixes_basis or self.second.fixes_basis

    def __str__(self) -> str:
        return f"{self.first}, with {self.second}"


@final
@dataclass(frozen=True, eq=False)
class TrajectoryError(Score):
    """The error over the whole window: its root mean square in time, or with "mean" its mean.

    `test` scores on another problem's data in the same basis, as the paper does. The record then
    says that the model was selected on test data.
    """

    norm: Literal["rms", "mean"] = "rms"
    test: ReducedProblem | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.norm, "norm", ("rms", "mean"))

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        data = self.test or problem
        if data.r != problem.r:
            raise InputError(f"The test data has r = {data.r}. Reduce it with r = {problem.r}.")
        return [
            Trial((run,), 1 / len(data.times), self.squared, origin=None if self.test else (i, 0))
            for i, run in enumerate(data.runs)
        ]

    @property
    def squared(self) -> bool:
        return self.norm == "rms"

    @property
    def selected_on(self) -> str:
        return "training" if self.test is None else "test"

    def __str__(self) -> str:
        return f"{'RMS' if self.squared else 'mean'} error over the {self.selected_on} window"


@final
@dataclass(frozen=True)
class HeldBackTail(Score):
    """Fit without the last `fraction` of each run, and forecast it. The winner is refitted on all.

    The basis has seen the tail, which flatters a forecast. So where the problem has spare modes,
    half of the score comes from a forecast in a basis built without the tail. With `shorter`, the
    other half holds back only that fraction.
    """

    fraction: float = 0.3
    shorter: float | None = None

    def __post_init__(self) -> None:
        checks.fraction(self.fraction, "fraction")
        checks.fraction(self.shorter or self.fraction, "shorter")

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        views = [Fold(1 - (self.shorter or self.fraction))]
        if self.shorter or problem.wide_model.r > problem.r:
            views.insert(0, Fold(1 - self.fraction, own_basis=True))
        trials = []
        for known in views:
            tails = _tails(known, problem)
            weight = 1 / (len(views) * sum(map(len, tails.values())))
            trials += [Trial((x,), weight, fold=known, origin=(i, -1)) for i, x in tails.items()]
        return trials

    def __str__(self) -> str:
        shorter = f" and {self.shorter:.0%}" if self.shorter else ""
        return f"RMS error on the held-back last {self.fraction:.0%}{shorter}"


@final
@dataclass(frozen=True)
class LeaveRunsOut(Score):
    """Fit without the runs at one value of the parameters, and predict them from their starts.

    That is done for the `count` most central values, since users mostly ask for values between.
    """

    count: int = 3

    def __post_init__(self) -> None:
        checks.whole_number(self.count, "count")

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        groups = list(problem.settings.values())
        if len(groups) == 1:
            groups = [(index,) for index in range(len(problem.runs))]
        if len(groups) < 2:
            raise InputError("There is no run to leave out. Give several, or use another score.")
        groups = groups[: min(self.count, max(len(groups) - 2, 1))]
        weight = 1 / sum(len(problem.runs[index]) for group in groups for index in group)
        return [
            Trial((problem.runs[index],), weight, fold=Fold(without=group))
            for group in groups
            for index in group
        ]

    def __str__(self) -> str:
        return "RMS error on runs left out"


@final
@dataclass(frozen=True)
class Restarts(Score):
    """Start from `count` evenly spaced snapshots of each run, and follow each to the end."""

    count: int = 4

    def __post_init__(self) -> None:
        checks.whole_number(self.count, "count")

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        def segments(run: Run) -> tuple[Run, ...]:
            starts = np.unique(np.arange(self.count) * (len(run) - 1) // self.count)
            return tuple(run.rows(slice(start, None)) for start in starts)

        return _equally_weighted([segments(run) for run in problem.runs])

    def __str__(self) -> str:
        return f"RMS error of {self.count} restarts"


@final
@dataclass(frozen=True)
class ShortForecasts(Score):
    """For chaos: `count` forecasts of duration `length` in each run.

    The default length is the time that the data takes to forget its state. With `held_back`, the
    forecasts lie in that last fraction of each run, and the closure is fitted without it.
    """

    count: int = 20
    length: float | None = None
    held_back: float | None = 0.3

    def __post_init__(self) -> None:
        checks.whole_number(self.count, "count")
        if self.length is not None:
            checks.positive_number(self.length, "length")
        if self.held_back is not None:
            checks.fraction(self.held_back, "held_back")

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        known = Fold(1 - (self.held_back or 0))
        windows = _tails(known, problem) if self.held_back else dict(enumerate(problem.runs))
        groups = []
        for index, part in windows.items():
            length = self.length or Correlation.of(problem.runs[index]).time
            steps = int(np.clip(round(length / np.diff(part.times).mean()), 1, len(part) - 1))
            starts = np.unique(np.linspace(0, len(part) - 1 - steps, self.count).astype(int))
            groups.append(tuple(part.rows(slice(start, start + steps + 1)) for start in starts))
        return [replace(trial, fold=known) for trial in _equally_weighted(groups)]

    def __str__(self) -> str:
        return f"RMS error of short {'held-back ' if self.held_back else ''}forecasts"


@final
@dataclass(frozen=True, eq=False)
class TimeAverage(Score):
    """For chaos: the error of the mean over the window, |observable @ mean(a) - reference|.

    By default the observable is `a` itself, and the reference is its mean in the data. The squared
    error is averaged over `starts` slightly perturbed runs, since one run's mean is partly luck.
    With `forgiving`, the part of it that luck would explain costs nothing.
    """

    observable: Float[ArrayLike, "rows r"] | None = None
    reference: Float[ArrayLike, " rows"] | None = None
    starts: int = 8
    forgiving: bool = False

    def __post_init__(self) -> None:
        checks.whole_number(self.starts, "starts")

    def trials(self, problem: ReducedProblem) -> list[Trial]:
        given = np.eye(problem.r) if self.observable is None else self.observable
        matrix = checks.finite_array(given, "the observable")
        shape = () if self.reference is None else np.shape(self.reference)
        if matrix.shape[1:] != (problem.r,) or shape not in ((), (len(matrix),)):
            raise InputError(
                f"The observable has shape {matrix.shape}. Give it {problem.r} columns, and a "
                "row for each value of the reference."
            )
        random, trials = np.random.default_rng(_CHAOS_SEED), []
        for run in problem.runs:
            mean = matrix @ run.coefficients.mean(axis=0)
            offset = (mean if self.reference is None else np.asarray(self.reference)) - mean
            size = 1e-6 * np.abs(run.coefficients).mean()
            weight = 1 / (self.starts * len(problem.runs))
            nudges = size * random.standard_normal((self.starts, problem.r))
            # Twice the squared distance expected between the means of two runs of the true system.
            luck = 4 * sampling_error(run.coefficients @ matrix.T) ** 2
            average = Average(matrix, offset, self.forgiving * luck, weight)
            trials += [Trial((run,), weight, average=average, nudge=nudge) for nudge in nudges]
        return trials

    @property
    def fixes_basis(self) -> bool:
        return self.observable is not None or self.reference is not None

    def __str__(self) -> str:
        return "error of the time average"


def averages_of(score: Score, problem: ReducedProblem) -> list[Average]:
    """What the score asks of each run's mean, if anything."""
    found = {id(x.segments[0]): x.average for x in score.trials(problem) if x.average is not None}
    return [found[id(run)] for run in problem.runs if found]


def _tails(known: Fold, problem: ReducedProblem) -> dict[int, Run]:
    cut = {i: run for i, run in enumerate(known.view(problem).runs) if can_cut(problem, run)}
    if min(map(len, cut.values())) < 3:
        raise InputError("Too few snapshots to hold any back. Give 3 or more in each run.")
    return {index: run.tail(known.start) for index, run in cut.items()}


def _equally_weighted(groups: list[tuple[Run, ...]]) -> list[Trial]:
    count = sum(len(segment) for group in groups for segment in group)
    return [Trial(group, 1 / count) for group in groups]
