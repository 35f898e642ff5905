"""A small nonlinear state-space model, as subspace identification and one regression start it."""

from dataclasses import dataclass, replace

import numpy as np

from ddvms_jax.arrays import joined, with_one
from ddvms_jax.dynamics.memory.regressed import Hidden
from ddvms_jax.recipes.memory.curves import Curve
from ddvms_jax.recipes.memory.directions import predictive_directions
from ddvms_jax.recipes.memory.lags import standardise
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.ridge import ridge_path

_MOST_WINDOWS = 4000
#: The encoder may draw on so many more directions than there are states. They hold the harmonics,
#: which it has to cancel.
_FURTHER_DIRECTIONS = 6


@dataclass(frozen=True)
class HiddenStates:
    """So many `states`, found from `length` samples."""

    length: int
    states: int
    curve: Curve
    #: The regression only has to give a start that does not blow up, so it is well damped.
    ridge: float = 1e-4

    def weights(self, records: Records) -> int:
        arguments = self.states + records.columns - records.r
        features = arguments + 1 + self.curve.features(arguments)
        encoder = (self.states + _FURTHER_DIRECTIONS + 1) * self.states
        return (features * (self.states + records.r) + encoder) * (
            1 + records.factors.shape[1]
        ) + self.curve.inner(arguments)

    def fit(self, records: Records) -> Hidden:
        directions = predictive_directions(records, self.length)
        directions = directions[:, : self.states + _FURTHER_DIRECTIONS]
        size, r = min(self.states, directions.shape[1]), records.r
        samples, factors = records.windows(self.length + 1, _MOST_WINDOWS)
        encoder = np.eye((directions.shape[1] + 1) * (1 + factors.shape[1]), size)
        blank = Hidden(self.length, np.empty(0), None, np.empty(0), directions, encoder)  # type: ignore[arg-type]
        now, then = (blank.encode(x, factors) for x in (samples[:, :-1], samples[:, 1:]))
        seen, forcing = samples[:, -1, :r], samples[:, -1, r:]
        known = with_one(now, forcing)
        projection = standardise(np.eye(known.shape[1], known.shape[1] - 1), known)
        shape = replace(
            blank, projection=projection, nonlinearity=self.curve.over(known @ projection)
        )
        rows = shape.features(now, forcing, factors), joined(then - now, seen)
        return replace(shape, weights=ridge_path([rows], [self.ridge])[0])

    def __str__(self) -> str:
        return f"{self.states} hidden states, {self.curve}"
