"""The times at which a trajectory fit has hidden states, and the steps between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.arrays import AnyArray, Batch
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.reduction.pace import pace, spacing, stiffness
from ddvms_jax.reduction.problem import ReducedProblem, Run

#: Finely sampled data is thinned towards this many knots, which cost alike but add less and less.
_ENOUGH_KNOTS = 150
#: In radians. Up to this turn between knots, a local cubic follows the data's second harmonic.
_WIDEST_TURN = 0.5
#: In radians. Up to this turn in a step, RK4 is exact enough for clean data, and for noisy data.
_EXACT_TURN, _NOISY_TURN = 0.1, 0.25
_STRETCH = 50


class Knots(NamedTuple):
    """All runs in one sequence. `live` is 0 for an interval that joins two runs or stretches.

    Each interval is cut into the same number of steps, some of which may have length zero. `drive`
    is at the start, the middle and the end of each. `ends` are each run's first and last knot.
    """

    observed: Batch
    rates: Batch
    live: Float[AnyArray, " intervals"]
    lengths: Float[AnyArray, "steps intervals"]
    drive: Drive
    ends: Int[np.ndarray, "runs 2"]

    def at(self, step: int, sample: int) -> Drive:
        """The drive in each interval."""
        return Drive(*(None if rows is None else rows[step, sample] for rows in self.drive))


def make_knots(problem: ReducedProblem, max_step: float, most: int) -> Knots:
    """Beyond `most` knots, each run gives evenly spread stretches, its two ends included."""
    total, turning = len(problem.times), pace(problem)
    stride = int(
        np.clip(_WIDEST_TURN / (turning * spacing(problem)), 1, max(total // _ENOUGH_KNOTS, 1))
    )
    if problem.needs.inputs:
        # Inputs keep quick modes alive, which only close knots can follow.
        stride = 1
    else:
        turn = _NOISY_TURN if problem.noise.any() else _EXACT_TURN
        max_step = max(max_step, min(turn / turning, 2 / stiffness(problem)))
        if problem.learned and problem.noise.any():
            # What looks quick in the weakest modes is noise, which the fit smooths away.
            max_step = max(max_step, min(turn / turning, stride * spacing(problem)))
    share, ends = min(1, most * stride / total), []
    stretches: list[tuple[Run, np.ndarray]] = []
    for run in problem.runs:
        rows = np.linspace(0, len(run) - 1, -(-(len(run) - 1) // stride) + 1).round().astype(int)
        first = sum(len(rows) for _, rows in stretches)
        stretches += [(run, part) for part in _stretches(rows, share)]
        ends.append((first, sum(len(rows) for _, rows in stretches) - 1))
    reach = stride if problem.noise.any() else 0
    observed = np.vstack([_smoothed(run, rows, reach) for run, rows in stretches])
    rates = np.vstack([run.rates[rows] for run, rows in stretches])
    times = np.concatenate([run.times[rows] for run, rows in stretches])
    live = np.concatenate([np.arange(len(rows)) > 0 for _, rows in stretches])[1:] * 1.0
    intervals = np.diff(times) * live
    counts = np.maximum(np.ceil(intervals / max_step - stepping.ROUNDING), 1)
    lengths = (np.arange(counts.max())[:, None] < counts) * intervals / counts
    starts = times[:-1] + np.cumsum(lengths, axis=0) - lengths
    samples = starts[:, None] + lengths[:, None] * np.array([[0.0], [0.5], [1.0]])
    return Knots(observed, rates, live, lengths, _drive(stretches, samples), np.array(ends))


def _stretches(rows: np.ndarray, share: float) -> list[np.ndarray]:
    wanted = max(int(share * len(rows)), 4)
    if wanted >= len(rows):
        return [rows]
    count = max(2, wanted // _STRETCH)
    firsts = np.linspace(0, len(rows) - wanted // count, count).astype(int)
    return [rows[first : first + wanted // count] for first in firsts]


def _smoothed(run: Run, rows: np.ndarray, reach: int) -> Batch:
    """A cubic through the snapshots within `reach`, so that thinning wastes none of them."""
    width = min(2 * reach + 1, len(run))
    if width <= 4:
        return run.coefficients[rows]
    stencil = np.clip(rows - reach, 0, len(run) - width)[:, None] + np.arange(width)
    offsets = run.times[stencil] - run.times[rows, None]
    powers = (offsets / np.ptp(offsets, axis=1, keepdims=True))[..., None] ** np.arange(4)
    return np.einsum("kw,kwr->kr", np.linalg.pinv(powers)[:, 0], run.coefficients[stencil])


def _drive(stretches: list[tuple[Run, np.ndarray]], samples: np.ndarray) -> Drive:
    edges = np.cumsum([len(rows) for _, rows in stretches])[:-1]
    inputs, parameters = [], []
    for (run, _), times in zip(stretches, np.split(samples, edges, axis=2), strict=True):
        if run.inputs is not None:
            inputs.append(stepping.spline(run.times, run.inputs)(times))
        if run.parameters is not None:
            parameters.append(np.broadcast_to(run.parameters, (*times.shape, len(run.parameters))))
    return Drive(*(np.concatenate(part, axis=2) if part else None for part in (inputs, parameters)))
