"""Back-tests of a refinement. Its own validation cannot tell what it does to a forecast."""

from collections.abc import Callable

import numpy as np

from ddvms_jax.progress import counted
from ddvms_jax.recipes.closures.choices import family_of
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.options import Options
from ddvms_jax.search.origins import restarts_of
from ddvms_jax.selection.decision import choose
from ddvms_jax.solve.rule import Errors

Refiner = Callable[[FittedModel, ReducedProblem], FittedModel]

#: Each fold costs a whole training, and two are the fewest that give a standard error.
_FOLDS = 2


def errors_before_and_after(rom: FittedModel, problem: ReducedProblem, refiner: Refiner) -> Errors:
    """On each fold, the model's closure is fitted again, and then refined in the same way."""
    errors = []
    for fold in counted("Back-tests", held_back_folds(problem)[:_FOLDS]):
        seen = fold.seen(problem)
        early = _refitted(rom, seen)
        errors.append([_error(x, problem, fold) for x in (early, refiner(early, seen))])
    return np.reshape(errors, (-1, 2)).T


def _refitted(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    chosen = rom.selection
    options = Options(
        families=family_of(chosen.large),
        small_families=family_of(chosen.small),
        closure="none" if chosen.large is None else "2s" if chosen.r1 is None else "3s",
        r1=chosen.r1,
        stepper=rom.scheme.stepper,
        max_step=rom.max_step,
        horizon=max(run.times[-1] for run in problem.runs),
        bounded=False,
    )
    return choose([problem], options).fitted()


def _error(rom: FittedModel, problem: ReducedProblem, fold: Fold) -> float:
    test = BackTest.of(
        problem, fold, lambda _, values: rom.simulator(values), restarts_of(problem, fold)
    )
    return test.followed().error()
