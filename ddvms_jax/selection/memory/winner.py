"""A winner that has memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.record import Selection
from ddvms_jax.rom.table import Row, Table
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.constants import ROOM
from ddvms_jax.search.growth import fastest_growth
from ddvms_jax.search.rule import counted_errors
from ddvms_jax.selection.closures import record_of
from ddvms_jax.selection.memory.bounded import checked_until, starts_of, stays_bounded
from ddvms_jax.selection.memory.recipes import MemoryCandidate
from ddvms_jax.selection.search import Search
from ddvms_jax.selection.winner import ManyForecastsWinner
from ddvms_jax.solve.rule import typical


@final
@dataclass(frozen=True, eq=False)
class MemoryWinner(ManyForecastsWinner):
    """`search` is that among the models without memory."""

    candidate: MemoryCandidate
    search: Search

    @property
    def label(self) -> str:
        return self.candidate.label

    def parts(self, whole: ReducedProblem, rows: Sequence[Row]) -> dict[str, Any]:
        data, method = self.candidate.data, self.candidate.method
        memory, selection = data._replace(problem=whole).memory(method), self._selection(rows)
        if whole is not self.problem and not stays_bounded(memory, self.problem, self.options):
            memory = data.memory(method)
            selection = selection.noting(
                "Fitted to the whole record the model was not bounded, so it was fitted to the "
                "sample on which it was chosen."
            )
        return {
            "dynamics": memory,
            "selection": selection,
        }

    def tested(self, fold: Fold) -> BackTest:
        contest, data = self.candidate.contest, self.candidate.data
        paths = [path[:, 0] for path in contest.paths(data, [self.candidate.method], fold)]
        return BackTest.along(self.problem, fold, contest.trials(self.problem, fold).origins, paths)

    @property
    def contest_folds(self) -> list[Fold]:
        return self.candidate.contest.folds

    def _selection(self, rows: Sequence[Row]) -> Selection:
        problem, options = self.problem, self.options
        until = checked_until(problem, options, self.candidate.data.clock.spacing)
        return Selection(
            closure=options.closure,
            r1=None,
            large=None,
            small=None,
            score=f"typical error of many held-back forecasts ({len(self.folds)} folds)",
            selected_on=self.search.settings.scores[0].selected_on,
            error=float(typical(np.array(counted_errors(self.errors or [])))),
            galerkin_error=None,
            horizon=max(until) if options.bounded else None,
            norm_limit=ROOM * problem.peak,
            acceptable=True,
            exhaustive=False,
            notes=problem.notes,
            candidates=record_of(self.search),
            starts=starts_of(problem, options.perturbation),
            table=Table(tuple(rows)),
            memory=str(self.candidate.method),
            growth=fastest_growth(problem),
        )
