"""The best of decisions in different bases, by the held-back error of the full state.

They differ in whether the mean was subtracted, in how many modes there are, or in how they move.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.pace import ROUND_OFF
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.constants import BEATS, ORIGINS, RANKS, VISIBLE
from ddvms_jax.search.folds import default_folds, held_back_folds, is_forecast
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.origins import Origin, restarts_of
from ddvms_jax.selection.decision import Decision
from ddvms_jax.solve.rule import NEGLIGIBLE, rule


def choose_basis(each: Sequence[Decision], folds: Sequence[Fold] = ()) -> int:
    """By the rule, on the same forecasts. The first is the default, and stays unless beaten."""
    if len(each) == 1:
        return 0
    # Being acceptable, and then following any growth, come before any error.
    soundness = [(bool(x.winner.bounded), follows_growth(x.candidate)) for x in each]
    sound = [index for index, x in enumerate(soundness) if x == max(soundness)]
    if len(sound) == 1:
        return sound[0]
    errors = measure_in_full([each[index] for index in sound], folds)
    errors[0] *= BEATS  # The default's head start.
    return sound[rule(errors, range(len(sound)), spread=1.0).chosen]


def measure_in_full(
    each: Sequence[Decision], folds: Sequence[Fold] = ()
) -> Float[np.ndarray, "decisions folds"]:
    """The error of the full state, without the noise, and relative to its size."""
    # Only the centred data shows how much each variable varies, and how far it can be followed.
    # Moving frames show both better still.
    problems = (x.problem for x in each)
    centred = max(problems, key=lambda x: (x.travel is not None, np.abs(x.basis.mean).max()))
    norms, runs, weights = Norms.of(centred), centred.wide_runs, weigh_quantities(centred)
    folds = folds or default_folds(centred, is_forecast(centred, each[0].options.horizon))
    folds = [fold for fold in folds if fold != EVERYTHING] or folds
    origins = {fold: restarts_of(centred, fold) for fold in folds}
    squares = np.array([[_measure_misses(x, *pair) for pair in origins.items()] for x in each])
    # Noise is in both errors alike, and would hide how far apart they are.
    noise = np.mean([norms.noise(run) for run in runs], axis=0) * centred.is_noisy
    noise = np.minimum(noise, squares.min(axis=0))
    return np.sqrt(np.mean(weights * np.maximum(squares - noise, VISIBLE**2 * noise), axis=2))


def weigh_quantities(problem: ReducedProblem) -> Float[np.ndarray, " quantities"]:
    """One over the variance of each. One that is constant but for round-off has no say."""
    norms, runs = Norms.of(problem), problem.wide_runs
    variances = norms.variation(runs)
    varies = variances > ROUND_OFF**4 * norms.sizes(runs[0]).mean(axis=0)
    return np.divide(1, variances, out=0 * variances, where=varies)


def _measure_misses(decision: Decision, fold: Fold, origins: Sequence[Origin]) -> np.ndarray:
    """The mean squared miss of each variable."""
    problem = decision.problem
    test, norms = (
        BackTest.of(problem, fold, decision.candidate.fit(fold), origins),
        Norms.of(problem),
    )
    states = (fold.from_view(problem, decision.decoder.states(test, x)) for x in test.paths)
    truths = (path.truth(problem) for path in test.paths)
    return np.vstack(list(map(norms.misses, truths, states))).mean(axis=0)


def measure_floor(problem: ReducedProblem) -> float:
    """The error that the modes of a fold would leave, even with the right coefficients.

    It is relative to the variation, and without the noise. A decoder may add modes to the r.
    """
    fold = next(iter(held_back_folds(problem)), Fold(ORIGINS[0]))
    norms, most = Norms.of(problem), max(problem.r, RANKS[-1])
    shapes = slice(problem.travel.count if problem.travel else 0, None)
    seen = np.vstack([run.coefficients[:, shapes] for run in fold.seen_runs(problem)])
    mean, squares = seen.mean(axis=0), []
    _, values, modes = np.linalg.svd(seen - mean, full_matrices=False)
    modes = modes[values > NEGLIGIBLE * values.max(initial=0)][:most]
    for index, rows, _ in fold.held_back(problem):
        run = problem.wide_runs[index].rows(rows)
        best = run.coefficients.copy()
        best[:, shapes] = (best[:, shapes] - mean) @ modes.T @ modes + mean
        squares.append(norms.misses(run, best).mean(axis=0) - norms.noise(problem.wide_runs[index]))
    return float(np.sqrt(np.mean(weigh_quantities(problem) * np.mean(squares, axis=0).clip(0))))
