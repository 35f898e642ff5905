"""A polynomial stand-in for the projection of a right-hand side that is not quadratic."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar

Table = Float[np.ndarray, "points modes"]
Rate = Callable[[np.ndarray], np.ndarray]

# Each feature costs two or three calls of the right-hand side.
_MOST_FEATURES = 1000
_EXACT = 1e-7


def around(coefficients: Table, r: int, count: int) -> Table:
    """Where a model will be asked for rates: near the data, and near its resolved part."""
    random, width = np.random.default_rng(0), coefficients.shape[1]
    points = coefficients[random.integers(len(coefficients), size=count)]
    spreads = coefficients.std(axis=0)
    size = max(np.linalg.norm(spreads), 1e-3 * np.abs(coefficients).max()) / np.sqrt(width)
    nudges = np.maximum(0.2 * spreads, 0.05 * size) * random.standard_normal((count, width))
    resolved_only = (np.arange(count) % 3 == 0)[:, None] & (np.arange(width) >= r)
    return np.where(resolved_only, 0, points + nudges)


def fit_polynomial(
    rates: Sequence[Rate], coefficients: Table, r: int
) -> tuple[Features, list[np.ndarray], float]:
    """The features, the weights for each function, and the relative misfit at fresh points."""
    width = coefficients.shape[1]
    options = [Features((QUADRATIC, Monomials(3, 3, _count_cubic_modes(width))))]
    options += [
        Features((QUADRATIC, Monomials(3, degree)))
        for degree in (4, 5)
        if math.comb(width + degree, degree) <= _MOST_FEATURES
    ]
    points = around(coefficients, r, 3 * len(options[-1].degrees(width)) + 100)
    values = np.empty((len(points), len(rates) * width))
    with progress_bar("Sampling the right-hand side", len(points)) as advance:
        for row, a in zip(values, points, strict=True):
            row[:] = np.concatenate([rate(a) for rate in rates])
            advance(1)
    finite = np.isfinite(values).all(axis=1)
    if finite.mean() < 0.5:
        raise InputError(
            "The right-hand side gives NaN or inf at most states near the snapshots. Make it "
            "finite there, such as by clipping what must be positive."
        )
    best = None
    for features in options:
        weights, misfit = _least_squares(features, points[finite], values[finite], r)
        # A higher degree is the less safe away from the data, so it has to earn its place.
        if best is None or misfit < best[2] / 2:
            best = features, np.split(weights, len(rates)), misfit
        if misfit < _EXACT:
            break
    assert best is not None
    return best


def _count_cubic_modes(width: int) -> int | None:
    """Cubic products of as many modes as can be afforded."""
    room = max(_MOST_FEATURES - monomial_count(width), _MOST_FEATURES // 2)
    most = max(n for n in range(1, width + 1) if math.comb(n + 2, 3) <= room)
    return most if most < width else None


def _least_squares(
    features: Features, points: Table, values: np.ndarray, r: int
) -> tuple[np.ndarray, float]:
    matrix, index, width = np.asarray(features(points)), np.arange(len(points)), points.shape[1]
    sizes = np.linalg.norm(matrix, axis=0)
    fresh = (index % 2 == 0) & ~points[:, r:].any(axis=1) & (index < len(points) // 2)
    weights = np.linalg.lstsq(matrix[~fresh] / sizes, values[~fresh], rcond=1e-11)[0].T / sizes
    resolved = np.arange(len(weights)) % width < r
    expected = values[fresh][:, resolved]
    miss = np.linalg.norm(matrix[fresh] @ weights[resolved].T - expected)
    return weights, float(miss / max(np.linalg.norm(expected), np.finfo(float).tiny))
