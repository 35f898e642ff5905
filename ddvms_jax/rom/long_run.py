"""A model's long runs beside the data, for the verdict and for pictures."""

from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.storable import Storable


@final
@dataclass(frozen=True, eq=False)
class LongRun(Storable, tag="LongRun"):
    """`variance` is that of the full state over the data's. `within_modes` is the same of the
    coefficients as they would be measured, `mean` the miss of their mean over their spread, and
    `autocorrelation` the root mean square miss of that. The data's sampling error in those three
    decides whether the climate `holds`.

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
    within_modes: float | None = None

    def __str__(self) -> str:
        differs = self.within_modes is not None and abs(self.within_modes - self.variance) > 0.03
        modes = f" ({self.within_modes:.2f} within the modes, as measured)" if differs else ""
        return (
            f"{self.variance:.2f} times the data's variance{modes}, a mean that is off by "
            f"{100 * self.mean:.0f} % of the spread, and an autocorrelation that is off by "
            f"{self.autocorrelation:.2f}"
        )
