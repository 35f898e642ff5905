"""A fitted model after it has been changed, with a note of what was done."""

from dataclasses import replace
from typing import NamedTuple

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.recipes.closures.recipes import smoothing_of
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.selection.decision import refit_noise


class Changed(NamedTuple):
    """`ratio` is what the change did to the RMS error of some forecasts."""

    rom: FittedModel
    ratio: float = 1.0


def add_note(rom: FittedModel, note: str) -> FittedModel:
    return replace(rom, selection=rom.selection.noting(note))


def leave_unchanged(rom: FittedModel, reason: str) -> FittedModel:
    return add_note(rom, f"{reason}, so nothing was changed.")


def with_model(rom: FittedModel, model: Model) -> Equation:
    """The model's equation with other terms."""
    assert isinstance(rom.dynamics, Equation)
    return replace(rom.dynamics, model=model)


def change_dynamics(
    rom: FittedModel, dynamics: Simulator, problem: ReducedProblem, smoothing: float | None = None
) -> FittedModel:
    """Also find again what depends on them: the smoothing, where the runs end, and the noise."""
    if isinstance(dynamics, Equation) and isinstance(model := dynamics.model, Model):
        smoothing = smoothing or smoothing_of(model, problem, rom.scheme)
        dynamics = replace(dynamics, smoothing=smoothing)
    changed = replace(rom, dynamics=dynamics).ending(problem.runs)
    return refit_noise(changed, problem).with_trust(rom.trust)
