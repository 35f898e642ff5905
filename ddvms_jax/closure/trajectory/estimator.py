"""Candidates from a fit to the trajectory itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, final

import numpy as np

from ddvms_jax.arrays import AnyArray
from ddvms_jax.closure.estimator import Entry, Estimate, Estimator, Family
from ddvms_jax.closure.forms import Form
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.closure.trajectory.directions import Directions
from ddvms_jax.closure.trajectory.thinning import Thinned, stride, thin
from ddvms_jax.data import checks
from ddvms_jax.dynamics.smoothing.objective import RAISE, Objective, Point
from ddvms_jax.dynamics.stepping import Scheme, field_without_parameters
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.pace import linear_rates, spacing
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.solve.ridge import factorise, ridge_gains
from ddvms_jax.threads import side_by_side

# Each weight costs a nonlinear fit here, so the default path is short.
_PATH = Ridge(np.logspace(-2, -12, 6).tolist())
# In multiplications, for the Gauss-Newton matrix of one iteration: about a tenth of a second.
_WORK = 4e9
# With no more weights, a fit is mostly Python's own work, and threads only hinder one another.
_FEW_WEIGHTS = 300
_FEWEST_KNOTS, _MOST_KNOTS = 100, 20_000


@final
@dataclass(frozen=True)
class Trajectory(Estimator, tag="Trajectory"):
    """Fit a smooth path and the weights together, so that no derivative of the data is needed.

    The argument is the fit's span: over about how many snapshots the model is held to follow its
    own path. At 1 it only has to get from each snapshot to the next. A longer span smooths out
    more noise. Its keyword is `memory`, but it gives the model none.
    """

    memory: float = 25.0
    label = "trajectory"

    def __post_init__(self) -> None:
        checks.positive_number(self.memory, "memory")

    def __str__(self) -> str:
        return f"fitted to the trajectory (span {self.memory:g})"

    def check(self, family: Family) -> None:
        if not isinstance(family.regulariser, Ridge):
            raise InputError("A trajectory is fitted with Ridge(), not with a truncated SVD.")

    def entries(self, family: Family, problem: ReducedProblem) -> list[Entry]:
        default = family.regulariser == Ridge()
        return super().entries(replace(family, regulariser=_PATH) if default else family, problem)

    def estimate(self, entry: Entry, problem: ReducedProblem, scheme: Scheme) -> Estimate:
        found = fit_trajectory(problem, entry.family.form, entry.value, self.memory, scheme)
        return Estimate(found.objective.weights(found.point.theta), found.shifts(problem))

    def estimates(
        self, entries: Sequence[Entry], problem: ReducedProblem, scheme: Scheme
    ) -> tuple[AnyArray, np.ndarray]:
        """Fits at different ridge weights share nothing. Once made, they are kept."""
        if problem.r * entries[0].family.form.used(problem.r).sum() > _FEW_WEIGHTS:
            list(side_by_side(lambda entry: self.estimate(entry, problem, scheme), entries))
        return super().estimates(entries, problem, scheme)

    def smoothing(self, problem: ReducedProblem) -> float:
        return self.memory * stride(problem) * spacing(problem)


class Fit(NamedTuple):
    """`ends` are each run's first and last knot."""

    objective: Objective
    point: Point
    ends: np.ndarray

    def minimise(self, span: float) -> "Fit":
        objective = self.objective.with_span(span)
        return Fit(objective, objective.minimise(self.point).point, self.ends)

    def shifts(self, problem: ReducedProblem) -> np.ndarray | None:
        """Clean snapshots are their own best estimates."""
        if not problem.noise.any():
            return None
        seen = np.array([run.coefficients[[0, -1]] for run in problem.runs])
        return np.asarray(self.point.states[self.ends]) - seen


def fit_trajectory(
    problem: ReducedProblem, form: Form, ridge: float, span: float, scheme: Scheme
) -> Fit:
    """Fit states and weights. Shorter spans come first, and are kept for other candidates."""

    def make() -> Fit:
        if span > 1:
            return fit_trajectory(problem, form, ridge, max(span / RAISE, 1), scheme).minimise(span)
        return _start(problem, form, ridge, span, scheme).minimise(span)

    return problem.once(("trajectory", form, ridge, span, scheme), make)


def _affordable_knots(problem: ReducedProblem, weights: int, scheme: Scheme) -> Thinned:
    most = int(np.clip(_WORK / (problem.r * max(weights, 1) ** 2), _FEWEST_KNOTS, _MOST_KNOTS))
    # Forms that can afford all the knots share them.
    most = min(most, -(-len(problem.times) // stride(problem)))
    return problem.once(("knots", most, scheme), lambda: thin(problem, scheme, most))


def _start(problem: ReducedProblem, form: Form, ridge: float, span: float, scheme: Scheme) -> Fit:
    """The states are the data, and the weights are the best of some quick regressions."""
    every = problem.once(("directions", form), lambda: Directions.of(form, problem))
    knots, rates, ends = _affordable_knots(problem, problem.r * len(every.strengths), scheme)
    directions, grid = every.above(ridge), knots.grid
    intervals = np.asarray(grid.lengths).sum(axis=0)
    # In a regression on rates, this would be the weight relative to sigma_1 squared.
    penalty = ridge * np.sum(intervals**2)
    known = field_without_parameters(problem.galerkin)
    objective = Objective.of(knots, known, scheme.stepper, form.features, directions, penalty)
    objective = objective.with_span(span)
    y, live = knots.observed, np.asarray(knots.live) > 0
    first, middle = grid.at(0, 0), grid.at(len(grid.lengths) // 2, len(grid.lengths) % 2)
    linear, constant = linear_rates(problem)
    guesses = [
        (y[:-1], first, rates[:-1]),
        ((y[:-1] + y[1:]) / 2, middle, np.diff(y, axis=0) / np.where(live, intervals, 1)[:, None]),
        (y[:-1], first, y[:-1] @ linear.T + constant),
    ]
    points = [Point(y, np.zeros((problem.r, len(directions))))]
    for states, drive, guess in guesses:
        targets = guess - problem.galerkin.rates(states, drive)
        svd = factorise((form.features(states, drive) @ directions.T)[live], targets[live])
        points.append(Point(y, svd.solve(ridge_gains(svd.values, ridge * live.sum()))))
    return Fit(objective, min(points, key=lambda point: objective.at(point).value), ends)
