"""A neural state-space model: hidden states, moved and read out by one layer of sigmoid units."""

from dataclasses import dataclass, replace
from typing import final

import numpy as np
from scipy.linalg import block_diag

from ddvms_jax.dynamics.memory.nonlinear import Sigmoids
from ddvms_jax.dynamics.memory.regressed import Hidden
from ddvms_jax.recipes.memory.curves import Layer, Line
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.methods import Method
from ddvms_jax.recipes.memory.records import Records

#: The ticks that the state is found from, and the ticks of a forecast that is trained on.
LAGS, HORIZON = 16, 48


@final
@dataclass(frozen=True)
class TrainedStates(Method):
    """Networks from several `seeds`, each trained for so many `steps`.

    Inputs hold the paths of the seeds together, so a driven model is their mean. Free paths would
    part, and their mean would fade, so there the seed that fits best is taken.
    """

    states: int
    units: int = 16
    seeds: int = 4
    steps: int = 1000

    @property
    def lookback(self) -> int:
        return LAGS

    def fit(self, records: Records) -> Hidden:
        from ddvms_jax.recipes.memory.adam import train_seeds  # optax is slow to import

        length = min(LAGS, max(records.longest // 4, 1))
        horizon = int(np.clip((records.longest - length) // 2, 1, HORIZON))
        linear = HiddenStates(length, self.states, Line()).fit(records)
        maps = train_seeds(linear, records, horizon, self.units, self.seeds, self.steps)
        return average_maps(maps) if records.inputs else maps[0]

    def weights(self, records: Records) -> int:
        return HiddenStates(LAGS, self.states, Layer(self.units)).weights(records)

    def __str__(self) -> str:
        return f"a network of {self.states} hidden states and {self.units} units"


def average_maps(maps: list[Hidden]) -> Hidden:
    """One map that holds the states and the units of all, and observes the mean of theirs."""
    first, count = maps[0], len(maps)
    inners = [np.asarray(x.nonlinearity.inner) for x in maps]  # type: ignore[attr-defined]
    states, units = first.encoder.shape[1], inners[0].shape[1]
    shared, r = len(first.projection) - states, first.weights.shape[1] - states
    projections, weights = [], []
    for member, place in zip(maps, np.eye(count)[..., None], strict=True):
        # These matrices place a member's states and features among those of all.
        own_states, own_units = (np.kron(place, np.eye(size)) for size in (states, units))
        linear = block_diag(own_states, np.eye(shared))
        features = block_diag(linear, own_units)
        lifted = np.kron(np.eye(len(member.weights) // features.shape[1]), features)
        projections.append(linear @ member.projection)
        weights.append(lifted @ member.weights @ block_diag(own_states.T, np.eye(r) / count))
    inner = np.vstack([block_diag(*(x[:-1] for x in inners)), np.hstack([x[-1] for x in inners])])
    return replace(
        first,
        projection=np.hstack(projections),
        nonlinearity=Sigmoids(inner),
        weights=np.sum(weights, axis=0),
        encoder=np.hstack([x.encoder for x in maps]),
    )
