"""Candidates answer for runs that they have not seen, and the rule picks one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.rows import spread_rows
from ddvms_jax.progress import counted
from ddvms_jax.reduction.moving.survey import read_rows
from ddvms_jax.responses.doubt import Doubt, Misses
from ddvms_jax.responses.interface import Query, Response, Solution
from ddvms_jax.responses.process import Process
from ddvms_jax.responses.study import Answer, LeftOut
from ddvms_jax.rom.table import LEFT_OUT, Row
from ddvms_jax.search.constants import MOST_LEFT_OUT
from ddvms_jax.solve.rule import rule, typical
from ddvms_jax.studies.runs import Runs, Seen

#: What a fold's answer is for the rows of a run.
Guess = Callable[[int, np.ndarray], Solution]

#: The most folds, the most times of a run that are compared, and the most values at all those.
_FOLDS, _TIMES, _VALUES = 40, 24, 2**23
#: An answer that is no number, or further off, counts as off by so many times the variation.
_RUINOUS = 1e3
#: So many folds have a column in the table.
_SHOWN = 5
#: So many cases away from the centre are left out for a candidate that is dear to fit.
_OUTER = 3


class Candidate(NamedTuple):
    """`fit` gives its guesses from the runs that are seen. The `process` says how sure those are.

    One that is dear to fit names the `cases` that it can afford to do without. One that `goes_on`
    can answer beyond the runs' times.
    """

    name: str
    response: Response
    fit: Callable[[Seen], Guess]
    process: Process
    cases: Sequence[int] | None = None
    goes_on: bool = False


def pick_cases(runs: Runs) -> list[int]:
    """The most central ones, which the search of the dynamics has left out too, and some outer."""
    points = runs.points[[x[0] for x in runs.cases]]
    apart = (points - points.mean(axis=0)) / np.where(np.ptp(points, 0) > 0, np.ptp(points, 0), 1)
    central, outer = np.split(np.argsort(np.sum(apart**2, axis=1), kind="stable"), [MOST_LEFT_OUT])
    # With fewer, an outer one would leave too few to fix a trend.
    count = _OUTER if len(points) > points.shape[1] + 4 else 0
    return [
        *central.tolist(),
        *outer[spread_rows(len(outer), count + 1)[1:] if count else []].tolist(),
    ]


def guess_with(runs: Runs, fit: Callable[[Seen], Response]) -> Callable[[Seen], Guess]:
    def fit_guess(seen: Seen) -> Guess:
        response = fit(seen)

        def guess(run: int, rows: np.ndarray) -> Solution:
            try:
                return response(Query(runs.points[run], runs.each[run].times[rows]))
            except np.linalg.LinAlgError:  # a reduced equation may be singular
                return np.full((len(rows), len(runs.form.mean)), np.nan)

        return guess

    return fit_guess


class _Trial(NamedTuple):
    """A candidate's guesses of some `cases`. `worst` holds the time, the truth and the guess."""

    cases: list[int]
    errors: Float[np.ndarray, " cases"]
    means: Float[np.ndarray, "2 cases"]
    shape: Misses
    worst: tuple[float, np.ndarray]


@dataclass(frozen=True, eq=False)
class Contest:
    """For the state, or for the output with this `name`."""

    runs: Runs
    name: str = ""

    def decide(self, candidates: Sequence[Candidate]) -> tuple[tuple[Answer, ...], list[Row]]:
        """They go from plain to rich, and each meets the winner so far, on the folds of both.

        The answers are the winner's, and that of a candidate which goes on.
        """
        trials = [self._try(x, x.cases or self._cases, leave_out=True) for x in candidates]
        best = 0
        for index, trial in enumerate(trials[1:], 1):
            errors = np.array(
                [self._measure_on(candidates[best], trials[best], trial), trial.errors]
            )
            if rule(errors, (0, 1), spread=1.0).chosen == 1:
                best = index
        kept = dict.fromkeys([best, *(k for k, x in enumerate(candidates) if x.goes_on)])
        rows = [
            self._make_row(
                x,
                trial,
                self._measure_on(candidates[best], trials[best], trial),
                x is candidates[best],
            )
            for x, trial in zip(candidates, trials, strict=True)
        ]
        return tuple(self._conclude(candidates[k], trials[k]) for k in kept), rows

    @cached_property
    def scales(self) -> Float[np.ndarray, " unknowns"]:
        """How much each unknown's variable varies between the runs. Zero where it is missing."""
        runs, first = self.runs, self.runs.each[0]
        times = runs.times[spread_rows(len(runs.times), self._count)]

        def read(case: int) -> np.ndarray:
            run = runs.each[runs.cases[case][0]]
            return read_rows(run, abs(run.times[:, None] - times).argmin(axis=0))

        origin, sums, squares = read(0), np.zeros(1), np.zeros(1)
        for states in map(read, self._cases):
            sums, squares = sums + (states - origin), squares + (states - origin) ** 2
        count = len(self._cases)
        variances = np.mean(squares / count - (sums / count) ** 2, axis=0).clip(0)
        sizes, scales = np.mean(np.square(origin), axis=0), np.zeros(len(variances))
        for unknowns in first.variables.quantities(len(scales)).values():
            # What is the same in all runs is measured by its size, or its round-off would count.
            variance = max(variances[unknowns].mean(), 1e-20 * sizes[unknowns].mean())
            scales[unknowns] = np.sqrt(variance or 1.0)
        return scales if first.missing is None else np.where(first.missing, 0, scales)

    @cached_property
    def _cases(self) -> list[int]:
        return spread_rows(len(self.runs.cases), _FOLDS).tolist()

    @cached_property
    def _count(self) -> int:
        return int(np.clip(_VALUES // self.runs.each[0].states.shape[1], 2, _TIMES))

    def _measure_on(self, candidate: Candidate, trial: _Trial, other: _Trial) -> np.ndarray:
        """Its errors on the folds of the other trial."""
        if not set(other.cases) <= set(trial.cases):
            return self._try(candidate, other.cases, leave_out=True).errors
        return trial.errors[[trial.cases.index(x) for x in other.cases]]

    def _try(self, candidate: Candidate, cases: Sequence[int], leave_out: bool) -> _Trial:
        runs, units = self.runs, np.where(self.scales > 0, self.scales, np.inf)
        errors, means, by_time, by_unknown = list[float](), [], 0.0, 0.0
        worst = (0.0, np.empty(0))
        whole = None if leave_out else candidate.fit(np.ones(len(runs.each), bool))
        for case in counted(f"Leaving runs out: {candidate.name}", cases):
            index, times = runs.cases[case][0], runs.each[runs.cases[case][0]].times
            within = np.flatnonzero(abs(times - times.clip(*runs.times[[0, -1]])) <= runs.slack)
            rows = (
                within[spread_rows(len(within), self._count)] if len(within) else np.zeros(1, int)
            )
            with np.errstate(all="ignore"):
                guess = whole or candidate.fit(self._see_without(case))
                both = np.array([read_rows(runs.each[index], rows), guess(index, rows)])
                squares = np.fmin(((both[1] - both[0]) / units) ** 2, _RUINOUS**2) + 1e-60
            errors.append(float(np.sqrt(squares.mean())))
            means.append(both.mean(axis=(1, 2)))
            # Each run counts alike, or the worst would hide where the others err.
            by_time += np.interp(runs.times, times[rows], squares.mean(axis=1)) / squares.mean()
            by_unknown += squares.mean(axis=0) / squares.mean()
            if errors[-1] == max(errors):
                row = squares.mean(axis=1).argmax()
                worst = float(times[rows][row]), both[:, row].astype(np.float32)
        shape = Misses(*(x / np.mean(x) for x in (by_time, by_unknown)))
        return _Trial(list(cases), np.array(errors), np.array(means).T, shape, worst)

    def _see_without(self, case: int) -> Seen:
        return ~np.isin(np.arange(len(self.runs.each)), self.runs.cases[case])

    def _conclude(self, candidate: Candidate, trial: _Trial) -> Answer:
        runs, process = self.runs, candidate.process
        replay = self._try(candidate, trial.cases, leave_out=False)
        indices = np.array([runs.cases[x][0] for x in trial.cases])
        variances = [
            process.seeing(self._see_without(case)).measure_variance(runs.points[index])
            for case, index in zip(trial.cases, indices, strict=True)
        ]
        # A left-out run cannot show that there is no error between the runs.
        between = np.maximum(trial.errors**2 - replay.errors**2, trial.errors**2 / 10)
        floor, shapes = float(np.sqrt(np.mean(replay.errors**2))), (replay.shape, trial.shape)
        gains = between / np.array(variances)
        doubt = Doubt(process, runs.points[indices], gains, floor, runs.times, shapes, self.scales)
        low, high = runs.points.min(axis=0), runs.points.max(axis=0)
        cases = np.random.default_rng(0).uniform(low, high, (256, len(low)))
        expected = float(np.sqrt(floor**2 + np.mean(doubt.measure_between(cases))))
        (time, worst), (truths, guesses) = trial.worst, trial.means
        tests = LeftOut(
            candidate.name, indices, trial.errors, truths, guesses, worst, time, expected
        )
        return Answer(candidate.response, runs.form, doubt, tests)

    def _make_row(
        self, candidate: Candidate, trial: _Trial, winners: np.ndarray, is_chosen: bool
    ) -> Row:
        error, shown = float(typical(trial.errors)), spread_rows(len(trial.cases), _SHOWN)
        ruling = rule(np.array([winners, trial.errors]), (0, 1), spread=1.0)
        is_worse = ruling.behind[1] > ruling.doubt[1]
        fate = "chosen" if is_chosen else "worse" if is_worse else "no simpler"
        errors = {
            f"run {self.runs.cases[trial.cases[k]][0]}": float(trial.errors[k]) for k in shown
        }
        name = f"{self.name}: {candidate.name}" if self.name else candidate.name
        row = Row(candidate.response.r, name, fate, errors, error, measure=LEFT_OUT)
        return replace(
            row, ratio=error / float(typical(winners)), within=float(np.exp(ruling.doubt.max()))
        )
