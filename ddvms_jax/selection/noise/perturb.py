"""A fitted model, with the perturbations of its ensembles."""

from dataclasses import replace

import numpy as np

from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.stochastic.ensemble import Ensemble
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.recipes.noise.perturb import perturbations_of
from ddvms_jax.recipes.noise.residuals import residuals_of
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.climate import Climate
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.correlation import is_mixing, is_steady
from ddvms_jax.selection.winner import Randomness


def perturbed(rom: FittedModel, problem: ReducedProblem, how: Randomness) -> FittedModel:
    """A model with memory keeps its own ticks."""
    clock = plain_clock(problem)
    if isinstance(rom.dynamics, Memory):
        clock = clock._replace(spacing=rom.dynamics.sampling.spacing, gap=rom.dynamics.sampling.gap)
    residuals = residuals_of(rom.simulator, problem, clock, how.sensors)
    own = perturbations_of(residuals, problem, clock.spacing, how.shape)
    steady = is_steady(problem) if own.noise.order else is_mixing(problem)
    own = replace(own, steady=steady, size=how.size, scored=how.scored, averaged=how.averaged)
    if how.corrected and own.steady and own.noise.order:
        plain = Ensemble(rom.simulator(problem.runs[-1].parameters), own)
        climate = Climate.of(problem, clock.spacing, clock.gap)
        own = min(plain, climate.corrected(plain), key=climate.distance_of).perturbations
    return replace(rom, perturbations=own)


def perturbed_again(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    """After a change to the model, which changes what it misses."""
    if (own := rom.perturbations) is None:
        return rom
    shape = Shape(own.noise.order, bool(np.any(own.noise.response[:-1])))
    corrected = bool(np.any(own.correction))
    return perturbed(
        rom,
        problem,
        Randomness(shape, own.size, corrected, own.scored, own.averaged, np.asarray(own.sensors)),
    )
