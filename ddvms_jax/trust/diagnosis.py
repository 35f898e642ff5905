"""Why a forecast falls short, and the one change that is most likely to help."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.outliers import outliers
from ddvms_jax.reduction.pace import pace, spacing
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.search.constants import RANKS
from ddvms_jax.search.correlation import correlation
from ddvms_jax.trust.study_advice import advise_on_parameters

#: In radians from one snapshot to the next. Beyond it, the second harmonic is aliased.
_COARSE_TURN = np.pi / 2
#: In squared errors, so about three times the error. Data that repeats itself stays near 1.
_NEW_SHAPE = 10.0


class Freedom(NamedTuple):
    """What the fit was free to choose. It is no use to advise what it has already tried."""

    r: bool
    model: bool
    why_fixed: str = ""


def advice(
    problem: ReducedProblem, fold: Fold, largest: str, freedom: Freedom, formulas: Sequence[str]
) -> str:
    """`largest` is the largest part of the error on this fold."""
    if named := outliers(problem):
        return named[0]
    more_on_offer = (freedom.r and problem.r <= RANKS[-2]) or problem.travel is not None
    modes_help = largest == "modes" and not more_on_offer and _more_modes_help(problem, fold)
    if largest == "dynamics" and (about_parameters := advise_on_parameters(problem, formulas)):
        return about_parameters
    if fold.without and not modes_help:
        return "The runs lie too far apart: add runs between them, or give parameter_features."
    if _unrelated(problem):
        return "Snapshots are unrelated to each other: sample more finely, unless this is noise."
    if largest != "modes" and not freedom.model and _lacks_velocities(problem):
        return 'The state does not determine its own rate: add velocities, or try model="auto".'
    if largest == "noise":
        return "Noise is the limit: a longer run, or finer sampling, averages more of it out."
    if modes_help and freedom.r:
        return (
            f"Most of the error lies in further modes than a fit tries: give r above {problem.r}."
        )
    if modes_help:
        also = "" if freedom.model else ', or model="auto", which can decode them'
        return f"Most of the error lies in further modes: use more modes{also}."
    if largest == "modes":
        why = (
            freedom.why_fixed
            if freedom.model
            else 'If a feature moves, try model="auto" with no families=.'
        )
        shapes = "The data goes on to shapes that it had not shown enough of: use a longer run."
        return f"{shapes} {why}".rstrip()
    if pace(problem) * spacing(problem) > _COARSE_TURN:
        return "There are under four snapshots in a period: sample more finely."
    if correlation(problem).window < 10 * correlation(problem).time:
        return "The data is still changing, and shows too little of its course: use a longer run."
    if not freedom.r and _unresolved_share(problem) > 0.01:
        return "The resolved modes feel those that are left out: use more modes."
    if not freedom.model and not problem.learned:
        return 'The closure is the limit: use more modes, or model="auto", which can add memory.'
    if not freedom.model:
        return 'The dynamics may not be quadratic: try model="auto".'
    return "The dynamics are the limit: a longer run pins them down better."


def _unrelated(problem: ReducedProblem) -> bool:
    a = problem.longest.coefficients
    return _explained(a[:-1], a[1:]) < 0.2


def _lacks_velocities(problem: ReducedProblem) -> bool:
    """The state gives the acceleration, but not the rate."""
    run = problem.longest
    a = run.coefficients
    # Over about a third of the correlation time, so that neither noise nor aliasing rules.
    lag = int(
        np.clip(round(correlation(problem).time / spacing(problem) / 3), 1, (len(a) - 1) // 4)
    )
    before, now, after = a[: -2 * lag], a[lag:-lag], a[2 * lag :]
    return _explained(now, after - before) < 0.5 and _explained(now, after - 2 * now + before) > 0.8


def _explained(states: np.ndarray, values: np.ndarray) -> float:
    """The share of the variance that a linear map explains, less what it would of noise."""
    states, values = states - states.mean(axis=0), values - values.mean(axis=0)
    left = np.sum((values - states @ np.linalg.lstsq(states, values)[0]) ** 2)
    freedom = len(states) / max(len(states) - states.shape[1], 1)
    return float(1 - freedom * left / max(np.sum(values**2), 1e-300))


def _more_modes_help(problem: ReducedProblem, fold: Fold) -> bool:
    """Whether twice as many modes of the early data would halve what is missed of the later.

    Those modes lie among the ones of all the data, so they come upon a new shape too easily. It
    shows by being missed far more than anything in the early data.
    """
    norms, early = Norms.of(problem), fold.seen_runs(problem)
    later = [problem.wide_runs[run].rows(rows) for run, rows, _ in fold.held_back(problem)]
    centre, seen = fold.centre(problem), np.vstack([run.coefficients for run in early])
    modes = np.linalg.svd(seen - centre, full_matrices=False)[2]

    def missed(runs: Sequence[Run], count: int) -> float:
        total = 0.0
        for run in runs:
            guess = centre + (run.coefficients - centre) @ modes[:count].T @ modes[:count]
            total += np.sum(
                norms.misses(run, guess) - norms.roughness(run, guess) * problem.noise.any()
            )
        return total / sum(map(len, runs))

    now = missed(later, problem.r)
    return missed(later, 2 * problem.r) < now / 2 and now < _NEW_SHAPE * missed(early, problem.r)


def _unresolved_share(problem: ReducedProblem) -> float:
    wide = np.vstack([run.coefficients for run in problem.wide_runs]).var(axis=0)
    noise = problem.noise[-1] ** 2
    return float(np.maximum(wide[problem.r :] - 2 * noise, 0).sum() / wide.sum())
