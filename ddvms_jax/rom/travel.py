"""A model that was fitted in moving frames, made into one whose coefficients hold the positions."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ddvms_jax.dynamics.travelling import Travelling
from ddvms_jax.reduction.moving.guess import fit_guess
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Training

Model = TypeVar("Model", bound=FittedModel)


def set_in_motion(rom: Model, problem: ReducedProblem) -> Model:
    """`problem` is all the data that it was fitted to."""
    travel = problem.travel
    assert travel is not None
    assert rom.range is not None
    dynamics, count = rom.dynamics, travel.count
    if travel.span is not None:
        parts = travel.usual, travel.periods, fit_guess(problem), travel.span, spacing(problem)
        dynamics = Travelling(dynamics, *parts, (problem.needs.inputs, problem.needs.parameters))
    placed = replace(problem, wide_runs=tuple(run.placed() for run in problem.wide_runs))
    box = rom.range.coefficients.copy()
    box[:, :count] = [[-np.inf], [np.inf]]
    moved = replace(
        rom,
        coordinates=travel.coordinates.truncate(problem.r),
        dynamics=dynamics,
        training=Training.of(placed),
        range=replace(rom.range, coefficients=box, moments=Range.find_moments(placed)),
    )
    return moved.ending(placed.runs)
