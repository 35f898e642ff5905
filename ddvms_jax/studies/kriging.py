"""Fitting a Gaussian process to runs, by their restricted likelihood."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from ddvms_jax.data.rows import spread_rows
from ddvms_jax.responses.process import Process, Scale

Points = Float[np.ndarray, "runs parameters"]

#: So many runs settle the lengths.
_MOST_RUNS = 200
#: A power other than 1 is tried for a parameter whose range spans this factor.
_WIDE = 2.0
#: Bounds of the logarithms of a length, the trend and the nugget, and of a power. With a smaller
#: nugget, round-off would show in the weights.
_LENGTHS, _TRENDS, _NUGGETS, _POWERS = (-3.0, 5.0), (-12.0, 5.0), (-23.0, 0.0), (-1.0, 1.5)
#: The weak prior: a logarithm of a length, or a power, is within about this of a plain one.
_LATITUDE = 2.0


def make_plain_process(points: Points) -> Process:
    """One that only knows how far a case is from the runs."""
    low, high = points.min(axis=0), points.max(axis=0)
    scale = Scale(low, high, np.where((low > 0) & (high > _WIDE**3 * low), 0.0, 1.0))
    lengths = np.full(len(low), np.sqrt(np.sum(high > low)))
    return Process(points, scale, lengths, 0.0, 1e-8, False, np.ones(len(points), bool))


def fit_process(points: Points, runs: Float[np.ndarray, "runs ..."]) -> Process:
    """With the kernel that does better when each run is left out."""
    plain, rows = make_plain_process(points), np.sort(_pick_runs(points))
    apart = (runs[rows] - runs[rows].mean(axis=0)).reshape(len(rows), -1)
    # Of runs that are all alike, only round-off is left.
    if not (size := np.linalg.norm(apart)) > 1e-12 * np.linalg.norm(runs[rows]):
        return plain
    gram = (apart / size) @ (apart / size).T
    few = replace(plain, points=points[rows], seen=plain.seen[rows])

    def measure_error(process: Process) -> float:
        misses = np.eye(len(rows)) - process.weigh_others()
        return float(np.sqrt(abs(np.sum(misses @ gram * misses, axis=1))).mean())

    fits = (_maximise_likelihood(replace(few, smooth=x), gram) for x in (False, True))
    return replace(min(fits, key=measure_error), points=points, seen=plain.seen)


def _pick_runs(points: Points) -> np.ndarray:
    """The same ones in whatever order they came."""
    return np.lexsort(points.T)[spread_rows(len(points), _MOST_RUNS)]


def _maximise_likelihood(start: Process, gram: Float[np.ndarray, "runs runs"]) -> Process:
    scale, (runs, count) = start.scale, start.points.shape
    bends = (scale.low > 0) & (scale.high > _WIDE * scale.low)
    usual = np.concatenate([np.log(start.lengths) - 0.5, scale.powers])

    def unpack(x: np.ndarray) -> Process:
        lengths, powers, (trend, nugget) = np.exp(x[:count]), x[count:-2], np.exp(x[-2:]).tolist()
        bent = replace(scale, powers=powers)
        return replace(start, scale=bent, lengths=lengths, trend=trend, nugget=nugget)

    def measure(x: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the logarithm, and its gradient."""
        process = unpack(x)
        places = process.place(start.points)
        covariance = process.correlate(places, places) + process.nugget * np.eye(runs)
        try:
            factor = cho_factor(covariance)
        except np.linalg.LinAlgError:
            return 1e10, 0 * x
        inverse = cho_solve(factor, np.eye(runs))
        sums = inverse.sum(axis=0)
        precision = inverse - np.outer(sums, sums) / sums.sum()
        misfit, strayed = abs(np.sum(precision * gram)) + 1e-300, (x[:-2] - usual) / _LATITUDE
        value = (runs - 1) * np.log(misfit) + 2 * np.log(np.diag(factor[0])).sum()
        value += np.log(abs(sums.sum())) + strayed @ strayed
        by_entry = precision - (runs - 1) / misfit * precision @ gram @ precision
        by_place = _differentiate(process, places, by_entry)
        nudged = unpack(x + 1e-4 * np.r_[np.zeros(count), bends, 0, 0]).place(start.points)
        slopes = [
            np.sum(by_place * change, axis=0) for change in (-places, (nudged - places) / 1e-4)
        ]
        by_trend = process.trend * np.sum(by_entry @ places * places)
        ends = [by_trend, process.nugget * np.trace(by_entry)]
        return value, np.append(np.concatenate(slopes) + 2 * strayed / _LATITUDE, ends)

    powers = [_POWERS if bend else (1, 1) for bend in bends]
    bounds = [*[_LENGTHS] * count, *powers, _TRENDS, _NUGGETS]
    starts = (np.append(usual, [-3.0, nugget]) for nugget in (-14.0, -5.0))
    fits = (
        minimize(measure, x, jac=True, bounds=bounds, options={"maxiter": 60, "ftol": 1e-6})
        for x in starts
    )
    return unpack(min(fits, key=lambda fit: fit.fun).x)


def _differentiate(process: Process, places: Points, by_entry: np.ndarray) -> Points:
    """From a gradient by the covariance's entries to that by the runs' places."""
    squares = ((places[:, None] - places) ** 2).sum(axis=-1)
    root = np.sqrt(5 * squares)
    pulls = by_entry * (
        np.exp(-squares / 2) if process.smooth else 5 / 3 * (1 + root) * np.exp(-root)
    )
    return 2 * ((pulls + process.trend * by_entry) @ places - pulls.sum(axis=1)[:, None] * places)
