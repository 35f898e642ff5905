"""The closures of one problem, from none to three scales, in the validator."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.search.blas import quiet_blas
from ddvms_jax.selection.closures import Closure, closure_recipes
from ddvms_jax.selection.options import CLOSURES, Options
from ddvms_jax.selection.search import Search
from ddvms_jax.selection.settings import Settings
from ddvms_jax.selection.validator import Validator
from ddvms_jax.selection.winner import ClosureWinner, Refused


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
        for closure in CLOSURES[: CLOSURES.index(self.options.closure) + 1]:
            yield self._best_with([closure])

    def winner(self) -> ClosureWinner:
        """The last of those. Two scales and three go through the folds together."""
        plain, closed = CLOSURES[:1], CLOSURES[1 : CLOSURES.index(self.options.closure) + 1]
        unclosed = self._best_with(plain)
        return self._best_with(closed) if closed else unclosed

    def _best_with(self, closures: Sequence[str]) -> ClosureWinner:
        """Of their recipes and all earlier ones."""
        validator, search, last = self._validator, self._search, closures[-1]
        with quiet_blas(self.problem.r):
            for recipes in (self._recipes[closure] for closure in closures):
                # Noise leaves no recipe exact, so the dear ones will race anyway. They mostly win
                # then, and each cheap one that led before them would be checked for nothing.
                validator.enter([x for x in recipes if x.dear and self.problem.noise.any()])
                validator.admit(recipes)
            validator.decide()
        best = validator.winner
        own = best.candidate if best else Closure(search, search.least_bad(last != "none"))
        assert isinstance(own, Closure)
        errors = best.errors if best else None
        rows, refused = validator.rows(), self._far_better_refused()
        return ClosureWinner(own, self.problem, self.options, errors, rows, last, refused)

    def _far_better_refused(self) -> Refused | None:
        validator, search = self._validator, self._search
        best, finisher = validator.winner, search.best_refused()
        # The other folds cost a fit each, so it must first be ahead on the one that it has run.
        if not (
            best and finisher and search.as_error(np.array(finisher.cost)) < best.errors[0] / 2
        ):
            return None
        far_better = validator.is_far_better(search.errors(finisher))
        return Refused(Closure(search, finisher), self.problem) if far_better else None
