"""How far the mean of some samples is likely to lie from the mean of endlessly many."""

from typing import Any

import numpy as np
from jaxtyping import Float

#: A series is cut into this many stretches, whose means count as independent.
BLOCKS = 10


def sampling_error(series: Float[np.ndarray, "samples statistics"]) -> float:
    """Of up to `BLOCKS` samples, this is their standard error. Of one, it is taken as zero."""
    if len(series) == 1:
        return 0.0
    means = [part.mean(axis=0) for part in np.array_split(series, min(BLOCKS, len(series)))]
    return float(error_of_mean(np.array(means), series))


def error_of_mean(means: Float[np.ndarray, "*members parts statistics"], series: np.ndarray) -> Any:
    """No less than for independent samples, since the stretches of a cycle may agree exactly."""
    variance = means.var(axis=-2, ddof=1).sum(axis=-1) / means.shape[-2]
    return np.sqrt(np.maximum(variance, series.var(axis=0).sum() / len(series))) + 1e-300
