"""A candidate with more freedom must win by a margin."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.candidates import Space, Triples
from ddvms_jax.closure.forms import Form

Values = Float[np.ndarray, " candidates"]


@dataclass(frozen=True)
class Handicaps:
    """Factors on the part of a cost above `floor`: for each form, and for three scales."""

    forms: Mapping[Form, float] = field(default_factory=dict)
    three_scales: float = 1.0
    floor: float = 0.0

    def factors(self, space: Space, triples: Triples) -> Values:
        own = np.array([self.forms.get(x.family.form, 1) if x else 1 for x in space.entries])
        return own[triples[:, 1:]].max(axis=1) * np.where(triples[:, 0] > 0, self.three_scales, 1)

    def charged(self, costs: Values, factors: Values) -> Values:
        return costs + (factors - 1) * np.maximum(costs - self.floor, 0)

    def most(self, bound: float, factors: Values) -> Values:
        """The highest costs that are charged no more than `bound`."""
        return np.minimum(bound, self.floor + (bound - self.floor) / factors)
