"""Train a model with memory on its own forecasts."""

from dataclasses import replace
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, on_host
from ddvms_jax.dynamics.driven import ParameterFactors
from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.rollout import march_batch
from ddvms_jax.dynamics.windows import Batch
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.memory.many_steps import horizons_within
from ddvms_jax.recipes.memory.observed import records_of
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import format_error
from ddvms_jax.search.options import as_checked
from ddvms_jax.selection.decision import refit_noise
from ddvms_jax.selection.memory.bounded import stays_bounded
from ddvms_jax.training.changes import unchanged
from ddvms_jax.training.optimise import Flat, Objective, train
from ddvms_jax.trust.revised import with_revised_trust

_MISSES, _FEWEST_FORECASTS = 3000, 4


class Stretches(NamedTuple):
    """In standard units: a history, and then what should follow it."""

    rows: Float[AnyArray, "batch ticks values"]
    parameters: Float[AnyArray, "batch parameters"] | None


@final
class MemoryObjective(Objective):
    """The parameters are changes to the map's own. Each horizon counts alike, by its `scales`."""

    memory: Memory
    equation: Model
    training: list[Stretches]
    validation: list[Stretches]
    scales: Float[AnyArray, " horizons"]

    def initial(self) -> Flat:
        return jnp.zeros(len(self.memory.map.free()))

    def trained(self, parameters: Flat) -> Memory:
        own = self.memory.map
        return replace(self.memory, map=own.with_free(own.free() + parameters))

    def residuals(self, parameters: Flat) -> Array:
        misses = (self.misses(parameters, own) for own in self.training)
        return jnp.concatenate([x / scale for x, scale in zip(misses, self.scales, strict=True)])

    def held_back_error(self, parameters: Flat) -> Array:
        sizes = [jnp.linalg.norm(self.misses(parameters, own)) for own in self.validation]
        return jnp.exp(jnp.log(jnp.array(sizes)).mean())

    def work(self) -> tuple[int, int]:
        r, length = self.memory.sampling.r, self.memory.length
        return sum(x.rows[:, length:, :r].size for x in self.training), r

    def misses(self, parameters: Flat, stretches: Stretches) -> Array:
        """Their squares add up to the mean square error."""
        sampling, length = self.memory.sampling, self.memory.length
        windows, later = stretches.rows[:, :length], stretches.rows[:, length:].swapaxes(0, 1)
        inputs = (stretches.rows[:, length:] * sampling.scale + sampling.centre)[
            :, :, None, sampling.r :
        ]
        lengths = np.full(inputs.shape[:2], sampling.spacing)
        batch = Batch(windows, stretches.parameters, lengths, inputs if inputs.size else None)
        misses = march_batch(self.trained(parameters), batch)[:, 1:].swapaxes(
            0, 1
        ) - sampling.coefficients(later)
        return jnp.ravel(misses) / np.sqrt(later[..., 0].size)


def with_trained_memory(
    rom: FittedModel,
    problem: ReducedProblem,
    loop: tuple[optax.GradientTransformation, int, int],
    validation: str,
    held_back: float,
) -> FittedModel:
    """Single snapshots cannot be kept from a history, so "interleaved" holds back the middle."""
    assert rom.memory is not None
    first = 1 - held_back if validation == "tail" else (1 - held_back) / 2
    fold, memory = Fold(first, min(first + held_back, 1)), rom.memory
    later = []
    for index, rows, _ in fold.held_back(problem):
        run = problem.wide_runs[index]
        since = np.searchsorted(run.times, run.times[rows.start] - memory.duration) - 1
        later.append(run.rows(slice(max(int(since), 0), rows.stop)))
    parts = (_stretches(memory, problem, runs) for runs in (fold.seen_runs(problem), tuple(later)))
    objective = MemoryObjective(memory, rom.model, next(parts), next(parts), np.empty(0))
    start = objective.initial()
    scales = [
        jnp.linalg.norm(eqx.filter_jit(objective.misses)(start, x)) for x in objective.training
    ]
    objective = replace(objective, scales=np.array(scales))
    error, what = eqx.filter_jit(objective.held_back_error), "Training the memory's weights"
    before, held = float(error(start)), f"the held-back {held_back:.0%} ({validation})"
    for step, parameters in train(objective, *loop):
        trained = on_host(objective.trained(parameters))
        if stays_bounded(trained, problem, as_checked(rom.selection)):
            after = float(error(parameters))
            note = (
                f"{what} for {step} steps took the error from {format_error(before)} to "
                f"{format_error(after)} on {held}."
            )
            selection = replace(rom.selection, score=f"RMS error on {held}", error=after)
            refined = replace(rom, dynamics=trained, selection=selection.noting(note))
            refined = refit_noise(refined, problem).with_trust(rom.trust)
            return with_revised_trust(refined, problem, after / before)
    return unchanged(rom, f"{what} gave no bounded model that is better on {held}")


def _stretches(memory: Memory, problem: ReducedProblem, runs: tuple[Run, ...]) -> list[Stretches]:
    """For each horizon."""
    count = memory.sampling.needs.parameters
    as_given = ParameterFactors((0.0,) * count, (1.0,) * count) if count else None
    sampling = replace(memory.sampling, substeps=0, factors=as_given)
    records = records_of(replace(problem, wide_runs=runs), sampling)
    if not records.count(memory.length + 2):
        raise InputError(
            f"The model looks back over {memory.length} samples, so these runs are too short to "
            "train it and hold some back. Give longer ones."
        )
    found = []
    for steps in horizons_within(records, memory.length):
        most = max(_MISSES // (steps * problem.r), _FEWEST_FORECASTS)
        rows, parameters = records.windows(memory.length + steps, most)
        found.append(Stretches(rows, parameters if count else None))
    return found
