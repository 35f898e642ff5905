"""A model's long runs beside the data, for the verdict and for pictures."""

from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.storable import Storable


@final
@dataclass(frozen=True, eq=False)
class LongRun(Storable, tag="LongRun"):
    """`mean` is the miss of the mean over the data's spread, `variance` the ratio of the variances,
    and `autocorrelation` the root mean square miss of that. The data's sampling error decides
    whether that `holds`.

    The rest is of a few unknowns: first the data's, and then the model's.
    """

    holds: bool
    mean: float
    variance: float
    autocorrelation: float
    labels: tuple[str, ...]
    edges: Float[np.ndarray, "shown bins+1"]
    densities: Float[np.ndarray, "2 shown bins"]
    frequencies: Float[np.ndarray, " frequencies"]
    powers: Float[np.ndarray, "2 shown frequencies"]

    def __str__(self) -> str:
        return (
            f"{self.variance:.2f} times the data's variance, a mean that is off by "
            f"{100 * self.mean:.0f} % of the spread, and an autocorrelation that is off by "
            f"{self.autocorrelation:.2f}"
        )
