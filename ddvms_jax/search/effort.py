"""How much work a fit may take. These limits make it quick: with more time, each could be wider."""

import math

import numpy as np
from diffrax import AbstractSolver

from ddvms_jax.dynamics.steppers import HIGH_ORDER, is_implicit, order_of
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.reduction.pace import pace, stiffness
from ddvms_jax.reduction.problem import ReducedProblem

#: So many of a recipe's best candidates on the first fold go on to the others.
FINALISTS = 4
#: A candidate is dropped once its error so far is this many times the leader's.
FAR_BEHIND = 4.0
#: The largest r at which each of these costs no more than the rest of the search.
TRAJECTORY_R, CUBIC_R, CONSERVING_R = 16, 20, 25
#: The most modes that a fit chooses by itself. An equation takes r^2 / 2 calls to project.
WIDEST, WIDEST_PROJECTED = 256, 128
#: With more steps than this between snapshots the equation is stiff, and a trajectory fit slow.
MOST_SUBSTEPS = 30
#: A back-test makes no more forecasts than this of each run.
MOST_RESTARTS = 20
#: A longer record is sampled, in stretches of about this length, before a model is chosen.
MOST_SAMPLES, STRETCH = 12_000, 2000
#: The forecasts that judge a model with memory, on each fold: their most ticks, how many they are
#: at most, and their ticks in all.
LONGEST_TRIAL, MOST_TRIALS, TRIAL_STEPS = 500, 96, 10_000
#: Its boundedness is checked for at most so many ticks beyond the data.
LONGEST_CHECK = 4000
#: Its most lags. No forecast that judges it is shown more.
LONGEST_MEMORY = 128
#: The most features of its regression. In a fit to many steps: the most weights, and the most
#: weights times states.
MOST_FEATURES, MOST_WEIGHTS, MOST_SLOPES = 1000, 150, 4000
#: With more values in a sample, a short record has no two stretches near enough for kernels.
KERNEL_COLUMNS = 4
#: With more, one small layer is too little for a network to be worth training unasked.
NETWORK_COLUMNS = 4
#: Ensembles are scored for so many recipes with memory.
NOISY_RECIPES = 3
#: A record with no more values than this knows its own variance only to a fifth or so.
_SHORT = 400
#: A climate is read from so many runs, of at most so many ticks.
LONG_RUNS, LONG_RUN = 8, 4000
#: The decoder's modes: enough for several harmonics of each resolved one, within this many bytes.
_FURTHER_MODES, _FURTHER_BYTES = 40, 2**29


def further_modes(unknowns: int) -> int:
    return int(np.clip(_FURTHER_BYTES // (16 * unknowns), 8, _FURTHER_MODES))


def affords_cubic(problem: ReducedProblem) -> bool:
    """Racing it costs r^4 for each snapshot. `CUBIC_R` is for up to a thousand of those."""
    return problem.r**4 * max(len(problem.times), 1000) <= CUBIC_R**4 * 1000


def stable_step(problem: ReducedProblem, stepper: AbstractSolver) -> float:
    """The snapshot spacing, or less if that is too long to be stable and accurate."""
    longest = max(np.diff(run.times).max() for run in problem.runs)
    rates = np.vstack([run.rates for run in problem.runs])
    a = problem.coefficients
    # A quarter of a radian each step, for the data's own pace and a method of fourth order.
    size = max(np.linalg.norm(a - a.mean(axis=0)), np.linalg.norm(a) / 10)
    demand = 4 * (pace(problem) if problem.learned else float(np.linalg.norm(rates) / size))
    if not is_implicit(stepper):
        demand = max(demand, stiffness(problem)) * (1 if order_of(stepper) >= HIGH_ORDER else 4)
    return float(longest / max(1, np.ceil(longest * demand)))


def count_multiplications(r: int, steps: float, scheme: Scheme) -> float:
    return steps * (r + 4) ** 3 * (5 if scheme.implicit else 1)


def default_budget(problem: ReducedProblem, steps: int, scheme: Scheme) -> int:
    """Three-scale candidates, for about the same arithmetic whatever the size of the problem."""
    affordable = min(5e10 / count_multiplications(problem.r, steps, scheme), 20_000)
    return max(60, _worth_trying(problem, affordable))


def coupled_budget(problem: ReducedProblem) -> int:
    """Each coupled candidate also needs a Cholesky factorisation of size r^3 / 6."""
    unknowns = math.comb(problem.r + 2, 3)
    return max(12, _worth_trying(problem, min(2e7 / (unknowns + 200) ** 2, 200)))


def _worth_trying(problem: ReducedProblem, affordable: float) -> int:
    """With no equation there is no closure whose scales differ, so three scales get a tenth."""
    return int(affordable) // (10 if problem.learned else 1)


def count_moved_starts(r: int, steps: float, scheme: Scheme, runs: int) -> float:
    """For each run, when boundedness is checked: 10 to 100, for a twentieth of a second in all."""
    return float(np.clip(6e8 / count_multiplications(r, steps, scheme), 10, max(100 / runs, 10)))


def count_trial_members(problem: ReducedProblem) -> int:
    """From each start, when ensembles are scored.

    With one coefficient and 8 members, other random numbers move a score by about 6 %, which is
    as much as recipes differ. Further coefficients average that out, as further members do.
    The luck of a short record is greater than that in any case.
    """
    return 8 if is_short(problem) else 8 * int(np.clip(8 // problem.r, 1, 4))


def is_short(problem: ReducedProblem) -> bool:
    """Whether it has too few values for its folds to tell one good ensemble from another."""
    return len(problem.times) * problem.r <= _SHORT


def ensemble_size(r: int) -> int:
    """Three changed members for each of a calibration's 2 r unknowns, and a quarter unchanged."""
    return max(8 * r, 192)


def can_calibrate(problem: ReducedProblem, scheme: Scheme) -> bool:
    """Whether a round of it costs no more than about twice the three-scale search."""
    steps = sum(np.ptp(run.times) for run in problem.runs) / scheme.max_step
    return bool(ensemble_size(problem.r) * count_multiplications(problem.r, steps, scheme) < 1.2e11)
