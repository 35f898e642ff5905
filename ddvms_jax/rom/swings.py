"""How the error of a forecast depends on how widely its start swings."""

from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.storable import Storable

#: Starts are alike within this share of the range of all, or within a fifth of their size.
_WIDTH_SHARE, _LEAST_WIDTH = 0.15, 0.2
#: The usual error counts as much as so many of the most similar back-tests.
_USUAL_WEIGHT = 1.0
#: No start narrows a band by more than half, since a new run differs in more than its swing.
_LEAST_RATIO = 0.25
#: A path that has come to rest is no further from the tests than one of a tenth of their size.
_FARTHEST = np.log(10)


@final
@dataclass(frozen=True, eq=False)
class ErrorBySwing(Storable, tag="ErrorBySwing"):
    """For each back-tested forecast: `measure_swing_level` of its first `span` of time, and the
    ratio of its squared error to the usual one."""

    span: float
    levels: Float[np.ndarray, " forecasts"]
    ratios: Float[np.ndarray, " forecasts"]

    def find_ratios(self, levels: Float[np.ndarray, " stages"]) -> Float[np.ndarray, " stages"]:
        """Along a forecast that passes through these levels. They never fall, as errors stay.

        Each is that of the back-tests with like starts. Beyond them, it grows with the distance.
        """
        width = max(_WIDTH_SHARE * np.ptp(self.levels), _LEAST_WIDTH)
        tested = np.clip(levels, self.levels.min(), self.levels.max())
        weights = np.exp(-(((self.levels - tested[:, None]) / width) ** 2) / 2)
        ratios = (weights @ self.ratios + _USUAL_WEIGHT) / (weights.sum(axis=1) + _USUAL_WEIGHT)
        beyond = np.minimum(np.abs(levels - tested), _FARTHEST) / width
        return np.maximum.accumulate(np.maximum(ratios, _LEAST_RATIO) + beyond)


def measure_swing_level(
    paths: Float[np.ndarray, "*stages times r"],
) -> Float[np.ndarray, "*stages"]:
    """The logarithm of how much each varies. No offset changes that."""
    return np.log(np.var(paths, axis=-2).sum(axis=-1) + 1e-300) / 2
