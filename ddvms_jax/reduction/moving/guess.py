"""One snapshot shows no rates, so they are guessed from its modes, inputs and parameters."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import with_one
from ddvms_jax.dynamics.interface import History
from ddvms_jax.reduction.problem import NEGLIGIBLE_NOISE, ReducedProblem

#: On features of unit size.
_RIDGES = (1e3, 1.0, 1e-2, 1e-4, 1e-6)


def fit_guess(problem: ReducedProblem) -> Float[np.ndarray, "positions features"]:
    """The weights of `Travelling.guess`."""
    assert problem.travel is not None
    rates, sizes = np.split(problem.coefficients, [problem.travel.count], axis=1)
    known = with_one(sizes, *problem.drive)[:, :-1]
    means, scales = known.mean(axis=0), known.std(axis=0)
    # Modes that hold next to nothing would give large weights to the noise of a start.
    modes = slice(sizes.shape[1])
    scales[modes] = scales[modes].max(initial=NEGLIGIBLE_NOISE * problem.spread)
    scales = np.where(scales > 0, scales, 1)
    features = (known - means) / scales

    def regress(rows: slice, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        x, y = (z[rows] - z[rows].mean(axis=0) for z in (features, rates))
        weights = np.linalg.solve(x.T @ x + ridge * len(x) * np.eye(len(scales)), x.T @ y)
        return weights, rates[rows].mean(axis=0) - features[rows].mean(axis=0) @ weights

    def measure_miss(ridge: float) -> float:
        """On the last third, since modes that drift will go on to sizes that were never seen."""
        cut = 2 * len(known) // 3
        weights, offset = regress(slice(cut), ridge)
        return float(np.linalg.norm(features[cut:] @ weights + offset - rates[cut:]))

    weights = regress(slice(None), min(_RIDGES, key=measure_miss))[0].T / scales
    return np.column_stack([weights, rates.mean(axis=0) - weights @ means])


def hide_rates(problem: ReducedProblem, past: History) -> History:
    """The past as a user would have it: if that is one snapshot, with its rates guessed."""
    if problem.travel is None or problem.travel.span is None or len(past.times) > 1:
        return past
    sizes = past.coefficients[:, problem.travel.count :]
    known = with_one(sizes, past.inputs, None if past.parameters is None else past.parameters[None])
    guess = problem.once("guess", lambda: fit_guess(problem))
    return past._replace(coefficients=np.hstack([known @ guess.T, sizes]))
