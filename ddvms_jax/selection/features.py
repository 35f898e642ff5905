"""How the fitted weights depend on the parameters, if not linearly."""

from functools import reduce

import numpy as np

from ddvms_jax.arrays import with_one
from ddvms_jax.data.rows import spread_rows
from ddvms_jax.dynamics.formulas import evaluate
from ddvms_jax.reduction.family import list_polynomials
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.solve.rule import NEGLIGIBLE, typical

#: The modes, the snapshots of a run and the left-out cases that decide, and the most formulas.
_MODES, _SNAPSHOTS, _FOLDS, _MOST = 6, 200, 8, 14
#: Richer formulas make every fit dearer, so they must leave at most this share of the error.
_GAIN = 0.5
_RIDGES = (1e-10, 1e-6, 1e-3)


def choose_formulas(problem: ReducedProblem) -> list[str]:
    """Empty for the parameters themselves. A regression on rates stands in for the search."""
    points = np.array(list(problem.settings))
    if len(points) < 4 or not problem.learned:
        return []
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    offers = [
        [f"{x}(p{k})" if points[:, k].min() > 0 else f"p{k}" for k in varying]
        for x in ("log", "1 / ")
    ]
    offers += [list_polynomials(points, degree) for degree in (2, 3, 4)]
    best, bar = [], _measure_error(problem, [f"p{k}" for k in varying])
    for formulas in offers:
        # Without one case, the rest must do more than pass through their own points.
        is_testable = len(formulas) <= min(len(points) - 3, _MOST)
        if is_testable and (error := _measure_error(problem, formulas)) < _GAIN * bar:
            best, bar = formulas, error
    return best


def _measure_error(problem: ReducedProblem, formulas: list[str]) -> float:
    points, r = np.array(list(problem.settings)), min(problem.r, _MODES)
    factors = np.column_stack([evaluate(x, points) for x in formulas])
    scaled = with_one((factors - factors.mean(axis=0)) / factors.std(axis=0))
    tables, sizes = [], np.abs(problem.drive.inputs if problem.needs.inputs else [1]).max(axis=0)  # type: ignore[arg-type]
    for each, group in zip(scaled, problem.settings.values(), strict=True):
        run = problem.runs[group[0]]
        run = run.rows(spread_rows(len(run), _SNAPSHOTS))
        a = run.coefficients[:, :r] / problem.spread
        inputs = None if run.inputs is None else run.inputs / (sizes + 1e-300)
        products = (a[:, :, None] * a[:, None])[:, *np.triu_indices(r)]
        tables.append((np.kron(each, with_one(a, products, inputs)), run.rates[:, :r]))
    gram = reduce(np.add, (x.T @ x for x, _ in tables))
    moments = reduce(np.add, (x.T @ y for x, y in tables))
    errors = np.empty((len(_RIDGES), min(len(tables), _FOLDS)))
    for fold, (x, y) in enumerate(tables[:_FOLDS]):
        for row, ridge in enumerate(_RIDGES):
            held = ridge * np.trace(gram) / len(gram) * np.eye(len(gram))
            weights = np.linalg.solve(gram - x.T @ x + held, moments - x.T @ y)
            errors[row, fold] = np.linalg.norm(x @ weights - y) / (np.linalg.norm(y) + 1e-300)
    return float(typical(np.hypot(errors, 10 * NEGLIGIBLE)).min())
