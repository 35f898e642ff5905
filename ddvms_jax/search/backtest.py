"""A candidate's forecasts of what one fold holds back. They judge readouts, r and trust."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.correlation import forecast_length
from ddvms_jax.search.effort import MOST_RESTARTS
from ddvms_jax.search.folds import restarts


class Origin(NamedTuple):
    """A forecast of a run, from the row `start` to the one before `stop`.

    It is shown the rows from `since` on.
    """

    run: int
    start: int
    stop: int
    since: int = 0


class Path(NamedTuple):
    """The model's coefficients at the snapshots of a run that come after the row `start`.

    If an ensemble was run, `spread` is its members' mean squared distance from them.
    """

    run: int
    start: int
    coefficients: Table
    spread: Float[np.ndarray, " times"] | None = None

    def before(self, problem: ReducedProblem) -> Run:
        return problem.wide_runs[self.run].rows(slice(self.start + 1))

    def truth(self, problem: ReducedProblem) -> Run:
        rows = slice(self.start + 1, self.start + 1 + len(self.coefficients))
        return problem.wide_runs[self.run].rows(rows)


@dataclass(frozen=True, eq=False)
class BackTest:
    """The paths are in the basis of `view`. Any `members` are those around the first."""

    problem: ReducedProblem
    fold: Fold
    paths: tuple[Path, ...]
    members: Float[np.ndarray, "times members r"] | None = None

    @classmethod
    def of(
        cls,
        problem: ReducedProblem,
        fold: Fold,
        dynamics: Callable[[Fold, Parameters], Simulator],
        origins: Sequence[Origin],
    ) -> Self:
        runs, paths = fold.view(problem).runs, []
        for index, group in groupby(origins, lambda origin: origin.run):
            own, run, starts = dynamics(fold, runs[index].parameters), runs[index].history, [*group]
            pasts = [run.rows(slice(x.since, x.start + 1)) for x in starts]
            futures = [run.rows(slice(x.start, x.stop)) for x in starts]
            paths += [path[1:] for path in rollout(own, Windows(pasts, futures))]
        return cls.along(problem, fold, origins, paths)

    @classmethod
    def along(
        cls,
        problem: ReducedProblem,
        fold: Fold,
        origins: Sequence[Origin],
        forecasts: Sequence[Table],
    ) -> Self:
        runs, paths = fold.view(problem).runs, []
        for (index, start, stop, _), path in zip(origins, forecasts, strict=True):
            truth = runs[index].coefficients[start + 1 : stop]
            paths.append(Path(index, start, _capped(path, truth, 2 * problem.peak)))
        return cls(problem, fold, tuple(paths))

    def among(self, spreads: Sequence[np.ndarray], members: np.ndarray) -> Self:
        paths = (x._replace(spread=own) for x, own in zip(self.paths, spreads, strict=True))
        return replace(self, paths=tuple(paths), members=members)

    @property
    def view(self) -> ReducedProblem:
        return self.fold.view(self.problem)

    @property
    def seen(self) -> ReducedProblem:
        return self.fold.seen(self.problem)

    def followed(self) -> Self:
        """With each path cut off where the data has forgotten its start."""
        paths, length = [], forecast_length(self.problem)
        for path in self.paths:
            leads = path.truth(self.view).times - path.before(self.view).times[-1]
            count = max(int(np.sum(leads <= length)), 1)
            paths.append(path._replace(coefficients=path.coefficients[:count]))
        return replace(self, paths=tuple(paths))

    def error(self, guesses: Sequence[Table] | None = None) -> float:
        """The root mean square, of the paths or of guesses along them in more of the modes."""
        guess = np.vstack([x.coefficients for x in self.paths] if guesses is None else guesses)
        truth = np.vstack([path.truth(self.view).coefficients for path in self.paths])
        return float(np.sqrt(np.sum((guess - truth[:, : guess.shape[1]]) ** 2) / len(guess)))


def restarts_of(problem: ReducedProblem, fold: Fold) -> list[Origin]:
    """Each goes on to the end of what is held back."""
    found = []
    for index, rows, _ in fold.held_back(problem):
        starts = restarts(problem, index, rows)
        some = starts[:: -(-len(starts) // MOST_RESTARTS)].tolist()
        found += [Origin(index, start, rows.stop) for start in some]
    return found


def _capped(path: Table, truth: Table, farthest: float) -> Table:
    """From where it blows up, a path counts as that far off."""
    with np.errstate(all="ignore"):
        lost = np.logical_or.accumulate(~(np.linalg.norm(path - truth, axis=1) <= farthest))
    return np.where(lost[:, None], truth + farthest * np.eye(truth.shape[1])[0], path)
