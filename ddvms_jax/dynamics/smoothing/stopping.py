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
        self._steps, self._whole_gain = 0, 0.0

    def is_last(self, before: float, after: float, halvings: int) -> bool:
        """Asked once for each step that lowered the misfit, with how often it was halved."""
        self._steps += 1
        if self._steps == _STEPS or after == 0:
            return True
        gain, earlier = math.log(before / after), self._whole_gain
        self._whole_gain = 0.0 if halvings else gain
        if halvings == 0:
            # The gains of whole steps shrink about geometrically, so two foretell the next.
            return gain < _SLIGHT or _DOUBT * gain**2 < _SLIGHT * earlier
        # Halved once, a step may gain little because it still went past the minimum. Halved more
        # often, it crawls along a curved valley, whose end a few more steps would not reach.
        return halvings > 1 and gain < self._chance
