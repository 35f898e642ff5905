"""Nonlinear least squares with many misses and few unknowns, by SciPy's trust-region method."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from ddvms_jax.arrays import AnyArray

Unknowns = Float[np.ndarray, " unknowns"]
#: J'J and J'e, for the misses e and their derivatives J.
Normal = tuple[Float[AnyArray, "unknowns unknowns"], Float[AnyArray, " unknowns"]]

#: A fit ends after so many trials, or at a step that gains less than this fraction.
_MOST_TRIALS, _SETTLED = 18, 0.005
_ROUND_OFF = 1e-14


class Misfit(NamedTuple):
    """The sum of the squared misses at a point, and a function that gives their derivatives."""

    value: float
    normal: Callable[[], Normal]


def minimise(misfit_at: Callable[[Unknowns], Misfit], start: Unknowns) -> Unknowns:
    """The unknowns with the least misfit that a few steps from `start` can find.

    SciPy would take an SVD of all the rows of J at each step. So it is given the same problem,
    rotated so that all the misses lie in one row, and their derivatives in a square.
    """
    # SciPy asks for the misses at a point, and then for their derivatives.
    evaluate = lru_cache(1)(lambda point: misfit_at(np.array(point)))

    def misses(point: Unknowns) -> np.ndarray:
        return np.append(np.sqrt(evaluate(tuple(point)).value), np.zeros(len(point))) / unit

    def derivatives(point: Unknowns) -> np.ndarray:
        return _rotate(evaluate(tuple(point))) / unit

    with np.errstate(all="ignore"):
        if not 0 < (unit := np.sqrt(evaluate(tuple(start)).value)) < np.inf:
            return start
        limits = {"max_nfev": _MOST_TRIALS, "ftol": _SETTLED, "xtol": None}
        return least_squares(misses, start, derivatives, x_scale="jac", **limits).x


def _rotate(misfit: Misfit) -> Float[np.ndarray, "unknowns+1 unknowns"]:
    """The last columns of R, where [e, J] = Q R. Zeros end the fit if e is 0 or J not finite."""
    matrix, slope = map(np.asarray, misfit.normal())
    gram = np.block([[misfit.value, slope], [slope[:, None], matrix]])
    sizes = np.sqrt(np.abs(np.diag(gram)))
    # An unknown whose effect is only round-off is cut off from the misses, so it stays where it is.
    idle = np.append(False, sizes[1:] <= 1e-12 * sizes[1:].max())
    scales = 1 / np.where(idle, np.inf, sizes)
    gram = gram * np.outer(scales, scales) + np.diag(idle)
    if not np.isfinite(gram).all():
        return np.zeros((len(gram), len(slope)))
    squares, vectors = np.linalg.eigh(gram)
    # Without full rank, SciPy would stretch every step to the edge of its trust region.
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(squares, _ROUND_OFF))).T).R
    return np.sign(root[0, 0]) * (root * np.where(idle, sizes.max(), sizes))[:, 1:]
