"""When a fit has taken enough Gauss-Newton steps. A gain is the fall of the misfit's logarithm."""

import math

#: Each fit starts near its minimum, so a few steps do.
_STEPS = 4
#: A step that gains less than this is the last.
_SLIGHT = 0.02
#: A gain that is foretold may be off by this factor.
_DOUBT = 2.0


class Stopping:
    """For a fit of so many `weights` to so many `values`."""

    def __init__(self, weights: int, values: int) -> None:
        # About what the weights would gain if the misfit were all random.
        self._chance = max(math.log1p(weights / values), _SLIGHT)
        self._gains: list[float] = []
        self._converging = True

    def is_last(self, before: float, after: float, halvings: int) -> bool:
        """Asked once for each step that lowered the misfit, with how often it was halved."""
        gains = self._gains
        if len(gains) + 1 == _STEPS or after == 0:
            return True
        gain = math.log(before / after)
        self._converging &= halvings == 0 and gain < min(gains, default=math.inf)
        gains.append(gain)
        if halvings == 0:
            return gain < _SLIGHT or _DOUBT * self._foretold() < _SLIGHT
        # Halved once, a step may gain little because it still went past the minimum. Halved more
        # often, it crawls along a curved valley, whose end a few more steps would not reach.
        return halvings > 1 and gain < self._chance

    def _foretold(self) -> float:
        """Near a minimum, steps are whole and gains shrink about geometrically. Elsewhere, a
        small gain may come before a large one."""
        if not self._converging or len(self._gains) < 2:
            return math.inf
        return self._gains[-1] ** 2 / self._gains[-2]
