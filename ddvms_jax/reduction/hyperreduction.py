"""A pointwise nonlinearity from its values at a few unknowns: Q-DEIM with oversampling."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.sampled import Sampled
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.polynomial import Table, around

Pointwise = Callable[[np.ndarray], np.ndarray]

_STATES, _MOST_BYTES = 400, 2**29
_TOLERANCE, _SHAPES_FOR_EACH_MODE = 1e-7, 5
_PIECES = 256


def hyperreduce(
    g: Pointwise,
    mean: Float[np.ndarray, " unknowns"],
    modes: Float[np.ndarray, "unknowns width"],
    tests: Float[np.ndarray, "width unknowns"],
    coefficients: Table,
    r: int,
) -> tuple[Sampled, float]:
    """A term for tests @ g(mean + modes @ a), and its relative misfit at fresh states."""
    points = around(coefficients, r, int(np.clip(_MOST_BYTES // mean.nbytes, 60, _STATES)))
    values = np.array([g(mean + modes @ a) for a in points])
    if not (finite := np.isfinite(values).all(axis=1)).all():
        if finite.mean() < 0.5:
            raise InputError("`pointwise` gives NaN or inf at most states near the snapshots.")
        points, values = points[finite], values[finite]
    fresh = len(points) // 5
    _, sizes, shapes = np.linalg.svd(values[fresh:], full_matrices=False)
    count = np.clip(np.sum(sizes > _TOLERANCE * sizes[0]), 1, _SHAPES_FOR_EACH_MODE * r + 10)
    shapes = shapes[:count].T
    chosen = _sample_points(shapes)
    seen = mean[chosen] + points @ modes[chosen].T
    # The table reaches half as far again, each way, as any of those states.
    span = np.maximum(np.ptp(seen, axis=0), 1e-6 * np.abs(seen).max() + np.finfo(float).tiny)
    low, step = seen.min(axis=0) - span / 2, 2 * span / _PIECES
    term = Sampled(
        modes[chosen] / step[:, None],
        (mean[chosen] - low) / step + 1,
        _table(g, mean + modes @ points[0], chosen, low, step, np.abs(values).max()),
        tests @ shapes @ np.linalg.pinv(shapes[chosen]),
    )
    at_points = Sampled(term.positions, term.offsets, term.pieces, np.eye(len(chosen)))
    if _misfit(at_points.rates(points), values[:, chosen]) > 0.05:
        raise InputError(
            "`pointwise` must act on each unknown by itself, and be continuous. For a term that "
            "couples unknowns, pass the whole right-hand side as a function."
        )
    return term, _misfit(term.rates(points[:fresh])[:, :r], values[:fresh] @ tests[:r].T)


def _misfit(found: AnyArray, expected: np.ndarray) -> float:
    size = max(float(np.linalg.norm(expected)), np.finfo(float).tiny)
    return float(np.linalg.norm(found - expected) / size)


def _sample_points(shapes: Float[np.ndarray, "unknowns shapes"]) -> Int[np.ndarray, " points"]:
    """The pivots of a QR factorisation, and half as many again among the other unknowns."""
    count = shapes.shape[1]
    order = scipy.linalg.qr(shapes.T, mode="r", pivoting=True)[1]
    rest = order[count:]
    if len(rest):
        rest = rest[scipy.linalg.qr(shapes[rest].T, mode="r", pivoting=True)[1]]
    return np.sort(np.concatenate([order[:count], rest[: (count + 1) // 2]]))


def _table(
    g: Pointwise,
    state: np.ndarray,
    chosen: np.ndarray,
    low: np.ndarray,
    step: np.ndarray,
    largest: float,
) -> Float[np.ndarray, "points pieces 4"]:
    """Cubic Hermite pieces. g gets whole states, since it may differ from point to point."""
    rows = []
    with progress_bar("Tabulating the nonlinearity", _PIECES + 5) as advance:
        for node in range(-2, _PIECES + 3):
            state[chosen] = low + node * step
            rows.append(g(state)[chosen])
            advance(1)
    values = np.array(rows).T
    for row in values:
        # Beyond the data g may have a pole, or no value. It is held level there.
        sound = np.flatnonzero(np.abs(row) <= 1e6 * largest)
        row[:] = np.interp(np.arange(len(row)), sound, row[sound]) if len(sound) else 0
    slopes = (8 * (values[:, 3:-1] - values[:, 1:-3]) - values[:, 4:] + values[:, :-4]) / 12
    values, rise = values[:, 2:-2], np.diff(values[:, 2:-2])
    left, right = slopes[:, :-1], slopes[:, 1:]
    inner = np.stack(
        [values[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], 2
    )
    zero = np.zeros(len(values))
    before = np.column_stack([values[:, 0] - slopes[:, 0], slopes[:, 0], zero, zero])
    after = np.column_stack([values[:, -1], slopes[:, -1], zero, zero])
    return np.concatenate([before[:, None], inner, after[:, None]], axis=1)
