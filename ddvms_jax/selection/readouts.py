"""Fit a readout, and choose its kind and its ridge weight on held-back data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.arrays import AnyArray
from ddvms_jax.dynamics.features import Block, Features
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.term import UNDRIVEN, Drive
from ddvms_jax.reduction.problem import Table
from ddvms_jax.rom.readout import Encoding, Polynomial, Radial, Readout

Values = Float[np.ndarray, "times values"]
Kind = Callable[[Table], Encoding]

_RIDGES = np.logspace(-2, -14, 7)
_MOST_CENTRES, _MOST_ROWS = 200, 4000
#: Data on a cycle says nothing of a readout just off it, so each is also tried this far away, as a
#: fraction of the spread. A tenth of what a start may be off by is enough to show a wild one.
_NUDGE = 3e-3
#: A richer kind must cut the held-back error to this fraction of a plainer one's.
_MARGIN = 0.9


class Sample(NamedTuple):
    states: Table
    values: Values
    drive: Drive = UNDRIVEN


@dataclass(frozen=True)
class Recipe:
    kind: Kind
    ridge: float

    def fit(self, data: Sample) -> Readout:
        return _readouts(self.kind, data, [self.ridge])[0]


def polynomial(blocks: Sequence[Block], a: Table) -> Polynomial:
    size = np.linalg.norm(a.std(axis=0)) or 1.0
    return Polynomial(Features(tuple(blocks)), a.mean(axis=0), np.asarray(size))


def radial(width: float, a: Table) -> Radial:
    """Each centre is the state that is farthest from those before it."""
    width *= float(np.linalg.norm(a.std(axis=0))) or 1.0
    chosen, distances = [len(a) - 1], np.linalg.norm(a - a[-1], axis=1)
    while len(chosen) < _MOST_CENTRES and distances.max() > width / 8:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(a - a[chosen[-1]], axis=1))
    return Radial(a[chosen], np.asarray(width))


#: Plainest first. The products are of as many leading modes as keep them to a few hundred.
KINDS: tuple[Kind, ...] = (
    partial(polynomial, [Monomials(0, 1)]),
    partial(polynomial, [Monomials(0, 1), Monomials(2, 2, leading=24)]),
    partial(polynomial, [Monomials(0, 1), Monomials(2, 3, leading=10)]),
    *(partial(radial, width) for width in (1.0, 0.5, 0.25)),
)


def choose_recipe(
    seen: Sample, held_back: Sample, kinds: Sequence[Kind] = KINDS, floor: float = 0.0
) -> Recipe:
    """`held_back` pairs the model's own states with true values. No fit gets below `floor`."""
    noise = np.random.default_rng(0).standard_normal(held_back.states.shape)
    size = _NUDGE * np.linalg.norm(seen.states.std(axis=0)) / np.sqrt(noise.shape[1])
    best, least = Recipe(kinds[0], _RIDGES[0]), np.inf
    for kind in kinds:
        readouts = _readouts(kind, seen, _RIDGES.tolist())
        encoding = readouts[0].encoding
        here, near = (encoding(held_back.states + s * noise, held_back.drive) for s in (0, size))
        errors = []
        for readout in readouts:
            found = np.clip(here @ readout.weights.T, readout.lowest, readout.highest)
            miss = mean_square(found - held_back.values)
            errors.append(
                max(miss - floor, 0.05 * floor) + mean_square((near - here) @ readout.weights.T)
            )
        if min(errors) < _MARGIN**2 * least:
            best, least = Recipe(kind, _RIDGES[np.argmin(errors)]), min(errors)
    return best


def mean_square(rows: AnyArray) -> float:
    return float(np.mean(np.sum(rows**2, axis=1)))


def _readouts(kind: Kind, data: Sample, ridges: Sequence[float]) -> list[Readout]:
    some = np.unique(np.linspace(0, len(data.states) - 1, _MOST_ROWS).astype(int))
    a, values = data.states[some], data.values[some]
    encoding = kind(a)
    features = encoding(a, Drive(*(None if x is None else x[some] for x in data.drive)))
    left, sizes, right = np.linalg.svd(features, full_matrices=False)
    loads = left.T @ values
    unexplained = np.sum((values - left @ loads) ** 2, axis=0)
    # A curved readout may go as far again beyond what it has seen, and no further.
    low, high = data.values.min(axis=0), data.values.max(axis=0)
    reach = np.inf if encoding.is_linear else high - low
    readouts = []
    for ridge in ridges:
        gains = sizes / (sizes**2 + ridge * sizes[0] ** 2)
        kept = (gains * sizes)[:, None]
        residual = unexplained + np.sum(((1 - kept) * loads) ** 2, axis=0)
        # James-Stein: take off what so many features would explain of pure noise.
        by_chance = residual * kept.sum() / max(len(a) - kept.sum(), 1)
        explained = np.sum((kept * loads) ** 2, axis=0)
        share = np.clip(1 - by_chance / np.maximum(explained, np.finfo(float).tiny), 0, 1)
        weights = (share * gains[:, None] * loads).T @ right
        readouts.append(Readout(encoding, weights, low - reach, high + reach))
    return readouts
