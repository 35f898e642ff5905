"""One training: hold some data back, lower the loss on the rest, and keep what gains on both."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optax

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import format_error
from ddvms_jax.search.boundedness import stays_bounded
from ddvms_jax.search.constants import ROOM
from ddvms_jax.solve.rule import typical
from ddvms_jax.training import parametrise
from ddvms_jax.training.changes import Changed, change_dynamics, leave_unchanged
from ddvms_jax.training.objective import Loss, WindowLoss, square_error
from ddvms_jax.training.optimise import minimise
from ddvms_jax.training.parametrise import Trainable
from ddvms_jax.training.targets import Part, Validation, can_split, make_targets, split, whole_part

_TRAINED = {
    "closure": "the closure's weights",
    "ridge": "ridge weights",
    "neural": "a neural closure",
    "neural-bounded": "an energy-bounded neural closure",
    "module": "your closure",
    "map": "the map's weights",
}
#: A module is rescaled only if that at least halves the held-back loss.
_RESCALING_GAIN = np.log(2)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `refine`. `method` is also "module" for a user's closure, and "map" for a memory."""

    method: str
    module: Any
    loss: Loss | None
    optimizer: optax.GradientTransformation
    steps: int
    patience: int
    validation: Validation
    held_back: float
    segment: float
    scales: int
    width: int
    depth: int


def train(rom: FittedModel, problem: ReducedProblem, settings: Settings) -> Changed:
    """The best iterate that is bounded, gains on the held-back data and loses none on the rest."""
    runs = [run for run in problem.runs if can_split(run, settings.held_back)]
    parts = [split(run, settings.validation, settings.held_back) for run in runs]
    training, held_back = (_make_objective(rom, [x[k] for x in parts], settings) for k in (0, 1))
    fitted, before = (x.value(x.given.losses) for x in (training, held_back))
    what = f"Training {_TRAINED[settings.method]}"
    where = f"the held-back {settings.held_back:.0%} ({settings.validation})"
    accepted = (
        (step, dynamics)
        for step, dynamics in _find_candidates(rom, problem, settings, training, held_back)
        if held_back.score(dynamics) < before and training.score(dynamics) <= fitted
        if stays_bounded(replace(rom, dynamics=dynamics), problem)
    )
    step, dynamics = next(accepted, (0, None))
    if dynamics is None:
        reason = f"{what} gave no bounded model that is better on {where}"
        return Changed(leave_unchanged(rom, reason))

    def report(dynamics: Simulator) -> float:
        losses, _, errors = held_back.measure(dynamics)
        return float(np.mean(losses) if settings.loss else typical(np.asarray(errors)))

    measure, galerkin = "loss" if settings.loss else "RMS error", rom.selection.galerkin_error
    selection = replace(
        rom.selection,
        score=f"{measure} on {where}",
        error=report(dynamics),
        galerkin_error=galerkin and report(Equation(rom.model.unclosed(), rom.scheme)),
        acceptable=True,
    )
    gain = f"from {format_error(report(rom.dynamics))} to {format_error(selection.error)}"
    selection = selection.noting(f"{what} for {step} steps took the {measure} {gain} on {where}.")
    changed = change_dynamics(replace(rom, selection=selection), dynamics, problem)
    return Changed(changed, held_back.error_ratio(dynamics))


def _make_objective(rom: FittedModel, parts: list[Part], settings: Settings) -> WindowLoss:
    """A blow-up has no useful gradient, so windows are cut until the given model survives them."""
    longest, loss = settings.segment, settings.loss or square_error
    while True:
        objective = WindowLoss.of(rom.dynamics, make_targets(rom.dynamics, parts, longest), loss)
        longest = min(longest, max(part.duration for part in parts)) / 4
        peak = max(np.linalg.norm(part.run.coefficients, axis=1).max() for part in parts)
        if objective.given.errors.max() <= ROOM * peak or longest < rom.training.spacing:
            return objective


def _find_candidates(
    rom: FittedModel,
    problem: ReducedProblem,
    settings: Settings,
    training: WindowLoss,
    held_back: WindowLoss,
) -> Iterator[tuple[int, Simulator]]:
    """Trained dynamics with their number of steps, the most promising first."""
    tuned = applied = _make_trainables(rom, problem, settings, training)
    if (settings.method, settings.validation) == ("ridge", "tail"):
        # A fit that has seen the tail always asks for less ridge. So the weights are tuned on
        # a fit without it, and only then applied to all the data.
        early = Fold(1 - settings.held_back).seen(problem)
        tuned = _make_trainables(rom, early, settings, training)
        training = _make_objective(rom, list(map(whole_part, problem.runs)), settings)
    loop = training, held_back, settings.optimizer, settings.steps, settings.patience
    records = [
        (score + index * _RESCALING_GAIN, step, index, weights)
        for index, trainable in enumerate(tuned)
        for score, step, weights in minimise(trainable, *loop)
        if step or settings.method == "module"  # any other starts as the given model
    ]
    return ((step, applied[index](weights)) for _, step, index, weights in sorted(records))


def _make_trainables(
    rom: FittedModel, problem: ReducedProblem, settings: Settings, training: WindowLoss
) -> list[Trainable]:
    match settings.method:
        case "closure":
            error = min(float(training.given.errors[0]), rom.training.largest_norm)
            span = float(training.groups[0].batch.lengths.sum(axis=1).max())
            return [parametrise.closure_weights(rom, problem, error / span)]
        case "ridge":
            return [parametrise.ridge_weights(rom, problem, settings.scales)]
        case "module":
            return parametrise.module_weights(rom, problem, settings.module, training)
        case "map":
            return [parametrise.map_weights(rom.dynamics)]
    shape = {"width": settings.width, "depth": settings.depth}
    bounded = settings.method == "neural-bounded"
    return [parametrise.network_weights(rom, problem, bounded=bounded, **shape)]
