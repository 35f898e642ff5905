"""The times at which states are estimated, and the steps between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, Batch
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.term import Drive, Parameters


class Stretch(NamedTuple):
    """Knots at these `rows` of a run."""

    run: History
    rows: Int[np.ndarray, " knots"]
    parameters: Parameters


class Grid(NamedTuple):
    """Each interval is cut into the same number of steps, some of which may have length zero.

    `drive` is at the start, the middle and the end of each.
    """

    lengths: Float[AnyArray, "steps intervals"]
    drive: Drive

    def at(self, step: int, sample: int) -> Drive:
        """The drive in each interval."""
        return Drive(*(None if rows is None else rows[step, sample] for rows in self.drive))


class Knots(NamedTuple):
    """All stretches in one sequence. `live` is 0 for an interval that joins two of them.

    RK4 crosses the intervals on `grid`. Any other stepper has a `stepper_grid` of its own.
    """

    observed: Batch
    live: Float[AnyArray, " intervals"]
    grid: Grid
    stepper_grid: Grid | None


def make_knots(
    stretches: Sequence[Stretch], observed: Batch, rk4_step: float, stepper_step: float | None
) -> Knots:
    times = np.concatenate([stretch.run.times[stretch.rows] for stretch in stretches])
    live = np.concatenate([np.arange(len(stretch.rows)) > 0 for stretch in stretches])[1:] * 1.0

    def grid(max_step: float) -> Grid:
        intervals = np.diff(times) * live
        counts = np.maximum(np.ceil(intervals / max_step - stepping.ROUNDING), 1)
        lengths = (np.arange(counts.max())[:, None] < counts) * intervals / counts
        starts = times[:-1] + np.cumsum(lengths, axis=0) - lengths
        samples = starts[:, None] + lengths[:, None] * np.array([[0.0], [0.5], [1.0]])
        return Grid(lengths, _drive(stretches, samples))

    return Knots(observed, live, grid(rk4_step), grid(stepper_step) if stepper_step else None)


def _drive(stretches: Sequence[Stretch], samples: np.ndarray) -> Drive:
    edges = np.cumsum([len(stretch.rows) for stretch in stretches])[:-1]
    inputs, parameters = [], []
    for (run, _, values), times in zip(stretches, np.split(samples, edges, axis=2), strict=True):
        if run.inputs is not None:
            inputs.append(stepping.spline(run.times, run.inputs)(times))
        if values is not None:
            parameters.append(np.broadcast_to(values, (*times.shape, len(values))))
    return Drive(*(np.concatenate(part, axis=2) if part else None for part in (inputs, parameters)))
