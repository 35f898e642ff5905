"""Why a forecast falls short, and the one change that is most likely to help."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.pace import pace, spacing
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.selection.chaos import memory
from ddvms_jax.trust.backtest import BackTest

#: In radians from one snapshot to the next. Beyond it, the second harmonic is aliased.
_COARSE_TURN = np.pi / 2
#: In squared errors, so about three times the error. Data that repeats itself stays near 1.
_NEW_SHAPE = 10.0


def advice(test: BackTest, parts: Mapping[str, float], may_decode: bool) -> str:
    problem, largest = test.problem, max(parts, key=lambda name: parts[name])
    if test.fold.without and not (largest == "modes" and _more_modes_help(test)):
        return "The runs lie too far apart: add runs between them, or give parameter_features."
    if _unrelated(problem):
        return "Snapshots are unrelated to each other: sample more finely, unless this is noise."
    if largest != "modes" and _lacks_velocities(problem):
        return "The state does not determine its own rate: add velocities to the displacements."
    if largest == "noise":
        return "Noise is the limit: a longer run, or finer sampling, averages more of it out."
    if largest == "modes":
        if _more_modes_help(test):
            also = "" if may_decode else ', or model="auto", which can decode them'
            return f"Most of the error lies in further modes: use more modes{also}."
        return "The data goes on to shapes that it had not shown before: use a longer run."
    if pace(problem) * spacing(problem) > _COARSE_TURN:
        return "There are under four snapshots in a period: sample more finely."
    recall = memory(max(problem.runs, key=len))
    if recall.window < 10 * recall.time:
        return "The data is still changing, and shows too little of its course: use a longer run."
    if _unresolved_share(problem) > 0.01:
        return "The resolved modes feel those that are left out: use more modes."
    if not may_decode:
        return 'The dynamics may not be quadratic: try model="auto".'
    return "The dynamics are the limit: a longer run pins them down better."


def _unrelated(problem: ReducedProblem) -> bool:
    a = max(problem.runs, key=len).coefficients
    return _explained(a[:-1], a[1:]) < 0.2


def _lacks_velocities(problem: ReducedProblem) -> bool:
    """The state gives the acceleration, but not the rate."""
    run = max(problem.runs, key=len)
    a = run.coefficients
    # Over about a third of the data's memory, so that neither noise nor aliasing rules.
    lag = int(np.clip(round(memory(run).time / spacing(problem) / 3), 1, (len(a) - 1) // 4))
    before, now, after = a[: -2 * lag], a[lag:-lag], a[2 * lag :]
    return _explained(now, after - before) < 0.5 and _explained(now, after - 2 * now + before) > 0.8


def _explained(states: np.ndarray, values: np.ndarray) -> float:
    """The share of the variance that a linear map explains, less what it would of noise."""
    states, values = states - states.mean(axis=0), values - values.mean(axis=0)
    left = np.sum((values - states @ np.linalg.lstsq(states, values)[0]) ** 2)
    freedom = len(states) / max(len(states) - states.shape[1], 1)
    return float(1 - freedom * left / max(np.sum(values**2), 1e-300))


def _more_modes_help(test: BackTest) -> bool:
    """Whether twice as many modes of the early data would halve what is missed of the later.

    Those modes lie among the ones of all the data, so they come upon a new shape too easily. It
    shows by being missed far more than anything in the early data.
    """
    problem, norms, known = test.problem, Norms.of(test.problem), test.fold
    runs = enumerate(problem.wide_runs)
    early = [run.head(known.fraction) for index, run in runs if index not in known.without]
    later = [run for run, _ in replace(known, own_basis=False).held_back(problem)]
    modes = np.linalg.svd(np.vstack([run.coefficients for run in early]), full_matrices=False)[2]

    def missed(runs: Sequence[Run], count: int) -> float:
        total = 0.0
        for run in runs:
            guess = run.coefficients @ modes[:count].T @ modes[:count]
            total += np.sum(
                norms.misses(run, guess) - norms.noise(run, guess) * problem.noise.any()
            )
        return total / sum(map(len, runs))

    now = missed(later, problem.r)
    return missed(later, 2 * problem.r) < now / 2 and now < _NEW_SHAPE * missed(early, problem.r)


def _unresolved_share(problem: ReducedProblem) -> float:
    wide = np.vstack([run.coefficients for run in problem.wide_runs]).var(axis=0)
    noise = problem.noise[-1] ** 2
    return float(np.maximum(wide[problem.r :] - 2 * noise, 0).sum() / wide.sum())
