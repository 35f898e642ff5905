"""A linear model whose eigenvalues are held to the closed left half-plane, as in optimised DMD."""

from dataclasses import dataclass, replace
from typing import final

import numpy as np

from ddvms_jax.arrays import Matrix
from ddvms_jax.closure.dmd import WholeLinear
from ddvms_jax.closure.estimator import Entry, Estimate, Family
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.closure.trajectory.estimator import Fit, Trajectory, fit_trajectory
from ddvms_jax.closure.trajectory.exponentials import fit_exponentials
from ddvms_jax.dynamics.dual import zero_operators
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.smoothing.objective import Objective, Point
from ddvms_jax.dynamics.smoothing.observer import MOST_SMOOTHED_R
from ddvms_jax.dynamics.solvers import RK4, runge_kutta
from ddvms_jax.dynamics.stepping import ROUNDING, Scheme, field_without_parameters
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem

#: Up to this r the fit has about 1000 weights. Beyond it, each eigenvalue is fitted by itself.
_LARGEST_FIT = 30


@final
@dataclass(frozen=True)
class StableLinear(WholeLinear, tag="StableLinear"):
    """The whole model is linear: where there is an equation, the closure cancels the rest of it.

    The first argument is the span, as in `Trajectory`. An oscillation that changes size by under
    the fraction `steady` over the data is taken to keep its size.
    """

    memory: float = 25.0
    steady: float = 0.0
    label = "held stable"

    def __str__(self) -> str:
        return f"{Trajectory(self.memory)} as a whole model that cannot grow"

    def check(self, family: Family) -> None:
        if family.form.degree != 1 or not isinstance(family.regulariser, Ridge):
            raise InputError("StableLinear fits Linear() with Ridge(), and nothing else.")

    def base(self, known: Model) -> Model:
        return galerkin_model(known.galerkin, input_matrix=known.input_matrix)

    def estimate(self, entry: Entry, problem: ReducedProblem, scheme: Scheme) -> Estimate:
        form, r = entry.family.form, problem.r
        bare = problem.once("bare", lambda: _without_equation(problem))
        if r <= _LARGEST_FIT:
            objective, point, ends = fit_trajectory(bare, form, entry.value, self.memory, scheme)
            weights = np.array(objective.weights(point.theta))
        else:
            weights = self.make_blank(form, problem)
            weights[:, 1 : r + 1], weights[:, 0] = fit_exponentials(problem, self.memory)
        change = self._correction(weights[:, 1 : r + 1], problem, scheme)
        weights[:, 1 : r + 1] += change
        if form.constant:
            weights[:, 0] -= change @ problem.coefficients.mean(axis=0)
        moved = None
        if r <= _LARGEST_FIT and problem.noise.any():
            known = field_without_parameters(bare.galerkin.closed(form.features, weights))
            held = Objective.of(objective.knots, known, scheme.stepper)
            start = Fit(held, Point(point.states, point.theta[:, :0]), ends)
            moved = start.minimise(self.memory).shifts(problem)
        return Estimate(self.cancel_equation(weights, problem), moved)

    def smoothing(self, problem: ReducedProblem) -> float | None:
        return None if problem.r > MOST_SMOOTHED_R else Trajectory(self.memory).smoothing(problem)

    def _correction(self, linear: np.ndarray, problem: ReducedProblem, scheme: Scheme) -> Matrix:
        values, vectors = np.linalg.eig(linear)
        window = max(np.ptp(run.times) for run in problem.runs)
        changes = -values.real * ((values.real > 0) | (np.abs(values.real) * window < self.steady))
        if problem.r > _LARGEST_FIT and isinstance(scheme.stepper, RK4):
            # That fit is of exact exponentials, and the stepper turns each a little too slowly.
            step = spacing(problem) / np.ceil(spacing(problem) / scheme.max_step - ROUNDING)
            factors = runge_kutta(lambda _, a: 1j * values.imag * a, np.ones(len(values)), step)[0]
            changes = changes + 1j * (values.imag - np.angle(factors) / step)
        return ((vectors * changes) @ np.linalg.pinv(vectors)).real


def _without_equation(problem: ReducedProblem) -> ReducedProblem:
    if problem.learned:
        return problem
    model = galerkin_model(zero_operators(problem.r), input_matrix=problem.galerkin.input_matrix)
    return replace(problem, wide_model=model, learned=True)
