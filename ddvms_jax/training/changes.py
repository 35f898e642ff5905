"""A fitted model after calibration or training, with a note of what was done."""

from dataclasses import replace

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.recipes.closures.recipes import smoothing_of
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.selection.decision import refit_noise


def with_model(rom: FittedModel, model: Model, problem: ReducedProblem, note: str) -> FittedModel:
    smoothing, selection = smoothing_of(model, problem, rom.scheme), rom.selection.noting(note)
    changed = replace(rom, dynamics=Equation(model, rom.scheme, smoothing), selection=selection)
    return refit_noise(changed.ending(problem.runs), problem).with_trust(rom.trust)


def unchanged(rom: FittedModel, reason: str) -> FittedModel:
    return replace(rom, selection=rom.selection.noting(f"{reason}, so nothing was changed."))
