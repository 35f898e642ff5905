"""The model's own dynamics as a candidate, from a start that is interpolated."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ddvms_jax.dynamics.term import Drive
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.responses.solved import Integrated
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.origins import Origin
from ddvms_jax.selection.decision import Decision
from ddvms_jax.studies.contest import Candidate, pick_cases
from ddvms_jax.studies.kriging import make_plain_process
from ddvms_jax.studies.runs import Runs, Seen, Tabulated


@dataclass(frozen=True, eq=False)
class DynamicFits:
    """The `model` came from the `decision`. The `runs` have these `indices` in the `problem`."""

    model: Any
    decision: Decision
    problem: ReducedProblem
    runs: Runs
    indices: list[int]
    paths: dict[tuple[bytes, int], Table] = field(default_factory=dict)

    def propose(self, output: str | None = None) -> Candidate:
        response, process = (
            Integrated(self._starts.response, output),
            make_plain_process(self.runs.points),
        )

        def fit(seen: Seen) -> Any:
            return partial(self._guess, seen, output)

        return Candidate("dynamics", response, fit, process, pick_cases(self.runs), goes_on=True)

    @cached_property
    def _starts(self) -> Tabulated:
        problem = self.problem
        table = self.runs.align([problem.runs[k].placed().coefficients for k in self.indices])[
            :, :1
        ]
        # Starts that lie whole laps apart are the same.
        for column, period in enumerate(problem.travel.periods if problem.travel else ()):
            if period:
                table[..., column] -= period * np.round((table - table[0])[..., column] / period)
        return Tabulated.of(self.runs, table)

    def _guess(self, seen: Seen, output: str | None, run: int, rows: np.ndarray) -> np.ndarray:
        if (key := (seen.tobytes(), run)) not in self.paths:
            self.paths[key] = self._find_path(seen, run)
        problem, a = self.problem, self.paths[key][rows]
        if output is not None:
            drive = Drive(
                *(x if x is None else x[rows] for x in problem.runs[self.indices[run]].drive)
            )
            return self.model.readouts[output].read(a[:, : problem.r], drive)
        if problem.travel is not None:
            return np.asarray(problem.travel.coordinates.resolve(a))
        basis = problem.basis if problem.wide_basis is None else problem.wide_basis
        return np.asarray(basis.mean + a @ basis.wide_modes.T)

    def _find_path(self, seen: Seen, run: int) -> Table:
        """In all modes: the fold's path from the true start, plus what a guessed start adds."""
        problem, index = self.problem, self.indices[run]
        truth, point = problem.wide_runs[index], self.runs.points[run]
        without = [k for x in self.runs.points[~seen] for k in problem.settings[tuple(x)]]
        fold = (
            Fold(new_basis=True, without=tuple(dict.fromkeys(without))) if without else EVERYTHING
        )
        dynamics = self.decision.candidate._replace(problem=problem).fit(fold)
        test = BackTest.of(problem, fold, dynamics, [Origin(index, 0, len(truth))])
        (path,), count = test.paths, problem.travel.count if problem.travel else 0
        later = fold.from_view(problem, self.decision.decoder.states(test, path))
        later[:, :count] = test.place(path)[:, :count]
        wide = np.vstack([truth.placed().coefficients[:1], later])
        starts = self._starts.seeing(seen)
        off = starts.process.weigh(point) @ starts.table[:, 0] - self._starts.response.table[run, 0]
        a0, drive = wide[0, : problem.r], {"parameters": point, "inputs": truth.inputs}
        if np.linalg.norm(off) > 1e-9 * problem.spread:
            guessed, true = (self.model.integrate(x, truth.times, **drive) for x in (a0 + off, a0))
            wide[:, : problem.r] += np.asarray(guessed) - np.asarray(true)
        return wide
