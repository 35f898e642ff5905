"""Trials and boundedness checks, written out as one row for each time step.

Restarts, uneven grids, substeps and inputs are all data on a tape, so one kernel runs them all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import Run
from ddvms_jax.search.scores import Average, Trial


class Tape(NamedTuple):
    """If `restart`, set the state to `start`. Take a step. Then compare with `reference`."""

    dt: Float[AnyArray, " steps"]
    restart: Bool[AnyArray, " steps"]
    start: Float[AnyArray, "steps r"]
    reference: Float[AnyArray, "steps r"]
    squared_weight: Float[AnyArray, " steps"]
    absolute_weight: Float[AnyArray, " steps"]
    mean_weight: Float[AnyArray, " steps"]
    inputs: Float[AnyArray, "steps 3 inputs"] | None


@dataclass(frozen=True, eq=False)
class Stage:
    """A tape, with the known terms and the parameters of its run. See `Trial` for the next three.

    With `nudges`, a candidate runs once from each moved start, and its worst cost counts. `room`
    multiplies the limit on |a|.
    """

    tape: Tape
    model: Model
    parameters: Parameters
    fold: Fold = EVERYTHING
    average: Average | None = None
    origin: tuple[int, int] | None = None
    nudges: Float[np.ndarray, "starts r"] | None = None
    room: float = 1.0

    def __len__(self) -> int:
        return len(self.tape.dt)


def trial_stage(trial: Trial, model: Model, max_step: float) -> Stage:
    tapes = []
    count = sum(map(len, trial.segments))
    for run in trial.segments:
        tape, rows = blank_tape(run, run.times, run.coefficients[0] + trial.nudge, max_step)
        tape.reference[rows] = run.coefficients[1:]
        if trial.average is not None:
            tape.mean_weight[rows] = 1 / count
        else:
            (tape.squared_weight if trial.squared else tape.absolute_weight)[rows] = trial.weight
        tapes.append(tape)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *tapes)
    parameters = trial.segments[0].parameters
    return Stage(joined, model, parameters, trial.fold, trial.average, trial.origin)


def blank_tape(
    run: Run, times: np.ndarray, start: np.ndarray, max_step: float
) -> tuple[Tape, np.ndarray]:
    """A tape that only integrates, and the rows at which it reaches `times[1:]`."""
    steps = stepping.subdivide(times, max_step, len(start))
    count, inputs = len(steps.lengths), None
    if run.inputs is not None:
        inputs = played_back(run, steps.sample_times())
    starts = np.zeros((count, len(start)))
    starts[0] = start
    squared, absolute, mean = np.zeros((3, count))
    restart = np.arange(count) == 0
    reference = np.zeros_like(starts)
    tape = Tape(steps.lengths, restart, starts, reference, squared, absolute, mean, inputs)
    return tape, np.asarray(steps.reached[1:] - 1)


def played_back(run: Run, times: AnyArray) -> Float[np.ndarray, "*times inputs"]:
    """Beyond the data the inputs are unknown, so the recorded ones are played back and forth."""
    if run.inputs is None:
        return np.empty((*times.shape, 0))
    first, window = run.times[0], run.times[-1] - run.times[0]
    folded = first + window - np.abs((times - first) % (2 * window) - window)
    return np.asarray(stepping.spline(run.times, run.inputs)(folded))
