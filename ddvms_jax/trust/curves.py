"""From back-tested forecasts to smooth curves of the error against lead time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.trust import Curves
from ddvms_jax.trust.attempts import Attempt

_BINS = 12
#: The noise's variance is known to about 2 %, so no error below 0.15 of the noise can be seen.
_VISIBLE = 0.15
#: Where noise is more than this share of all variance, there is no signal to tell it from.
_ALL_NOISE = 0.8
#: A model is skilful up to this fraction of the naive error, and not at all from twice that on.
_SKILFUL = 0.15
#: No fit is expected to have less than this fraction of its latest back-test's error.
_MOST_GAIN = 0.4


class _Table(NamedTuple):
    """Squared norms at each lead, for each quantity, with the noise taken out."""

    leads: np.ndarray
    size: np.ndarray
    total: np.ndarray
    modes: np.ndarray
    last: np.ndarray
    mean: np.ndarray


def error_curves(problem: ReducedProblem, tests: Sequence[Sequence[Attempt]]) -> Curves:
    """`tests` holds the attempts of each back-test."""
    norms, runs = Norms.of(problem), problem.wide_runs
    size = np.vstack([norms.sizes(run) for run in runs]).mean(axis=0) + np.finfo(float).tiny
    centre = np.vstack([run.coefficients for run in runs]).mean(axis=0)
    variation = np.vstack([norms.misses(run, centre[None]) for run in runs]).mean(axis=0)
    noise = np.average([norms.noise(run) for run in runs], 0, list(map(len, runs)))
    noise = noise * problem.noise.any() * (noise.sum() < _ALL_NOISE * variation.sum())
    tables = [_table(norms, attempts, noise) for attempts in tests]
    edges = _edges(np.concatenate([table.leads for table in tables]))
    total, modes, last, mean = _pooled(tables, edges, 1e-6 * size)
    gain, doubt = _learning(tables, np.minimum(last, mean))
    total, modes = gain * total, gain * modes
    # Each mode is fitted through the noise, and keeps a snapshot's worth of it. So do the weights.
    kept = noise / size * max(2 * problem.r / len(problem.times), _VISIBLE**2)
    total = _rising(np.maximum(total - kept, 0))
    modes = np.minimum(_rising(np.maximum(modes - kept, 0)), total)
    parts = np.sqrt([modes, total - modes, kept + 0 * total])
    naive = np.sqrt(np.maximum(np.minimum(_rising(last), _rising(mean)), kept))
    names, leads = (
        tuple(quantity.name for quantity in norms.quantities),
        (edges[:-1] + edges[1:]) / 2,
    )
    varying, white = (np.sqrt(np.maximum(x, 0) / size) for x in (variation - noise, noise))
    return Curves(names, leads, parts, naive, np.sqrt(size), varying, white, doubt)


def _table(norms: Norms, attempts: Sequence[Attempt], noise: np.ndarray) -> _Table:
    rows = []
    for attempt in attempts:
        before, truth = attempt.before, attempt.truth
        total, modes = (norms.misses(truth, x) for x in (attempt.forecast, attempt.best))
        # `best` follows the noise in the resolved modes, so it misses less of it.
        whites = [
            np.minimum(norms.noise(truth, x), 1.1 * noise) for x in (attempt.forecast, attempt.best)
        ]
        outside = np.zeros((1, 1)) if before.beyond is None else before.beyond
        last = norms.misses(truth, before.coefficients[-1:], outside[-1])
        mean = norms.misses(truth, before.coefficients.mean(axis=0)[None], outside.mean(axis=0))
        size = np.maximum(norms.sizes(truth) - noise, _VISIBLE**2 * noise)
        rows.append(
            (attempt.leads, size, total - whites[0], modes - whites[1], last - noise, mean - noise)
        )
    return _Table(*map(np.concatenate, zip(*rows, strict=True)))


def _learning(tables: Sequence[_Table], naive: np.ndarray) -> tuple[float, float]:
    """By what factor the squared error falls from the latest back-test to the real fit, and doubt.

    That fit has as much more data than the latest test as this had than the one before. If errors
    fell between those two, half as steep a fall is counted on. That holds only for a skilful model.
    The errors of any other are set by what cannot be forecast, so their fall was luck.
    """
    errors = []
    for table in tables[:2]:
        near = table.leads <= tables[0].leads.max()
        errors.append(
            np.mean(
                table.total[near].sum(axis=0) / np.maximum(table.size[near].sum(axis=0), 1e-300)
            )
        )
    if not 0 < errors[0] < errors[-1]:
        return 1.0, 1.0
    fall = max(errors[0] / errors[1], _MOST_GAIN**4)
    skill = np.clip(2 - np.sqrt(errors[0] / max(naive.max(axis=0).mean(), 1e-300)) / _SKILFUL, 0, 1)
    return float(fall ** (skill / 2)), float(fall ** ((skill - 2) / 8))


def _edges(leads: np.ndarray) -> np.ndarray:
    """Bins that are narrow where errors grow fastest, and each hold some snapshots."""
    distinct = np.unique(leads)
    picks = np.unique((np.linspace(0, 1, _BINS + 1)[1:] ** 2 * (len(distinct) - 1)).astype(int))
    return np.concatenate([[0], distinct[picks]])


def _pooled(
    tables: Sequence[_Table], edges: np.ndarray, least: np.ndarray
) -> Float[np.ndarray, "4 bins quantities"]:
    """The latest back-test speaks where it reaches. Beyond that, the next says how errors grow."""
    pooled = np.empty((4, 0, len(least)))
    for table in tables:
        bins = np.searchsorted(edges, table.leads) - 1
        counts, filled = np.bincount(bins), np.unique(bins)
        sums = np.zeros((5, len(counts), len(least)))
        np.add.at(sums.swapaxes(0, 1), bins, np.stack(table[1:], axis=1))
        # A bin that this test has no snapshot in takes the next one's values.
        means = (sums[:, filled] / counts[filled, None])[
            :, np.searchsorted(filled, range(len(counts)))
        ]
        # A variable that passes through zero is measured against its usual size.
        own = means[1:] / np.maximum(means[0], np.maximum(0.01 * table.size.mean(axis=0), least**2))
        if 0 < (reached := pooled.shape[1]) < own.shape[1]:
            rising = np.array([_rising(np.maximum(curve, 0)) for curve in own]) + 1e-30
            growth = rising[:, reached:] / rising[:, reached - 1 : reached]
            most = (edges[reached + 1 : own.shape[1] + 1, None] / edges[reached]) ** 4
            pooled = np.hstack([pooled, pooled[:, -1:] * np.minimum(growth, most)])
        elif reached == 0:
            pooled = own
    return pooled


def _rising(values: Float[np.ndarray, "bins quantities"]) -> Float[np.ndarray, "bins quantities"]:
    """The nearest curves that never fall. Later bins are wider, and weigh more."""
    weights, count = np.arange(len(values)) + 0.5, len(values)
    sums = np.vstack([0 * values[:1], np.cumsum(weights[:, None] * values, axis=0)])
    widths = np.concatenate([[0], np.cumsum(weights)])
    result = np.full_like(values, -np.inf)
    for first in range(count):
        means = (sums[first + 1 :] - sums[first]) / (widths[first + 1 :] - widths[first])[:, None]
        result[first:] = np.maximum(result[first:], np.minimum.accumulate(means[::-1])[::-1])
    return result
