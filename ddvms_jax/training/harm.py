"""Whether a refinement would make a forecast worse. Its own validation cannot tell."""

from collections.abc import Callable

import numpy as np

from ddvms_jax.errors import DivergenceError
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.forecast import checked_path, drive_options
from ddvms_jax.rom.record import format_error
from ddvms_jax.selection import rule
from ddvms_jax.selection.readouts import mean_square
from ddvms_jax.selection.select import select_model
from ddvms_jax.training.choices import family_of

Refiner = Callable[[FittedModel, ReducedProblem], FittedModel]


def harm(
    given: FittedModel, refined: FittedModel, problem: ReducedProblem, refiner: Refiner
) -> str:
    """The evidence of harm, if there is any.

    The given model's closure is fitted again on early data, and refined there in the same way.
    """
    knowledge, chosen = Fold(1 - rule.HELD_BACK, own_basis=True), given.selection
    if min(len(run.head(knowledge.fraction)) for run in problem.runs) < rule.FEWEST_SNAPSHOTS:
        return ""
    known = fold.seen(problem)
    early = select_model(
        known,
        families=family_of(chosen.large),
        small_families=family_of(chosen.small),
        closure="none" if chosen.large is None else "2s" if chosen.r1 is None else "3s",
        r1=chosen.r1,
        stepper=given.stepper,
        max_step=given.max_step,
        horizon=max(run.times[-1] for run in problem.runs),
        bounded=False,
    )
    before, after = (_tail_error(rom, knowledge, problem) for rom in (early, refiner(early, known)))
    if after > before:
        return f"made a back-test worse, from {format_error(before)} to {format_error(after)}"
    moved, stretch = _departure(given, refined, problem)
    # If the given forecast is within e of the truth, one that is 2 e from it is further off.
    if moved > 2 * before * stretch:
        return (
            f"moved the forecast by {format_error(moved)}, where a back-test finds an error of "
            f"{format_error(before)}"
        )
    return ""


def _path(rom: FittedModel, start: np.ndarray, run: Run) -> np.ndarray:
    try:
        return checked_path(rom, start, run.times, **drive_options(rom, run))
    except DivergenceError:
        return np.full((len(run), rom.r), np.inf)


def _tail_error(rom: FittedModel, knowledge: Fold, problem: ReducedProblem) -> float:
    tails = [tail for tail, _ in knowledge.held_back(problem)]
    pairs = zip(rom.endings, tails, strict=True)
    misses = [_path(rom, end.coefficients, x) - x.coefficients[:, : rom.r] for end, x in pairs]
    return float(np.sqrt(mean_square(np.vstack(misses))))


def _departure(
    given: FittedModel, refined: FittedModel, problem: ReducedProblem
) -> tuple[float, float]:
    """How far apart the two forecasts are, and how many times as long as a back-test they are."""
    run = problem.runs[-1]
    ahead = max((given.selection.horizon or 0) - run.times[-1], given.training.spacing)
    # With inputs, the recorded ones are played again, as far as they go.
    span = min(ahead, np.ptp(run.times))
    again = run.rows(slice(max(int(np.searchsorted(run.times, run.times[0] + span)), 2)))
    paths = [_path(rom, run.coefficients[-1], again) for rom in (given, refined)]
    if not np.isfinite(paths[0]).all():
        return 0.0, 1.0
    return float(np.sqrt(mean_square(paths[1] - paths[0]))), max(
        1, span / (rule.HELD_BACK * np.ptp(run.times))
    )
