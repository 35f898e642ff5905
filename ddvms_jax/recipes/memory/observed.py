"""From a reduced problem to what a map is fitted to, and from the map to a model."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.arrays import as_rows
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.dynamics.memory.sampling import Clock, Sampling
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.solve.ridge import choose_ridge

_MOST_WINDOWS, _BATCH = 4000, 2**14


def make_sampling(problem: ReducedProblem, clock: Clock) -> Sampling:
    def make() -> Sampling:
        rows = np.vstack([as_rows(run.coefficients, run.inputs) for run in problem.runs])
        centre, spread = rows.mean(axis=0), rows.std(axis=0)
        # What never changes has only round-off for a spread.
        scale = np.where(spread > 1e-12 * np.abs(centre), spread, np.abs(centre))
        return Sampling(centre, np.where(scale > 0, scale, 1), problem.r, *clock)

    return problem.once(("sampling", clock), make)


def records_of(problem: ReducedProblem, sampling: Sampling) -> Records:
    """Every sample is used, even where a tick is many samples long."""
    stride = max(round(sampling.spacing / spacing(problem)), 1)
    equation, runs, factors = list(problem.galerkin.known.values()), [], []
    for run in problem.runs:
        values = np.asarray(as_rows(run.coefficients, run.inputs))
        for rows in unbroken(run.times, sampling.gap):
            ticks = resampled(run.times[rows], values[rows], sampling.spacing / stride)
            ticks = np.asarray(sampling.standard(ticks))
            if len(ticks) > stride:
                runs.append(_with_equation(ticks, stride, sampling, equation, run))
                factors.append(sampling.factors_at(run.parameters))
    sizes = problem.coefficients.std(axis=0)
    sizes = sizes / np.sqrt(np.mean(sizes**2))
    return Records(tuple(runs), np.array(factors), sizes, sampling.needs.inputs, stride)


def fit_prior(problem: ReducedProblem, clock: Clock, length: int) -> WindowPrior:
    """Of so many samples, in standard units."""

    def make() -> WindowPrior:
        windows = np.asarray(sample_runs(problem, clock).windows(length, _MOST_WINDOWS).samples)
        return _prior(windows[:, ::-1, : problem.r + problem.needs.inputs])

    return problem.once(("prior", clock, length), make)


def sample_runs(problem: ReducedProblem, clock: Clock) -> Records:
    return problem.once(
        ("records", clock), lambda: records_of(problem, make_sampling(problem, clock))
    )


def _with_equation(
    ticks: np.ndarray, stride: int, sampling: Sampling, equation: Sequence, run: Run
) -> np.ndarray:
    if not sampling.substeps:
        return ticks
    pairs = np.stack([ticks[:-stride], ticks[stride:]], axis=1)
    parts = np.split(pairs, range(_BATCH, len(pairs), _BATCH))
    return np.vstack([sampling.samples(x, equation, run.parameters)[:, 0] for x in parts])


def _prior(windows: np.ndarray) -> WindowPrior:
    """With the ridge at which the later half of a window best recalls its earliest sample."""
    mean = windows.mean(axis=0)
    rows, known = flattened(windows - mean), max(len(mean) // 2, 1) * mean.shape[1]
    ridge = choose_ridge(rows[:, :known], rows[:, -mean.shape[1] :]) * np.eye(rows.shape[1])
    return WindowPrior(mean, np.linalg.cholesky(rows.T @ rows / len(rows) + ridge))
