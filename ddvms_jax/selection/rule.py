"""The one rule behind `fit`'s defaults. It sees only the training data."""

from collections.abc import Sequence

import diffrax
import numpy as np

from ddvms_jax.closure.candidates import Family
from ddvms_jax.closure.conserving import Conserving
from ddvms_jax.closure.forms import Linear, Quadratic
from ddvms_jax.closure.regularisers import Ridge, TruncatedSVD
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.steppers import is_implicit
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.selection import scores
from ddvms_jax.selection.chaos import memory

DEFAULT_CONSERVING_MAX_R = 25
#: The best of thousands of candidates owes some of its lead on held-back data to luck. So in a
#: forecast, three scales must cut the two-scale error to this fraction to be preferred.
THREE_SCALE_MARGIN = 0.6


def is_chaotic(problem: ReducedProblem) -> bool:
    return memory(max(problem.runs, key=len)).chaotic


def is_forecast(problem: ReducedProblem, horizons: Sequence[float]) -> bool:
    pairs = zip(problem.runs, horizons, strict=True)
    return any(horizon > run.times[-1] + np.diff(run.times).max() / 2 for run, horizon in pairs)


def default_families(problem: ReducedProblem, forecast: bool) -> list[Family]:
    options = {
        "constant": problem.learned or bool(np.any(problem.galerkin.galerkin.constant)),
        "normalize": True,
    }
    families = [Family(Linear(**options), Ridge()), Family(Quadratic(**options), Ridge())]
    if not forecast:
        families.append(Family(Quadratic(**options), TruncatedSVD()))
    if problem.r <= DEFAULT_CONSERVING_MAX_R:
        families.append(Family(Conserving(**options), Ridge()))
    return families


def default_score(problem: ReducedProblem, forecast: bool, chaotic: bool) -> scores.Score:
    if chaotic:
        return scores.ShortForecasts() + scores.TimeAverage()
    if forecast and min(map(len, problem.runs)) >= 10:
        # The tail is short, and tests a closure fitted without it. The whole window shows slow
        # drift in the closure that is returned.
        return scores.HeldBackTail() + scores.TrajectoryError()
    return scores.TrajectoryError()


def norm_limit(problem: ReducedProblem, horizons: Sequence[float], chaotic: bool) -> float:
    """How large |a| may get. Data that is still growing at its end may go on growing."""
    limits = []
    for run, horizon in zip(problem.runs, horizons, strict=True):
        peaks = np.maximum.accumulate(np.linalg.norm(run.coefficients, axis=1))
        recent = min(int(0.7 * len(run)), len(run) - 2)
        growth = (peaks[-1] - peaks[recent]) / (run.times[-1] - run.times[recent])
        limits.append(peaks[-1] + growth * max(horizon - run.times[-1], 0))
    # Chaos has rare peaks, and inputs that are played back may drive even an exact model further.
    driven = problem.galerkin.input_matrix is not None
    return (2.0 if chaotic or driven else 1.2) * max(limits)


def stable_step(problem: ReducedProblem, stepper: diffrax.AbstractSolver) -> float:
    """The snapshot spacing, or less if that is too long to be stable and accurate."""
    spacing = max(np.diff(run.times).max() for run in problem.runs)
    rates = np.vstack([run.rates for run in problem.runs])
    a = problem.coefficients
    # A quarter of a radian each step, for the data's own pace and a method of fourth order.
    frequency = np.linalg.norm(rates) / max(
        np.linalg.norm(a - a.mean(axis=0)), np.linalg.norm(a) / 10
    )
    demand = 4 * frequency
    if not is_implicit(stepper):
        order = stepper.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
        demand = max(demand, _spectral_radius(problem)) * (1 if order >= 3 else 4)
    return float(spacing / max(1, np.ceil(spacing * demand)))


def _spectral_radius(problem: ReducedProblem) -> float:
    radius = 0.0
    for run in problem.runs:
        operators = problem.galerkin.operators(run.parameters)
        if problem.learned:
            linear = np.linalg.lstsq(run.coefficients, run.rates, rcond=1e-4)[0].T
            operators = Operators(operators.constant, linear, operators.quadratic)
        samples = run.coefficients[np.linspace(0, len(run) - 1, 16).astype(int)]
        eigenvalues = np.linalg.eigvals([operators.jacobian(a) for a in samples])
        radius = max(radius, np.abs(eigenvalues).max())
    return radius


def default_budget(r: int, steps: int, implicit: bool) -> int:
    """Three-scale candidates, for about the same arithmetic whatever the size of the problem."""
    work = steps * (r + 4) ** 3 * (5 if implicit else 1)
    return int(np.clip(5e10 / work, 60, 20_000))


def coupled_budget(r: int, budget: int) -> int:
    """Each coupled candidate also needs a Cholesky factorisation of size r^3 / 6."""
    unknowns = r * (r + 1) * (r + 2) / 6
    return int(min(budget, np.clip(2e7 / (unknowns + 200) ** 2, 12, 200)))
