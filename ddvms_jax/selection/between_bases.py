"""The best of decisions in different bases, by the held-back error of the full state.

They differ in whether the mean was subtracted, or in how many modes there are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.pace import ROUND_OFF
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.constants import BEATS, VISIBLE
from ddvms_jax.search.folds import default_folds, is_forecast
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.origins import Origin, restarts_of
from ddvms_jax.selection.decision import Decision
from ddvms_jax.solve.rule import rule


def choose_basis(each: Sequence[Decision]) -> int:
    """By the rule, on the same forecasts. The first is the default, and stays unless beaten."""
    if len(each) == 1:
        return 0
    # Being acceptable, and then following any growth, come before any error.
    soundness = [(bool(x.winner.bounded), follows_growth(x.candidate)) for x in each]
    if len(set(soundness)) > 1:
        return soundness.index(max(soundness))
    errors = measure_in_full(each)
    errors[0] *= BEATS  # The default's head start.
    return rule(errors, (0, 1), spread=1.0).chosen


def measure_in_full(each: Sequence[Decision]) -> Float[np.ndarray, "decisions folds"]:
    """The error of the full state, without the noise, and relative to its size."""
    # Only the centred data shows how much each variable varies, and how far it can be followed.
    centred = max((x.problem for x in each), key=lambda x: np.abs(x.basis.mean).max())
    norms, runs, mean = Norms.of(centred), centred.wide_runs, np.zeros((1, centred.width))
    variances = np.vstack([norms.misses(run, mean) for run in runs]).mean(axis=0)
    # A variable that is constant but for round-off has no say.
    varies = variances > ROUND_OFF**4 * norms.sizes(runs[0]).mean(axis=0)
    weights = np.divide(1, variances, out=0 * variances, where=varies)
    folds = default_folds(centred, is_forecast(centred, each[0].options.horizon))
    folds = [fold for fold in folds if fold != EVERYTHING] or folds
    origins = {fold: restarts_of(centred, fold) for fold in folds}
    squares = np.array([[_measure_misses(x, *pair) for pair in origins.items()] for x in each])
    # Noise is in both errors alike, and would hide how far apart they are.
    noise = np.mean([norms.noise(run) for run in runs], axis=0) * centred.noise.any()
    noise = np.minimum(noise, squares.min(axis=0))
    return np.sqrt(np.mean(weights * np.maximum(squares - noise, VISIBLE**2 * noise), axis=2))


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
