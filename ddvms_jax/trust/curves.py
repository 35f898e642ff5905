"""From back-tested forecasts to smooth curves of the error against lead time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import isotonic_regression

from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.reduction.norms import Norms, Squares
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.swings import ErrorBySwing, measure_swing_level
from ddvms_jax.rom.trust import Curves
from ddvms_jax.search.constants import ALL_NOISE, STEADY, VISIBLE
from ddvms_jax.search.correlation import correlation, is_steady, measure_swing
from ddvms_jax.solve.rule import NEGLIGIBLE
from ddvms_jax.trust.attempts import Attempt
from ddvms_jax.trust.pooling import SquaredErrors, find_trend, join_tests

_BINS = 12
#: Moving frames are found from all the data, so back-tests do better than new forecasts will.
_FLATTERY = 1.5
#: In place of zero, for a squared norm that is divided by.
_ZERO = 1e-200
#: With fewer forecasts than this, the back-tests cannot show which starts are hard.
_MANY_STARTS = 12
#: Data of a greater `steadiness` has only one kind of start.
_EVEN = 0.8

Quantities = Float[np.ndarray, " quantities"]


class _Misses(NamedTuple):
    """Squared norms at each lead, for each quantity, with the noise taken out."""

    leads: np.ndarray
    size: np.ndarray
    total: np.ndarray
    modes: np.ndarray
    last: np.ndarray
    mean: np.ndarray


def error_curves(
    problem: ReducedProblem, tests: Sequence[Sequence[Attempt]], retraced: Sequence[Attempt]
) -> Curves:
    """`tests` holds the attempts of each back-test, which were made by models that saw less.

    The model itself is taken to forecast no better than it has `retraced` its own data.
    """
    norms, runs = Norms.of(problem), problem.wide_runs
    size = np.vstack([norms.sizes(run) for run in runs]).mean(axis=0) + _ZERO
    variation = norms.variation(runs)
    noise = _noise(problem, norms, tests)
    noise *= noise.sum() < ALL_NOISE * variation.sum()
    sizes = [_sizes(norms, run, noise, measure_swing(problem)) for run in runs]
    misses = [_misses(norms, attempts, noise, sizes) for attempts in tests]
    every = np.concatenate([test.leads for test in misses])
    edges = bin_edges(every)
    # Each mode is fitted through the noise, and keeps a snapshot's worth of it. So do the weights.
    kept = noise / size * max(2 * problem.r / len(problem.times), VISIBLE**2)
    each = [np.maximum(_bin_errors(test, edges, size), kept + _ZERO) for test in misses]
    if retraced:
        least = _bin_errors(_misses(norms, retraced, noise, sizes), edges, size)[0]
        for errors in each:
            errors[0] = np.maximum(errors[0], least[: errors.shape[1]])
    leads = bin_means(every, every, edges)
    (total, modes, last, mean), (learnt, doubt) = join_tests(each, leads), find_trend(each)
    modes = np.minimum(modes, total)
    parts = np.sqrt(np.maximum([modes - kept, total - modes, kept + 0 * total], 0))
    if (travel := problem.travel) is not None:
        parts[:2] *= _FLATTERY
        learnt = 1.0  # the frames had the last of the data already
    names = tuple(quantity.name for quantity in norms.quantities)
    naive = np.sqrt(np.minimum(last, mean))
    varying, white = (np.sqrt(np.maximum(x, 0) / size) for x in (variation - noise, noise))
    return Curves(
        names,
        leads,
        parts,
        naive,
        np.sqrt(size),
        varying,
        white,
        doubt,
        min(map(_independent, tests)),
        # A rate that drifts puts a position off by the square of the time.
        steepest=2 if travel and travel.span else 1,
        learnt=learnt,
        settled=_find_settled(problem, sizes, size),
        by_swing=_find_error_by_swing(problem, tests, misses, total, edges),
    )


def bin_means(values: np.ndarray, leads: np.ndarray, edges: np.ndarray) -> np.ndarray:
    bins = np.searchsorted(edges, leads) - 1
    return np.bincount(bins, values) / np.bincount(bins)


def _independent(attempts: Sequence[Attempt]) -> float:
    """How many of the longest forecasts would fit, end to end, into what these cover."""
    covered = {(attempt.run, time) for attempt in attempts for time in attempt.truth.times.tolist()}
    return len(covered) / max(len(attempt.truth) for attempt in attempts)


def _noise(problem: ReducedProblem, norms: Norms, tests: Sequence[Sequence[Attempt]]) -> Quantities:
    """Coarse samples look like noise too, but no forecast comes closer to data than its noise."""
    runs = problem.wide_runs
    white = np.average([norms.noise(run) for run in runs], 0, list(map(len, runs)))
    missed = np.vstack([norms.misses(x.truth, x.forecast) for test in tests for x in test])
    return np.minimum(white, missed.mean(axis=0)) * problem.is_noisy


def _sizes(norms: Norms, run: Run, noise: Quantities, swing: float) -> Squares:
    """Along a run. What swings down and up again is averaged over a period, so it has no zeros."""
    sizes = np.maximum(norms.sizes(run) - noise, VISIBLE**2 * noise)
    first, stop = (np.searchsorted(run.times, run.times + x * swing, "right") for x in (-1, 1))
    sums = np.cumsum(np.vstack([0 * sizes[:1], sizes]), axis=0)
    means = np.maximum(sums[stop] - sums[first], sizes) / np.maximum(stop - first, 1)[:, None]
    low = sizes < means / 2
    recoveries = np.sum(low[:-1] & ~low[1:], axis=0)
    return np.where(recoveries > 1, means, sizes)


def _misses(
    norms: Norms, attempts: Sequence[Attempt], noise: Quantities, sizes: Sequence[Squares]
) -> _Misses:
    rows = []
    for attempt in attempts:
        before, truth = attempt.before, attempt.truth
        # `best` follows the noise in the resolved modes, so it misses less of it.
        total, modes = (
            norms.misses(truth, x) - np.minimum(norms.roughness(truth, x), noise)
            for x in (attempt.forecast, attempt.best)
        )
        last, mean = norms.naive_misses(before, truth)
        size = sizes[attempt.run][len(before) : len(before) + len(truth)]
        rows.append((attempt.leads, size, total, modes, last - noise, mean - noise))
    return _Misses(*map(np.concatenate, zip(*rows, strict=True)))


def bin_edges(leads: np.ndarray) -> np.ndarray:
    """Bins that are narrow where errors grow fastest, and each hold some snapshots."""
    distinct = np.unique(leads)
    # Leads that differ only by rounding must not be parted.
    distinct = distinct[np.append(np.diff(distinct) > ROUNDING * distinct[0], True)]
    picks = np.unique((np.linspace(0, 1, _BINS + 1)[1:] ** 2 * (len(distinct) - 1)).astype(int))
    return np.concatenate([[0], distinct[picks]])


def _bin_errors(misses: _Misses, edges: np.ndarray, usual: Quantities) -> SquaredErrors:
    """Relative to the size, never falling, and as far as this back-test reaches."""
    bins = np.searchsorted(edges, misses.leads) - 1
    filled, counts = np.unique(bins, return_counts=True)
    size, *squares = np.stack([np.stack(misses[1:])[:, bins == x].mean(axis=1) for x in filled], 1)
    # A variable that passes through zero is measured against its usual size.
    size = np.maximum(size, np.maximum(0.01 * misses.size.mean(axis=0), NEGLIGIBLE**4 * usual))
    rising = np.apply_along_axis(
        lambda curve: isotonic_regression(curve, weights=counts).x, 1, np.array(squares) / size
    )
    return rising[:, np.searchsorted(filled, range(filled[-1] + 1))]


def _find_settled(
    problem: ReducedProblem, sizes: Sequence[Squares], usual: Quantities
) -> Quantities | None:
    """Of data that dies away: the share of its usual size left where its calmest run ends."""
    ends = [run[-max(len(run) // 20, 1) :].mean(axis=0) for run in sizes]
    shares = np.sqrt(np.clip(np.min(ends, axis=0) / usual, 0, 1))
    recovers = problem.needs.inputs or is_steady(problem) or correlation(problem).forgets
    return None if recovers or shares.min() ** 2 > STEADY else shares


def _find_error_by_swing(
    problem: ReducedProblem,
    tests: Sequence[Sequence[Attempt]],
    each: Sequence[_Misses],
    usual: Float[np.ndarray, "bins quantities"],
    edges: np.ndarray,
) -> ErrorBySwing | None:
    """How the error depends on the swing of the start, if that varies.

    Inputs say more of what is to come than a start does, and in chaos an ensemble does.
    """
    found, attempts = correlation(problem), [x for test in tests for x in test]
    if problem.needs.inputs or problem.travel or found.forgets or found.steadiness > _EVEN:
        return None
    span = min(2 * measure_swing(problem), np.median([x.leads[-1] for x in attempts]))
    starts = [x.forecast[x.leads <= span, : problem.r] for x in attempts]
    if len(attempts) < _MANY_STARTS or min(map(len, starts)) < 2:
        return None

    def compare(test: Sequence[Attempt], misses: _Misses) -> Float[np.ndarray, " attempts"]:
        """With the others of its own test, since the tests differ in how much data they saw."""
        expected = usual[np.searchsorted(edges, misses.leads) - 1] * misses.size + _ZERO
        owners = np.repeat(range(len(test)), [len(x.truth) for x in test])
        sums = np.bincount(owners, np.mean(misses.total / expected, axis=1))
        ratios = np.maximum(sums / np.bincount(owners), VISIBLE**2)
        return ratios / ratios.mean()

    levels = np.array([measure_swing_level(start) for start in starts])
    return ErrorBySwing(float(span), levels, np.concatenate([*map(compare, tests, each)]))
