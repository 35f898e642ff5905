"""The part of a problem that a fit may learn from, when the rest is held back to test it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem, Run


@dataclass(frozen=True)
class Knowledge:
    """The leading `fraction` of each run, apart from the runs that are left `without`.

    With `own_basis`, the modes too come from that part alone, as they would in a real forecast.
    """

    fraction: float = 1.0
    own_basis: bool = False
    without: tuple[int, ...] = ()

    def view(self, problem: ReducedProblem) -> ReducedProblem:
        """All of the problem's data, in the basis that goes with this knowledge.

        With `own_basis`, the states of the result are the wide coefficients of `problem`.
        """
        if not self.own_basis:
            return problem
        return problem.once(("view", self), lambda: self._rebased(problem))

    def known(self, problem: ReducedProblem) -> ReducedProblem:
        if self == EVERYTHING:
            return problem
        view = self.view(problem)
        return problem.once(("known", self), lambda: replace(view, wide_runs=self._seen(view)))

    def held_back(self, problem: ReducedProblem) -> list[tuple[Run, tuple[int, int] | None]]:
        """The runs left out, or else the tails, each with the known end that it follows."""
        runs = self.view(problem).wide_runs
        if self.without:
            return [(runs[index], None) for index in self.without]
        return [(run.tail(self.fraction), (index, -1)) for index, run in enumerate(runs)]

    def _seen(self, problem: ReducedProblem) -> tuple[Run, ...]:
        runs = enumerate(problem.wide_runs)
        return tuple(run.head(self.fraction) for i, run in runs if i not in self.without)

    def _rebased(self, problem: ReducedProblem) -> ReducedProblem:
        modelled, width = problem.wide_model.r, problem.width
        turn = np.eye(modelled)
        if modelled > problem.r:
            early = np.vstack([run.coefficients[:, :modelled] for run in self._seen(problem)])
            turn = np.linalg.svd(early, full_matrices=len(early) < modelled)[2].T
        modes = scipy.linalg.block_diag(turn, np.eye(width - modelled))
        runs = tuple(
            replace(run, coefficients=run.coefficients @ modes, rates=run.rates @ turn, beyond=None)
            for run in problem.wide_runs
        )
        basis = Basis(modes, modes, np.zeros(width), np.empty(0), (width,), problem.r)
        model = problem.wide_model.rotated(turn)
        return replace(problem, wide_runs=runs, wide_model=model, wide_basis=basis, probes=None)


EVERYTHING = Knowledge()
