"""A fold parts a problem's data in two: what a fit sees, and what is held back to test it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.reduction.runs import FEWEST_SNAPSHOTS


class HeldBack(NamedTuple):
    """These `rows` of a run. The first is where a forecast starts.

    If the fit sees that snapshot, `origin` says where: (which of its runs, 0 or -1).
    """

    run: int
    rows: slice
    origin: tuple[int, int] | None


@dataclass(frozen=True)
class Fold:
    """Holds back each run from the fraction `start` to `stop`, or else the runs `without`.

    With `new_basis`, the modes too come from the rest alone, as they would in a real forecast.
    With several `parts`, a run is cut into so many, and the fractions are of each.
    """

    start: float = 1.0
    stop: float = 1.0
    new_basis: bool = False
    without: tuple[int, ...] = ()
    parts: int = 1

    def view(self, problem: ReducedProblem) -> ReducedProblem:
        """All of the problem's data, in the fold's basis.

        With `new_basis`, the states of the result are the wide coefficients of `problem`.
        """
        if not self.new_basis:
            return problem
        return problem.once(("view", self), lambda: self._rebased(problem))

    def from_view(self, problem: ReducedProblem, a: Table) -> Float[np.ndarray, "times width"]:
        """The problem's wide coefficients, given some or all of the view's."""
        basis = self.view(problem).wide_basis
        if basis is None or not self.new_basis:
            return np.pad(a, ((0, 0), (0, problem.width - a.shape[1])))
        return np.asarray(basis.mean + a @ basis.wide_modes[:, : a.shape[1]].T)

    def seen(self, problem: ReducedProblem) -> ReducedProblem:
        """What a fit may learn from, in the fold's basis."""
        if self == EVERYTHING:
            return problem

        def make() -> ReducedProblem:
            view = self.view(problem)
            runs = self.seen_runs(view)
            runs = tuple(map(_differenced, runs)) if problem.learned else runs
            return replace(view, wide_runs=runs, known_noise=problem.noise)

        return problem.once(("seen", self), make)

    def seen_runs(self, problem: ReducedProblem) -> tuple[Run, ...]:
        """What comes after a block counts as further runs."""
        runs = [run for index, run in enumerate(problem.wide_runs) if index not in self.without]
        blocks = [self._blocks(run) if can_cut(problem, run) else [] for run in runs]
        later = [
            run.rows(slice(block.stop, following and following.start + 1))
            for run, held_back in zip(runs, blocks, strict=True)
            for block, following in zip(held_back, [*held_back[1:], None], strict=False)
        ]
        heads = (x.head(self.start / self.parts) if can_cut(problem, x) else x for x in runs)
        return (*heads, *(run for run in later if len(run) > 1))

    def centre(self, problem: ReducedProblem) -> Float[np.ndarray, " width"]:
        """The fold's own mean, if one was subtracted. That of all the data shows the future."""
        seen = np.vstack([run.coefficients for run in self.seen_runs(problem)])
        return seen.mean(axis=0) * bool(np.any(problem.basis.mean))

    def held_back(self, problem: ReducedProblem) -> list[HeldBack]:
        """A fold that holds nothing back is tested on all that it sees."""
        runs = problem.wide_runs
        if self.without:
            return [HeldBack(index, slice(0, len(runs[index])), None) for index in self.without]
        if self.start == 1:
            return [HeldBack(i, slice(0, len(run)), (i, 0)) for i, run in enumerate(runs)]
        return [
            HeldBack(i, block, None if part else (i, -1))
            for i, run in enumerate(runs)
            if can_cut(problem, run)
            for part, block in enumerate(self._blocks(run))
        ]

    def __str__(self) -> str:
        if self.without:
            return f"run {self.without[0]}"
        share = f"{100 * self.start:.0f}-{self.stop:.0%}" + f" x{self.parts}" * (self.parts > 1)
        return "replay" if self.start == 1 else share

    def _blocks(self, run: Run) -> list[slice]:
        ends = [[(k + x) / self.parts for x in (self.start, self.stop)] for k in range(self.parts)]
        return [slice(len(run.head(start)) - 1, len(run.head(stop))) for start, stop in ends]

    def _rebased(self, problem: ReducedProblem) -> ReducedProblem:
        modelled, width = problem.wide_model.r, problem.width
        centre, turn = self.centre(problem), np.eye(modelled)
        if modelled > problem.r:
            seen = np.vstack([run.coefficients for run in self.seen_runs(problem)])
            # Positions stay the first coefficients.
            shapes = slice(problem.travel.count if problem.travel else 0, modelled)
            about = (seen - centre)[:, shapes]
            turn[shapes, shapes] = np.linalg.svd(about, full_matrices=len(seen) < modelled)[2].T
        modes = np.eye(width)
        modes[:modelled, :modelled] = turn
        # Only the unresolved part is subtracted: the model is written about the problem's mean.
        mean = modes[:, problem.r :] @ (centre @ modes[:, problem.r :])
        runs = tuple(
            replace(
                x, coefficients=(x.coefficients - mean) @ modes, rates=x.rates @ turn, beyond=None
            )
            for x in problem.wide_runs
        )
        basis = Basis(modes, modes, mean, np.empty(0), (width,), problem.r)
        model = problem.wide_model.rotate(turn)
        return replace(problem, wide_runs=runs, wide_model=model, wide_basis=basis, probes=None)


EVERYTHING = Fold()


def can_cut(problem: ReducedProblem, run: Run) -> bool:
    """A run that is too short to be tested on is learned from whole, if there are longer ones."""
    return len(run) >= FEWEST_SNAPSHOTS or len(problem.longest) < FEWEST_SNAPSHOTS


def _differenced(run: Run) -> Run:
    """Differences that were taken across the cut would show the fit what is held back."""
    rates = time_derivative(run.times, run.coefficients[:, : run.rates.shape[1]])
    return replace(run, rates=np.asarray(rates))
