"""A linear model with many modes, fitted to stretches of the trajectory one eigenvalue at a time.

Noise makes the map from each snapshot to the next too damped. Over a long stretch it averages out.
Along each eigenvector the data is nearly one exponential, which is a fit with one unknown.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ddvms_jax.arrays import Coefficients, Matrix
from ddvms_jax.dynamics.smoothing.last_state import FORGOTTEN
from ddvms_jax.dynamics.smoothing.objective import RAISE
from ddvms_jax.reduction.pace import linear_rates
from ddvms_jax.reduction.problem import ReducedProblem

Values = Complex[np.ndarray, " r"]
Series = Complex[np.ndarray, "times r"]

#: Each span starts near its minimum, so a few steps do.
_STEPS = 3


class _Stretches(NamedTuple):
    """The first row of each, and for each row its stretch and the time since that began."""

    firsts: Int[np.ndarray, " stretches"]
    owners: Int[np.ndarray, " times"]
    ages: Float[np.ndarray, "times 1"]

    @classmethod
    def of(cls, problem: ReducedProblem, length: float) -> "_Stretches":
        lengths = [
            len(part)
            for run in problem.runs
            for part in np.array_split(run.times, max(round(len(run) / length), 1))
        ]
        firsts, owners = np.cumsum([0, *lengths[:-1]]), np.arange(len(lengths)).repeat(lengths)
        return cls(firsts, owners, (problem.times - problem.times[firsts][owners])[:, None])

    def project(self, series: Series, shapes: Series) -> Series:
        """In each stretch and column, the multiple of the shape that is nearest to the series."""
        products, squares = (
            np.add.reduceat(shapes.conj() * x, self.firsts) for x in (series, shapes)
        )
        return shapes * (products / squares)[self.owners]


def fit_exponentials(problem: ReducedProblem, span: float) -> tuple[Matrix, Coefficients]:
    """(A, c) of da/dt = A a + c. Stretches start short, and end as long as the span reaches."""

    def make() -> tuple[Matrix, Coefficients]:
        if span <= 1:
            return linear_rates(problem)
        linear, constant = fit_exponentials(problem, span / RAISE)
        with np.errstate(all="ignore"):
            try:
                return _refit(problem, linear, constant, FORGOTTEN * span)
            except np.linalg.LinAlgError:  # it has too few eigenvectors
                return linear, constant

    return problem.once(("exponentials", span), make)


def _refit(
    problem: ReducedProblem, linear: Matrix, constant: Coefficients, length: float
) -> tuple[Matrix, Coefficients]:
    """The eigenvalues and the eigenvectors in turn."""
    a, stretches = problem.coefficients, _Stretches.of(problem, length)
    values, vectors = (x.astype(complex) for x in np.linalg.eig(linear))
    rest = -np.linalg.lstsq(linear, constant)[0]
    drift = constant + linear @ rest
    for _ in range(_STEPS):
        values, series = _fit_values(values, np.linalg.solve(vectors, (a - rest).T).T, stretches)
        known = np.column_stack([series, np.ones(len(a))])
        # As a change, so that a direction which the data does not show stays as it was.
        change = np.linalg.lstsq(known, a - rest - series @ vectors.T, 1e-8)[0]
        vectors, rest = vectors + change[:-1].T, rest + change[-1].real
    linear = np.linalg.solve(vectors.T, (vectors * values).T).T.real
    return linear, drift - linear @ rest


def _fit_values(values: Values, series: Series, stretches: _Stretches) -> tuple[Values, Series]:
    """One Gauss-Newton step, and the fitted series. One that is no exponential stays as it is."""
    shapes = np.exp(values * stretches.ages)
    fitted = stretches.project(series, shapes)
    slopes = stretches.ages * fitted
    slopes -= stretches.project(slopes, shapes)
    steps = np.sum(slopes.conj() * (series - fitted), axis=0) / np.sum(np.abs(slopes) ** 2, axis=0)
    fitted = stretches.project(series, np.exp((values + steps) * stretches.ages))
    holds = np.linalg.norm(series - fitted, axis=0) < np.linalg.norm(fitted, axis=0)
    return np.where(holds, values + steps, values), np.where(holds, fitted, series)
