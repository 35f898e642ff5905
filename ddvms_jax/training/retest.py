"""Back-tests of a training. Its held-back data cannot tell what it does to a forecast."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ddvms_jax.progress import counted
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import format_error
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.origins import restarts_of
from ddvms_jax.solve.rule import rule, typical
from ddvms_jax.training.changes import add_note, leave_unchanged
from ddvms_jax.training.objective import Loss
from ddvms_jax.training.refit import refit_problem
from ddvms_jax.training.train import Settings, train
from ddvms_jax.trust.revised import with_revised_trust

#: Each fold costs a whole training, and two are the fewest that give a standard error.
_FOLDS = 2


def retest(
    rom: FittedModel,
    refined: FittedModel,
    problem: ReducedProblem,
    settings: Settings,
    must_gain: bool,
) -> FittedModel:
    """On each fold the model is fitted again, and then trained as `refined` was."""
    rows = []
    for fold in counted("Back-tests", held_back_folds(problem)[:_FOLDS]):
        if settings.loss or settings.module is not None:  # these are written in the model's modes
            fold = replace(fold, new_basis=False)
        seen = fold.seen(problem)
        early = refit_problem(replace(rom, perturbations=None), seen)
        models = early, train(early, seen, settings).rom
        rows.append([_test(model, problem, fold, settings.loss) for model in models])
    if not rows:
        note = "There are too few snapshots to back-test that, so a forecast may be worse."
        return add_note(refined, note)
    errors, losses = np.transpose(rows)
    before, after = (" and ".join(map(format_error, row)) for row in losses)
    measure = "losses" if settings.loss else "errors"
    evidence = f"took the {measure} of back-tests from {before} to {after}"
    if settings.loss:  # the rule takes ratios, and a loss may be zero or negative
        gains = all(losses[1] < losses[0])
    else:
        gains = rule(errors, (0, 1), problem.spread).chosen == 1
    if must_gain and not gains:
        return leave_unchanged(rom, f"Training {evidence}. That is no clear gain")
    *earlier, last = refined.selection.notes
    notes = (*earlier, f"{last} The same training {evidence}.")
    refined = replace(refined, selection=replace(refined.selection, notes=notes))
    return with_revised_trust(refined, problem, float(typical(errors[1] / errors[0])))


def _test(
    rom: FittedModel, problem: ReducedProblem, fold: Fold, loss: Loss | None
) -> tuple[float, float]:
    """The RMS error of the fold's forecasts, and their loss."""
    test = BackTest.of(problem, fold, rom.dynamics, restarts_of(problem, fold)).followed()
    if loss is None:
        return test.error(), test.error()
    pairs = [(x.coefficients, x.truth(test.view).coefficients[:, : rom.r]) for x in test.paths]
    return test.error(), float(np.mean([loss(*map(jnp.asarray, pair)) for pair in pairs]))
