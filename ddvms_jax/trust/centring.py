"""Whether to subtract the mean, when r is given: by the held-back error of the full state."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.pace import ROUND_OFF
from ddvms_jax.selection.backtest import BackTest, Origin, restarts_of
from ddvms_jax.selection.folds import held_back_folds
from ddvms_jax.selection.rule import rule
from ddvms_jax.selection.select import Chosen
from ddvms_jax.trust.attempts import state_attempts


def choose_centring(each: Sequence[Chosen]) -> int:
    """By the rule, on the same forecasts. The first counts as the simplest."""
    if len(each) == 1:
        return 0
    soundness = [(bool(x.winner.errors), x.winner.candidate.follows_growth()) for x in each]
    if len(set(soundness)) > 1:
        return soundness.index(max(soundness))
    # Only the centred data shows how much each variable varies, and how far it can be followed.
    centred = max((x.winner.problem for x in each), key=lambda x: np.abs(x.basis.mean).max())
    norms, runs, mean = Norms.of(centred), centred.wide_runs, np.zeros((1, centred.width))
    variances = np.vstack([norms.misses(run, mean) for run in runs]).mean(axis=0)
    varies = variances > ROUND_OFF**4 * norms.sizes(runs[0]).mean(axis=0)
    weights = np.divide(1, variances, out=0 * variances, where=varies)
    origins = {x: restarts_of(centred, x) for x in held_back_folds(centred) or [EVERYTHING]}
    errors = [[_error(x, *pair, weights) for pair in origins.items()] for x in each]
    return rule(np.array(errors), range(len(each)), spread=1.0).chosen


def _error(chosen: Chosen, fold: Fold, origins: Sequence[Origin], weights: np.ndarray) -> float:
    """The root mean square over the variables, each relative to its variation."""
    problem = chosen.winner.problem
    test = BackTest.of(problem, fold, chosen.winner.candidate.dynamics, origins)
    norms, attempts = Norms.of(problem), state_attempts(chosen, test)
    squares = np.vstack([norms.misses(x.truth, x.forecast) for x in attempts]).mean(axis=0)
    return float(np.sqrt(np.mean(weights * squares)))
