"""A noise with the covariance of some kicks: between modes, in time, and perhaps with the state.

A kick that lasts is felt by the state, and the unresolved scales answer to that. Where kicks are
large, a noise that left this out would go on pushing, and give the state far too much energy. So a
kick may be regressed on the state too, as Kondrashov, Chekroun and Ghil (2015) do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.stochastic.perturbations import MOST_ORDER, Noise
from ddvms_jax.recipes.noise.residuals import Residuals
from ddvms_jax.solve.ridge import ridge_path

Series = Float[np.ndarray, "ticks columns"]

#: Each weight needs so many kicks to be fitted to.
_TICKS_PER_WEIGHT = 10
#: A ridge of this share of the variance keeps the regression well posed for smooth kicks.
_RIDGE = 1e-6


class Shape(NamedTuple):
    """A noise looks back over `order` kicks, and is none at 0. It may respond to the state."""

    order: int = 0
    responds: bool = False

    def __str__(self) -> str:
        return "noise that responds" if self.responds else "noise" if self.order else "no noise"


def fit_autoregression(residuals: Residuals, features: Series, shape: Shape) -> Noise:
    """Regress each kick on those before it, and perhaps on these `features` of the states."""
    rows = np.flatnonzero(residuals.ages >= shape.order)
    recent, features = _recent(residuals, rows, shape.order), features[rows]
    if not shape.responds:
        features[:, :-1] = 0
    # The features are of unit size. Kicks in small units would pass for round-off beside them.
    unit = np.abs(recent).max() or 1.0
    weights, root = _regress(np.hstack([recent / unit, features]), residuals.kicks[rows])
    feedback, response = np.split(weights, [recent.shape[1]])
    recall, settled = _regress(features, recent)
    return Noise(feedback / unit, response, root, recall, settled)


def likeliest_order(residuals: Residuals) -> int:
    """By Schwarz's criterion. It is 0 if there are too few kicks to fit any."""
    r = residuals.kicks.shape[1]
    enough = (
        np.sum(residuals.ages >= x) >= _TICKS_PER_WEIGHT * r * x for x in range(1, MOST_ORDER + 1)
    )
    most = sum(enough)
    rows = np.flatnonzero(residuals.ages >= most)

    def criterion(order: int) -> float:
        white = np.abs(np.diag(_regress(_recent(residuals, rows, order), residuals.kicks[rows])[1]))
        fit = 2 * len(rows) * np.log(white[residuals.kicks.any(axis=0)] + 1e-300).sum()
        return float(fit + order * r**2 * np.log(len(rows)))

    return min(range(1, most + 1), key=criterion, default=0)


def innovations(residuals: Residuals, order: int) -> Series:
    """What is new in each kick: the part that so many before it do not foretell."""
    rows = np.flatnonzero(residuals.ages >= order)
    recent, kicks = _recent(residuals, rows, order), residuals.kicks[rows]
    # With no ridge, since its bias would be most of what is left of smooth kicks.
    return kicks - recent @ np.linalg.lstsq(recent, kicks)[0]


def _recent(residuals: Residuals, rows: np.ndarray, order: int) -> Series:
    return np.hstack([residuals.kicks[rows - lag] for lag in range(1, order + 1)])


def _regress(known: Series, targets: Series) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and a square root of the covariance of what they leave."""
    weights = np.asarray(ridge_path([(known, targets)], [_RIDGE]))[0]
    left = np.vstack([targets - known @ weights, np.zeros((targets.shape[1],) * 2)])
    return weights, np.linalg.qr(left, "r") / np.sqrt(len(known))
