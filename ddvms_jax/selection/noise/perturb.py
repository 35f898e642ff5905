"""A fitted model, with the perturbations of its ensembles."""

from dataclasses import replace

from ddvms_jax.closure.noise.perturb import perturbations_of
from ddvms_jax.closure.noise.residuals import residuals_of
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.selection.correlation import is_mixing
from ddvms_jax.selection.memory.clock import plain_clock
from ddvms_jax.selection.winner import Randomness


def perturbed(rom: FittedModel, problem: ReducedProblem, how: Randomness) -> FittedModel:
    """A model with memory keeps its own ticks."""
    clock = plain_clock(problem)
    if rom.memory is not None:
        clock = clock._replace(spacing=rom.memory.sampling.spacing, gap=rom.memory.sampling.gap)
    residuals = residuals_of(rom.dynamics, problem, clock)
    own = perturbations_of(residuals, problem, clock.spacing, how.order)
    own = replace(
        own, steady=is_mixing(problem), size=how.size, scored=how.scored, averaged=how.averaged
    )
    return replace(rom, perturbations=own)


def perturbed_again(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    """After a change to the model, which changes what it misses."""
    if (own := rom.perturbations) is None:
        return rom
    order = own.noise.order * own.is_noisy
    return perturbed(rom, problem, Randomness(order, own.size, own.scored, own.averaged))
