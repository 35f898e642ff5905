"""Scores that a caller can name. A score is a list of trials, whose costs add up."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, final

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.data import checks
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING, Fold, can_cut
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.correlation import Correlation
from ddvms_jax.search.origins import Origin, make_windows
from ddvms_jax.search.sampling import sampling_error
from ddvms_jax.search.tape import Weights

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
    """Windows of one run, which are in the basis of a `fold`, for a model fitted to what that sees.

    The cost is the weighted sum of |error|^2 and of |error| over their snapshots, plus that of the
    signed errors' weighted sum by any `average`. `end` = (run, 0 or -1) says that the first start
    is that end of a run that the fit sees. On noisy data, a candidate that has its own estimate of
    the state there starts from it.
    """

    windows: Windows
    weights: Weights
    fold: Fold = EVERYTHING
    end: tuple[int, int] | None = None
    average: Average | None = None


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
        parts = [([_whole(data, i)], None if self.test else (i, 0)) for i in range(len(data.runs))]
        trials = weigh_equally(data, parts)
        if self.squared:
            return trials
        return [replace(x, weights=Weights(absolute=x.weights.squared)) for x in trials]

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
            views.insert(0, Fold(1 - self.fraction, new_basis=True))
        trials = []
        for fold in views:
            parts = [([tail], (tail.run, -1)) for tail in _find_tails(fold, problem)]
            trials += weigh_equally(fold.view(problem), parts, fold, 1 / len(views))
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
        trials = weigh_equally(problem, [([_whole(problem, i)], None) for x in groups for i in x])
        folds = [Fold(without=group) for group in groups for _ in group]
        return [replace(trial, fold=fold) for trial, fold in zip(trials, folds, strict=True)]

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
        parts = []
        for index, run in enumerate(problem.runs):
            starts = np.unique(np.arange(self.count) * (len(run) - 1) // self.count).tolist()
            parts.append(([Origin(index, start, len(run)) for start in starts], None))
        return weigh_equally(problem, parts)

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
        fold, parts = Fold(1 - (self.held_back or 0)), []
        wholes = [_whole(problem, index) for index in range(len(problem.runs))]
        for index, first, stop, _ in _find_tails(fold, problem) if self.held_back else wholes:
            run = problem.runs[index]
            length = self.length or Correlation.of(run).time
            steps = round(length / np.diff(run.times[first:]).mean())
            steps = int(np.clip(steps, 1, stop - first - 1))
            starts = first + np.unique(
                np.linspace(0, stop - first - 1 - steps, self.count).astype(int)
            )
            parts.append(([Origin(index, x, x + steps + 1) for x in starts.tolist()], None))
        return weigh_equally(problem, parts, fold)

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
            first, weights = run.history.rows(slice(1)), Weights(signed=1 / len(run))
            for start in first.coefficients + nudges:
                windows = Windows([first._replace(coefficients=start[None])], [run.history])
                trials.append(Trial(windows, weights, average=average))
        return trials

    @property
    def fixes_basis(self) -> bool:
        return self.observable is not None or self.reference is not None

    def __str__(self) -> str:
        return "error of the time average"


def averages_of(score: Score, problem: ReducedProblem) -> list[Average]:
    """What the score asks of each run's mean, if anything."""
    found = dict.fromkeys(x.average for x in score.trials(problem) if x.average is not None)
    return list(found)[-len(problem.runs) :]


def weigh_equally(
    view: ReducedProblem,
    parts: Sequence[tuple[Sequence[Origin], tuple[int, int] | None]],
    fold: Fold = EVERYTHING,
    share: float = 1.0,
) -> list[Trial]:
    """A trial for each run's origins and `end`. They cost this share of the mean squared error."""
    count = sum(x.stop - x.start for origins, _ in parts for x in origins)
    return [Trial(make_windows(view, x), Weights(share / count), fold, end) for x, end in parts]


def _whole(problem: ReducedProblem, run: int) -> Origin:
    return Origin(run, 0, len(problem.runs[run]))


def _find_tails(fold: Fold, problem: ReducedProblem) -> list[Origin]:
    cut = {index: run for index, run in enumerate(problem.runs) if can_cut(problem, run)}
    if min(map(len, cut.values())) < 3:
        raise InputError("Too few snapshots to hold any back. Give 3 or more in each run.")
    return [Origin(index, len(run.head(fold.start)) - 1, len(run)) for index, run in cut.items()]
