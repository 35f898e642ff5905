"""From a model's residuals to the perturbations of its ensembles."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.stochastic.perturbations import Noise, Perturbations
from ddvms_jax.recipes.noise.autoregression import Shape, fit_autoregression
from ddvms_jax.recipes.noise.residuals import Residuals
from ddvms_jax.reduction.problem import ReducedProblem, Table

#: The doubt of the weights is known from so many sums, and so to about a quarter of its size.
_DRIFTS = 8
#: A direction in which the standard coefficients vary less than this is not told from the rest.
_FAINT = 0.1


def fit_perturbations(
    residuals: Residuals, problem: ReducedProblem, tick: float, shape: Shape
) -> Perturbations:
    """Fit a noise of this shape to the residuals, and find how far the weights are in doubt."""
    a, r = problem.coefficients, problem.r
    centre, scale = a.mean(axis=0), np.maximum(a.std(axis=0), 1e-12 * problem.peak)
    # Within moving frames the data may stand all but still, and its noise alone would pass that.
    least = problem.extent if problem.travel else 0.0
    radius = np.array(np.linalg.norm(a - centre, axis=1).max(initial=least))
    found = Perturbations(
        tick, residuals.sensors, Noise.none(r), np.empty(0), centre, scale, radius, np.zeros((2, r))
    )
    features, misses = np.asarray(found.features(residuals.states)), residuals.misses
    if shape.order and residuals.kicks[residuals.ages >= shape.order].any():
        found = replace(found, noise=fit_autoregression(residuals, features, shape))
        misses = residuals.kicks
    drifts = _drifts(found.level_off(features), misses)
    return replace(found, drifts=np.sqrt(residuals.share) * drifts)


def _drifts(features: AnyArray, misses: Table) -> Float[np.ndarray, "drifts r+1 r"]:
    """Their covariance is that of the weights in a regression of the misses on the features.

    It is the sandwich estimate, with sums under sine tapers, so the misses may be correlated.
    """
    count = len(features)
    gram = features.T @ features + _FAINT**2 * max(count, 1) * np.eye(features.shape[1])
    shares = np.linalg.solve(gram, features.T)
    left = misses - features @ (shares @ misses)
    tapers = np.sin(np.outer(np.arange(1, _DRIFTS + 1), np.linspace(0, np.pi, count + 2)[1:-1]))
    return np.sqrt(2 / _DRIFTS) * (tapers[:, None] * shares) @ left
