"""The few distributions that every fit needs. Importing SciPy's would take longer than its POD."""

import math
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " values"]

#: Between so many points, Student's quantiles are right to about five digits.
_POINTS = 10_001


def normal_quantile(share: float) -> float:
    return NormalDist().inv_cdf(share)


def normal_within(widths: Values) -> Values:
    """The share of a standard normal variable that lies within each half width."""
    return np.array([math.erf(x) for x in (widths / math.sqrt(2)).tolist()])


def student_quantiles(freedom: float, shares: Values) -> Values:
    """With t = sqrt(freedom) tan(angle), the angle's density is a power of its cosine."""
    reach = min(math.pi / 2, 12 / math.sqrt(freedom))
    edges = np.linspace(-reach, reach, _POINTS)
    below = np.append(0, np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1)))
    return math.sqrt(freedom) * np.tan(np.interp(shares, below / below[-1], edges))


def chi_square_quantile(freedom: float, share: float) -> float:
    """Its cube root is nearly normal (Wilson and Hilferty, 1931). In the upper tail, to 2 %."""
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + normal_quantile(share) * math.sqrt(variance)) ** 3
