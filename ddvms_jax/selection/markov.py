"""The closures of one problem, from none to three scales, in the validator."""

from collections.abc import Iterator

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.selection.blas import quiet_blas
from ddvms_jax.selection.closures import Closure, closure_recipes
from ddvms_jax.selection.options import CLOSURES, Options
from ddvms_jax.selection.search import Search
from ddvms_jax.selection.settings import Settings
from ddvms_jax.selection.validator import Validator
from ddvms_jax.selection.winner import ClosureWinner


class ClosureContest:
    def __init__(self, problem: ReducedProblem, options: Options) -> None:
        self.problem, self.options = problem, options
        with quiet_blas(problem.r):
            self._search = Search(Settings.of(problem, options))
        settings, self._recipes = self._search.settings, closure_recipes(self._search)
        self._validator = Validator(list(map(str, settings.scores)), problem.spread, settings.limit)
        self._cheap = [x for key in CLOSURES[:2] for x in self._recipes[key] if not x.dear]

    def first_errors(self) -> tuple[float, float]:
        """The cheap recipes' least on the first fold: of the coefficients, and of the state."""
        with quiet_blas(self.problem.r):
            error = self._validator.entered(self._cheap)
        fold = self._search.settings.scores[0].fold  # type: ignore[attr-defined]
        runs = fold.view(self.problem).wide_runs
        held_back = np.vstack(
            [runs[i].coefficients[rows] for i, rows, _ in fold.held_back(self.problem)]
        )
        unresolved = np.sqrt(np.sum(held_back[:, self.problem.r :] ** 2) / len(held_back))
        return error, float(np.hypot(error, unresolved))

    def dropped(self) -> list[Row]:
        """The rows, if it gets no further than `first_errors`."""
        self._validator.record(self._cheap)
        return self._validator.rows()

    def winners(self) -> Iterator[ClosureWinner]:
        """With no closure, two scales and three, as far as the options and the caller go."""
        validator, search = self._validator, self._search
        for closure in CLOSURES[: CLOSURES.index(self.options.closure) + 1]:
            with quiet_blas(self.problem.r):
                validator.add(self._recipes[closure])
            best = validator.winner
            own = best.candidate if best else Closure(search, search.least_bad(closure != "none"))
            assert isinstance(own, Closure)
            errors = best.errors if best else None
            yield ClosureWinner(own, self.problem, self.options, errors, validator.rows(), closure)
