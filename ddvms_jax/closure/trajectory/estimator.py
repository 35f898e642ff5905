"""Candidates from a fit to the trajectory itself."""

from dataclasses import dataclass, replace
from typing import final

import numpy as np

from ddvms_jax.closure.estimator import Entry, Estimate, Estimator, Family
from ddvms_jax.closure.forms import Form
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.closure.trajectory.directions import Directions
from ddvms_jax.closure.trajectory.gauss_newton import Objective, Point, Theta
from ddvms_jax.closure.trajectory.knots import Knots, make_knots
from ddvms_jax.data import checks
from ddvms_jax.dynamics.arrays import AnyArray, Batch, compiled, namespace, placed
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.pace import linear_rates
from ddvms_jax.reduction.problem import ReducedProblem

# Each weight costs a nonlinear fit here, so the default path is short.
_PATH = Ridge(np.logspace(-2, -12, 6).tolist())
#: `memory` is raised by this factor at a time, so that each fit starts near its minimum.
RAISE = 5.0
_ITERATIONS = 4
# In multiplications, for the Gauss-Newton matrix of one iteration: about a tenth of a second.
_WORK = 4e9
_FEWEST_KNOTS, _MOST_KNOTS = 100, 20_000


@final
@dataclass(frozen=True)
class Trajectory(Estimator):
    """Fit hidden states and the weights together, so that no derivative of the data is needed.

    `memory` is over about how many snapshots the model is held to follow its own path. At 1 it
    only has to get from each snapshot to the next. Higher values smooth out more noise.
    """

    memory: float = 25.0

    def __post_init__(self) -> None:
        checks.positive_number(self.memory, "memory")

    def __str__(self) -> str:
        return f"fitted to the trajectory with memory {self.memory:g}"

    def check(self, family: Family) -> None:
        if not isinstance(family.regulariser, Ridge):
            raise InputError("A trajectory is fitted with Ridge(), not with a truncated SVD.")

    def entries(self, family: Family, problem: ReducedProblem) -> list[Entry]:
        default = family.regulariser == Ridge()
        return super().entries(replace(family, regulariser=_PATH) if default else family, problem)

    def estimate(self, entry: Entry, problem: ReducedProblem, max_step: float) -> Estimate:
        objective, point = fit(problem, entry.family.form, entry.value, self.memory, max_step)
        return Estimate(objective.weights(point.theta), shifts(problem, objective, point))


def shifts(problem: ReducedProblem, objective: Objective, point: Point) -> np.ndarray | None:
    """Clean snapshots are their own best estimates."""
    if not problem.noise.any():
        return None
    seen = np.array([run.coefficients[[0, -1]] for run in problem.runs])
    return np.asarray(point.states[objective.knots.ends]) - seen


def fit(
    problem: ReducedProblem, form: Form, ridge: float, memory: float, max_step: float
) -> tuple[Objective, Point]:
    """Fits with less memory are made first, and kept for the candidates that share them."""

    def make() -> tuple[Objective, Point]:
        if memory > 1:
            objective, point = fit(problem, form, ridge, max(memory / RAISE, 1), max_step)
            objective = objective.remembering(memory)
        else:
            objective, point = _start(problem, form, ridge, memory, max_step)
        return objective, objective.minimise(point, _ITERATIONS)

    return problem.once(("trajectory", form, ridge, memory, max_step), make)


def knots_for(problem: ReducedProblem, weights: int, max_step: float) -> Knots:
    most = int(np.clip(_WORK / (problem.r * max(weights, 1) ** 2), _FEWEST_KNOTS, _MOST_KNOTS))
    return make_knots(problem, max_step, most)


def _start(
    problem: ReducedProblem, form: Form, ridge: float, memory: float, max_step: float
) -> tuple[Objective, Point]:
    """The states are the data, and the weights are the best of some quick regressions."""
    every = problem.once(("directions", form), lambda: Directions.of(form, problem))
    knots = problem.once(
        ("knots", form, max_step),
        lambda: knots_for(problem, problem.r * len(every.strengths), max_step),
    )
    directions = every.above(ridge)
    intervals = np.asarray(knots.lengths).sum(axis=0)
    # In a regression on rates, this would be the weight relative to sigma_1 squared.
    penalty = ridge * np.sum(intervals**2)
    objective = Objective.of(knots, problem.galerkin, form.features, directions, penalty)
    objective = objective.remembering(memory)
    y, live = knots.observed, np.asarray(knots.live) > 0
    first, middle = knots.at(0, 0), knots.at(len(knots.lengths) // 2, len(knots.lengths) % 2)
    linear, constant = linear_rates(problem)
    guesses = [
        (y[:-1], first, knots.rates[:-1]),
        ((y[:-1] + y[1:]) / 2, middle, np.diff(y, axis=0) / np.where(live, intervals, 1)[:, None]),
        (y[:-1], first, y[:-1] @ linear.T + constant),
    ]
    points = [Point(y, np.zeros((problem.r, len(directions))))]
    for states, drive, rates in guesses:
        targets = rates - problem.galerkin.rates(states, drive)
        arrays = placed((directions, states, drive, targets, 1.0 * live, np.array(ridge)))
        points.append(Point(y, _regression(form.features, *arrays)))
    return objective, min(points, key=objective.value)


@compiled
def _regression(
    features: Features,
    directions: AnyArray,
    states: Batch,
    drive: Drive,
    targets: Batch,
    live: AnyArray,
    ridge: AnyArray,
) -> Theta:
    values = features(states, drive) @ directions.T * live[:, None]
    normal = values.T @ values + ridge * live.sum() * np.eye(len(directions))
    return namespace(values).linalg.solve(normal, values.T @ targets).T
