"""Trials and boundedness checks, written out as one row for each time step.

Restarts, uneven grids, substeps and inputs are all data on a tape, so one kernel runs them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.operators import AnyArray, Operators
from ddvms_jax.reduction.problem import EVERYTHING, Knowledge, ReducedProblem, Run
from ddvms_jax.selection.scores import Average, Trial

_NUDGE = 1e-3


class Tape(NamedTuple):
    """If `restart`, set the state to `start`. Take a step. Then compare with `reference`."""

    dt: Float[AnyArray, " steps"]
    restart: Bool[AnyArray, " steps"]
    start: Float[AnyArray, "steps r"]
    reference: Float[AnyArray, "steps r"]
    squared_weight: Float[AnyArray, " steps"]
    absolute_weight: Float[AnyArray, " steps"]
    mean_weight: Float[AnyArray, " steps"]
    forcing: Float[AnyArray, "steps 3 r"] | None


@dataclass(frozen=True, eq=False)
class Stage:
    """A tape, the Galerkin operators of its run, and how to turn its mean error into a cost."""

    tape: Tape
    galerkin: Operators
    knowledge: Knowledge = EVERYTHING
    average: Average | None = None

    def __len__(self) -> int:
        return len(self.tape.dt)


def trial_stage(trial: Trial, model: Model, max_step: float) -> Stage:
    tapes = []
    count = sum(map(len, trial.segments))
    for run in trial.segments:
        tape, rows = _blank(run, run.times, run.coefficients[0] + trial.nudge, model, max_step)
        tape.reference[rows] = run.coefficients[1:]
        if trial.average is not None:
            tape.mean_weight[rows] = 1 / count
        else:
            (tape.squared_weight if trial.squared else tape.absolute_weight)[rows] = trial.weight
        tapes.append(tape)
    root = np.sqrt(trial.weight)
    average = trial.average and (root * trial.average[0], root * trial.average[1])
    galerkin = model.operators(trial.segments[0].parameters)
    return Stage(_joined(tapes), galerkin, trial.knowledge, average)


def boundedness_stages(
    problem: ReducedProblem, horizons: Sequence[float], max_step: float
) -> list[Stage]:
    """Run to the horizon from the last snapshot and the first, as they are and perturbed."""
    random, stages = np.random.default_rng(0), []
    size = _NUDGE * problem.coefficients.std(axis=0)
    for run, horizon in zip(problem.runs, horizons, strict=True):
        tapes = []
        for nudge in (0.0, size * random.standard_normal(problem.r)):
            for index in (len(run) - 1, 0):
                times = run.times[index:][run.times[index:] < horizon - 1e-6 * max_step]
                if len(times):
                    start = run.coefficients[index] + nudge
                    span = np.append(times, horizon)
                    tapes.append(_blank(run, span, start, problem.galerkin, max_step)[0])
        stages.append(Stage(_joined(tapes), problem.galerkin.operators(run.parameters)))
    return stages


def _blank(
    run: Run, times: np.ndarray, start: np.ndarray, model: Model, max_step: float
) -> tuple[Tape, np.ndarray]:
    """A tape that only integrates, and the rows at which it reaches `times[1:]`."""
    steps = stepping.subdivide(times, max_step, model.r)
    count, forcing = len(steps.lengths), None
    if run.inputs is not None:
        # Beyond the data the inputs are unknown, so the recorded ones are played back and forth.
        first, window = run.times[0], run.times[-1] - run.times[0]
        folded = first + window - np.abs((steps.sample_times() - first) % (2 * window) - window)
        inputs = np.asarray(stepping.spline(run.times, run.inputs)(folded))
        forcing = inputs @ np.asarray(model.input_matrix).T
    starts = np.zeros((count, model.r))
    starts[0] = start
    squared, absolute, mean = np.zeros((3, count))
    restart = np.arange(count) == 0
    reference = np.zeros_like(starts)
    tape = Tape(steps.lengths, restart, starts, reference, squared, absolute, mean, forcing)
    return tape, np.asarray(steps.reached[1:] - 1)


def _joined(tapes: list[Tape]) -> Tape:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *tapes)
