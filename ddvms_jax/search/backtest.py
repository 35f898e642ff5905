"""A candidate's forecasts of what one fold holds back. They judge readouts, r and trust."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.correlation import forecast_length
from ddvms_jax.search.origins import Origin, make_windows, restarts_of
from ddvms_jax.search.recipe import Candidate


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
        cls, problem: ReducedProblem, fold: Fold, dynamics: Simulator, origins: Sequence[Origin]
    ) -> Self:
        """The dynamics are in the fold's basis."""
        paths = rollout(dynamics, make_windows(fold.view(problem), origins))
        return cls.along(problem, fold, origins, [path[1:] for path in paths])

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
            paths.append(Path(index, start, _cap(path, truth, 2 * problem.peak)))
        return cls(problem, fold, tuple(paths))

    def add_members(self, spreads: Sequence[np.ndarray], members: np.ndarray) -> Self:
        pairs = zip(self.paths, spreads, strict=True)
        paths = tuple(path._replace(spread=spread) for path, spread in pairs)
        return replace(self, paths=paths, members=members)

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
        guesses, misses = guesses or [x.coefficients for x in self.paths], []
        for path, guess in zip(self.paths, guesses, strict=True):
            run = self.view.wide_runs[path.run].rows(slice(path.start, path.start + 1 + len(guess)))
            misses.append(
                self.view.add_up(guess - run.coefficients[1:, : guess.shape[1]], run.times)
            )
        return float(np.sqrt(np.sum(np.vstack(misses) ** 2) / sum(map(len, misses))))

    def place(self, path: Path) -> Table:
        """Its coefficients, with any positions in place of their rates."""
        if self.problem.travel is None:
            return path.coefficients
        stop, r = path.start + 1 + len(path.coefficients), self.problem.r
        run = self.view.wide_runs[path.run].rows(slice(path.start, stop))
        misses = self.view.add_up(path.coefficients - run.coefficients[1:, :r], run.times)
        return run.placed().coefficients[1:, :r] + misses


@dataclass(frozen=True, eq=False)
class BackTests:
    """A candidate's test on each of the `folds` that hold something back, as `make` gives them.

    `groups` are the folds that show the error to expect of a forecast. Each counts as one test.
    """

    candidate: Candidate
    folds: Sequence[Fold]
    groups: Sequence[Sequence[Fold]]
    make: Callable[[Fold], BackTest]
    #: If so, they leave little to luck, and nothing is retraced.
    from_many_starts: bool = False

    def on(self, fold: Fold) -> BackTest:
        return self.candidate.problem.once((self, fold), lambda: self.make(fold))

    def follow(self) -> list[BackTest]:
        """Each as far as the data can be followed. With no folds, the replay stands in."""
        return [self.on(fold).followed() for fold in self.folds or [EVERYTHING]]

    def from_one_state(self, fold: Fold) -> BackTest:
        """As `predict` would go: with no history, and without noise."""
        problem = self.candidate.problem
        origins = [x._replace(since=x.start) for x in restarts_of(problem, fold)]
        return BackTest.of(problem, fold, self.candidate.fit(fold), origins)

    def retrace(self, folds: Sequence[Fold]) -> list[BackTest]:
        """The forecasts of those tests, by the model that saw everything."""
        if self.from_many_starts:
            return []
        problem = self.candidate.problem
        origins = sorted(x for fold in folds for x in restarts_of(problem, fold))
        return [BackTest.of(problem, EVERYTHING, self.candidate.fit(), origins)]


def _cap(path: Table, truth: Table, farthest: float) -> Table:
    """From where it blows up, a path counts as that far off."""
    with np.errstate(all="ignore"):
        lost = np.logical_or.accumulate(~(np.linalg.norm(path - truth, axis=1) <= farthest))
    return np.where(lost[:, None], truth + farthest * np.eye(truth.shape[1])[0], path)
