"""Which snapshots a trajectory fit works on, and in what steps it goes between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ddvms_jax.arrays import Batch
from ddvms_jax.dynamics.smoothing.knots import Knots, Stretch, make_knots
from ddvms_jax.dynamics.solvers import RK4
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.reduction.pace import pace, spacing, stiffness
from ddvms_jax.reduction.problem import ReducedProblem, Run

#: Finely sampled data is thinned towards this many knots, which cost alike but add less and less.
_ENOUGH_KNOTS = 150
#: In radians. Up to this turn between knots, a local cubic follows the data's second harmonic.
_WIDEST_TURN = 0.5
#: In radians. Up to this turn in a step, RK4 is exact enough for clean data, and for noisy data.
_EXACT_TURN, _NOISY_TURN = 0.1, 0.25
_STRETCH = 50


class Thinned(NamedTuple):
    """`ends` are each run's first and last knot."""

    knots: Knots
    rates: Batch
    ends: Int[np.ndarray, "runs 2"]


def stride(problem: ReducedProblem) -> int:
    """How many snapshots there are to a knot."""
    # Inputs keep quick modes alive, which only close knots can follow.
    most = 1 if problem.needs.inputs else max(len(problem.times) // _ENOUGH_KNOTS, 1)
    return int(np.clip(_WIDEST_TURN / (pace(problem) * spacing(problem)), 1, most))


def thin(problem: ReducedProblem, scheme: Scheme, most: int) -> Thinned:
    """Choose the knots. Beyond `most`, each run gives evenly spread stretches, ends included."""
    every = stride(problem)
    share, ends = min(1, most * every / len(problem.times)), []
    parts: list[tuple[Run, np.ndarray]] = []
    for run in problem.runs:
        rows = np.linspace(0, len(run) - 1, -(-(len(run) - 1) // every) + 1).round().astype(int)
        first = sum(len(rows) for _, rows in parts)
        parts += [(run, part) for part in _stretches(rows, share)]
        ends.append((first, sum(len(rows) for _, rows in parts) - 1))
    reach = every if problem.noise.any() else 0
    knots = make_knots(
        [Stretch(run.history, rows, run.parameters) for run, rows in parts],
        np.vstack([_smooth(run, rows, reach) for run, rows in parts]),
        _rk4_step(problem, scheme),
        None if isinstance(scheme.stepper, RK4) else scheme.max_step,
    )
    return Thinned(knots, np.vstack([run.rates[rows] for run, rows in parts]), np.array(ends))


def _rk4_step(problem: ReducedProblem, scheme: Scheme) -> float:
    """As long as leaves the fit the same, since each step costs alike."""
    stable = 2 / stiffness(problem)
    step = min(scheme.max_step, stable) if scheme.implicit else scheme.max_step
    if problem.needs.inputs:
        return step
    noisy = problem.noise.any()
    if problem.learned and noisy:
        # What looks quick in the weakest modes is noise, which the fit smooths away.
        stable = max(stable, stride(problem) * spacing(problem))
    return max(step, min((_NOISY_TURN if noisy else _EXACT_TURN) / pace(problem), stable))


def _stretches(rows: np.ndarray, share: float) -> list[np.ndarray]:
    wanted = max(int(share * len(rows)), 4)
    if wanted >= len(rows):
        return [rows]
    count = max(2, wanted // _STRETCH)
    firsts = np.linspace(0, len(rows) - wanted // count, count).astype(int)
    return [rows[first : first + wanted // count] for first in firsts]


def _smooth(run: Run, rows: np.ndarray, reach: int) -> Batch:
    """A cubic through the snapshots within `reach`, so that thinning wastes none of them."""
    width = min(2 * reach + 1, len(run))
    if width <= 4:
        return run.coefficients[rows]
    stencil = np.clip(rows - reach, 0, len(run) - width)[:, None] + np.arange(width)
    offsets = run.times[stencil] - run.times[rows, None]
    powers = (offsets / np.ptp(offsets, axis=1, keepdims=True))[..., None] ** np.arange(4)
    return np.einsum("kw,kwr->kr", np.linalg.pinv(powers)[:, 0], run.coefficients[stencil])
