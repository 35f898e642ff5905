"""Advice on a study whose runs differ in ways that its parameters do not explain."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ddvms_jax.recipes.closures.families import drive_factors
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.search.constants import GOOD
from ddvms_jax.search.correlation import correlation

#: Over so wide a range, a model that is linear in a parameter sees all its small values as one.
_DECADES = 100.0
_MOST_STATES = 600


def advise_on_parameters(problem: ReducedProblem, formulas: Sequence[str]) -> str:
    """Empty if the parameters are not the trouble."""
    if len(problem.runs) < 2 or not (problem.learned or len(problem.settings) == 1):
        return ""
    if _meeting_runs_part(problem):
        return (
            "Runs go on differently from the same state, so a parameter is missing: give each run "
            "all that sets it apart, as parameters=."
        )
    if len(problem.settings) == 1 or not _runs_alone_fit_better(problem, formulas):
        return ""
    low, high = np.min(list(problem.settings), axis=0), np.max(list(problem.settings), axis=0)
    for index in [] if formulas else np.flatnonzero((low > 0) & (high > _DECADES * low)):
        name = problem.parameter_names[index] if problem.parameter_names else f"p{index}"
        return (
            f"The parameter {name} spans decades, and the model is linear in it: put "
            f'"log10({name})" or "1 / {name}" in parameter_features.'
        )
    return (
        "The runs differ in ways that the model cannot tie to their parameters: one may be "
        "missing, or act through a formula, which parameter_features can give."
    )


def _steps(problem: ReducedProblem) -> list[tuple[Table, Table]]:
    """Of each run: its states and inputs, and its rates over a lag that noise does not rule."""
    lag, steps = max(round(correlation(problem).time / spacing(problem) / 3), 1), []
    for run in problem.runs:
        rows = np.arange(len(run) - lag)[:: len(problem.times) // _MOST_STATES + 1]
        known = [run.coefficients[rows] / problem.spread]
        if run.inputs is not None:
            sizes = np.asarray(problem.drive.inputs).std(axis=0) + 1e-300
            known += [run.inputs[rows] / sizes, run.inputs[rows + lag] / sizes]
        rates = (run.coefficients[rows + lag] - run.coefficients[rows]).T
        steps.append((np.hstack(known), (rates / (run.times[rows + lag] - run.times[rows])).T))
    return steps


def _meeting_runs_part(problem: ReducedProblem) -> bool:
    """Whether runs at the same parameters come close, and then go on far less alike than that."""
    steps, distances, partings = _steps(problem), [], []
    size = np.sqrt(np.mean(np.sum(np.vstack([rates for _, rates in steps]) ** 2, axis=1)))
    for group in problem.settings.values():
        for first, second in pairwise(i for i in group if len(steps[i][0])):
            apart = np.linalg.norm(steps[first][0][:, None] - steps[second][0], axis=2)
            row, other = np.unravel_index(apart.argmin(), apart.shape)
            distances.append(apart.min())
            partings.append(np.linalg.norm(steps[first][1][row] - steps[second][1][other]) / size)
    if not distances:
        return False
    # Within one run the state must settle the rate, or else it is the state that lacks something.
    unsettled = (
        np.sqrt(sum(_misfit(*step) for step in steps) / sum(len(x) for x, _ in steps)) / size
    )
    return bool(np.median(GOOD * np.array(partings) - distances) > unsettled)


def _runs_alone_fit_better(problem: ReducedProblem, formulas: Sequence[str]) -> bool:
    """Than one linear model of them all, whose weights follow the parameters as the fit's do."""
    steps, factors, rows = _steps(problem), drive_factors(problem, formulas)[-1], []
    for run, (states, _) in zip(problem.runs, steps, strict=True):
        known = np.column_stack([states, np.ones(len(states))])
        rows.append(np.kron(np.append(factors(run.drive)[0], 1), known))
    together = _misfit(np.vstack(rows), np.vstack([rates for _, rates in steps]))
    return sum(_misfit(*step) for step in steps) < GOOD**2 * together


def _misfit(known: Table, rates: Table) -> float:
    """The sum of squares that an affine map leaves."""
    known = np.column_stack([known, np.ones(len(known))])
    return float(np.sum((rates - known @ np.linalg.lstsq(known, rates)[0]) ** 2))
