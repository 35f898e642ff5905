"""Pool the errors of back-tests that saw more and less of the data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

#: Of the forecast, of its modes alone, of the last snapshot and of the mean.
SquaredErrors = Float[np.ndarray, "4 bins quantities"]

#: If the last block of data cut the error by g, the next is expected to cut it by g to this power,
#: give or take as much, and by no more than half.
_LEARNING, _MOST_GAIN = 0.3, np.log(2)
#: A back-test with over this many times the error of another is of a model unlike the other's.
_UNLIKE = 2.0


def join_tests(each: Sequence[SquaredErrors], leads: np.ndarray) -> SquaredErrors:
    """The shortest back-test saw the most data, so it speaks as far as it reaches.

    Beyond that, the next says how errors grow, though to no more than its own. If that one is far
    worse it says little, and they grow at least as time does, and at most as its square.
    """
    joined, *longer = sorted(each, key=lambda errors: errors.shape[1])
    for errors in longer:
        reached, end = joined.shape[1], joined[:, -1:]
        at_join, beyond = errors[:, reached - 1 : reached], errors[:, reached:]
        drift = (leads[reached : errors.shape[1], None] / leads[reached - 1]) ** 2
        is_unlike = at_join > _UNLIKE**2 * end
        is_unlike[2:] = False  # the naive forecasts learn nothing
        growth = np.where(is_unlike, np.clip(beyond / at_join, drift, drift**2), beyond / at_join)
        joined = np.hstack([joined, np.minimum(end * growth, np.maximum(end, beyond))])
    return joined


def find_trend(each: Sequence[SquaredErrors]) -> tuple[float, float]:
    """`learnt` and `doubt` of the `Curves`, over the leads that all the back-tests reach.

    That a test with less data errs more is no cause for doubt. That it errs less shows luck.
    """
    by_data = sorted(each, key=lambda errors: errors.shape[1])
    shared = by_data[0].shape[1]
    latest, *earlier = (np.log(errors[0, :shared].mean()) / 2 for errors in by_data)
    if not earlier:
        return 1.0, 1.0
    gain = min(_LEARNING * max(earlier[0] - latest, 0), _MOST_GAIN)
    luck = max(latest - min(earlier), 0) / 2
    return float(np.exp(-gain)), float(np.exp(np.hypot(gain, luck) / 2))
