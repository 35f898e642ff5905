"""A fitted model's own estimate of the states behind noisy snapshots."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.trajectory.estimator import RAISE
from ddvms_jax.closure.trajectory.gauss_newton import Objective, Point
from ddvms_jax.closure.trajectory.knots import make_knots
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.reduction.problem import ReducedProblem

_MEMORIES = RAISE ** np.arange(-1, 4.5, 0.5)
_MOST_KNOTS = 2000


def last_states(
    model: Model, problem: ReducedProblem, max_step: float
) -> Float[np.ndarray, "runs r"]:
    """How far the model is believed over the data is chosen by maximum likelihood."""
    seen = np.array([run.coefficients[-1] for run in problem.runs])
    if not problem.noise.any():
        return seen
    knots = problem.once(("ends", max_step), lambda: make_knots(problem, max_step, _MOST_KNOTS))
    fixed = np.empty((0, monomial_count(problem.r)))
    objective = Objective.of(knots, model, Features((QUADRATIC,)), fixed)
    point, best = Point(knots.observed, np.empty((problem.r, 0))), np.inf
    for memory in _MEMORIES:
        objective = objective.remembering(memory)
        point = objective.minimise(point, 3)
        try:
            with np.errstate(all="ignore"):
                surprise = objective.surprise(point)
        except np.linalg.LinAlgError:
            break
        if not surprise < best:
            break
        best, seen = surprise, np.asarray(point.states)[knots.ends[:, 1]]
    return seen
