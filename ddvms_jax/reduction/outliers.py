"""Snapshots that lie far off the course of their neighbours."""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter

from ddvms_jax.data.dates import moment
from ddvms_jax.reduction.problem import ReducedProblem, Run

#: Times a large step from one snapshot to the next. That is eight deviations of white noise.
_FAR = 5.0
#: A smaller fraction of the data's spread changes no fit.
_HARMLESS = 0.1
#: Two bad values in a row move neither the median of so many, nor the upper quartile of the steps.
_NEIGHBOURS, _STEPS = 5, 21
_NAMED = 3


def outliers(problem: ReducedProblem) -> tuple[str, ...]:
    """A sentence that names the worst, if there are any."""
    return problem.once("outliers", lambda: _describe(problem))


def _describe(problem: ReducedProblem) -> tuple[str, ...]:
    found = []
    for run in problem.wide_runs:
        excess = _excess(run.coefficients)
        found += [(run, int(row), excess[row]) for row in np.flatnonzero(excess.any(axis=1))]
    # What happens in many of the snapshots is the system's own doing.
    if not 0 < len(found) <= len(problem.times) / 10:
        return ()
    worst = sorted(found, key=lambda outlier: -np.linalg.norm(outlier[2]))[:_NAMED]
    places = ", ".join(_place(problem, *outlier) for outlier in worst)
    if len(found) > _NAMED:
        places += ", ..."
    return (
        f"{len(found):,} snapshot(s) hold what look like outliers: {places}. If they are faults, "
        "set them to NaN, and the fit will fill them.",
    )


def _excess(a: np.ndarray) -> np.ndarray:
    """How far each snapshot is off, if that is far in some mode. Otherwise zero."""
    if len(a) < 2 * _NEIGHBOURS:
        return np.zeros(a.shape)
    steps = np.abs(np.diff(a, axis=0, prepend=a[1:2]))
    middle = median_filter(a, (_NEIGHBOURS, 1), mode="mirror")
    usual = percentile_filter(steps, 75, (_STEPS, 1), mode="mirror")
    usual = np.maximum(usual, np.median(steps, axis=0))
    # After a jump the state stays, and after a fault it comes back.
    around = np.pad(a, ((2, 2), (0, 0)), "reflect")
    far = np.abs([a - middle, a - around[:-4], a - around[4:]]).min(axis=0) > _FAR * usual
    # A transient is steepest at its start, where a median has nothing before it.
    first, following = np.linalg.norm([(a - middle)[:2], steps[2:4]], axis=2, keepdims=True)
    far[:2] &= first > _FAR * following
    harmful = np.linalg.norm(far * (a - middle), axis=1) > _HARMLESS * np.linalg.norm(
        middle.std(axis=0)
    )
    return (a - middle) * harmful[:, None]


def _place(problem: ReducedProblem, run: Run, row: int, excess: np.ndarray) -> str:
    when, basis = moment(float(run.times[row]), run.epoch), problem.wide_basis
    earlier = problem.wide_runs[: problem.wide_runs.index(run)]
    if sum(not x.pauses for x in problem.wide_runs) > 1:
        when += f" of run {sum(not x.pauses for x in earlier)}"
    if basis is None:
        return when
    layout = basis.layout
    unknown = int(np.argmax(np.abs(basis.wide_modes[:, : len(excess)] @ excess))) % layout.size
    return f"{when} in {repr(layout.columns[unknown]) if layout.columns else f'unknown {unknown}'}"
