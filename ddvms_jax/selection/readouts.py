"""Fit a readout, and choose its kind and its ridge weight on held-back data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.coordinates.readout import Encoding, Polynomial, Radial, Readout
from ddvms_jax.dynamics.features import Block, Features
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.term import UNDRIVEN, Drive
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.solve.ridge import factorise
from ddvms_jax.solve.rule import rule, typical

Values = Float[np.ndarray, "times values"]
Kind = Callable[[Table], Encoding]

_RIDGES = np.logspace(-2, -14, 7)
_MOST_CENTRES, _MOST_ROWS = 200, 4000
#: Data on a cycle says nothing of a readout just off it, so each is also tried this far away, as a
#: fraction of the spread. A tenth of what a start may be off by is enough to show a wild one.
_NUDGE = 3e-3


class Sample(NamedTuple):
    states: Table
    values: Values
    drive: Drive = UNDRIVEN


#: From runs, and the number of resolved modes.
Sampler = Callable[[Sequence[Run], int], Sample]


@dataclass(frozen=True)
class ReadoutRecipe:
    sampler: Sampler
    kind: Kind
    ridge: float

    def fit(self, problem: ReducedProblem) -> Readout:
        return _readouts(self.kind, self.sampler(problem.wide_runs, problem.r), [self.ridge])[0]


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


def choose_readout(
    tests: Sequence[BackTest], sampler: Sampler, kinds: Sequence[Kind]
) -> ReadoutRecipe:
    """`kinds` go from simple to rich."""
    pairs = [(sampler(x.seen.wide_runs, x.problem.r), _held_back(x, sampler)) for x in tests]
    errors = np.array([[_errors(kind, *pair) for pair in pairs] for kind in kinds]).mT
    ridges, spread = typical(errors).argmin(axis=1), np.linalg.norm(pairs[0][0].values.std(axis=0))
    chosen = rule(errors[range(len(kinds)), ridges], range(len(kinds)), float(spread)).chosen
    return ReadoutRecipe(sampler, kinds[chosen], float(_RIDGES[ridges[chosen]]))


def _held_back(test: BackTest, sampler: Sampler) -> Sample:
    """True values beside the model's own states, since its errors lead off the data.

    A state that is further off than the data's mean says nothing of a readout. The true one does.
    """
    truth = sampler([path.truth(test.view) for path in test.paths], test.problem.r)
    states = np.vstack(list(map(test.place, test.paths)))
    near = np.linalg.norm(states - truth.states, axis=1, keepdims=True) < test.problem.spread
    return truth._replace(states=np.where(near, states, truth.states))


def _errors(kind: Kind, seen: Sample, held_back: Sample) -> list[float]:
    """For each ridge weight."""
    (states, values, drive), readouts = _thinned(held_back), _readouts(kind, seen, _RIDGES.tolist())
    noise = np.random.default_rng(0).standard_normal(states.shape)
    size = _NUDGE * np.linalg.norm(seen.states.std(axis=0)) / np.sqrt(noise.shape[1])
    here, near = (readouts[0].encoding(states + s * noise, drive) for s in (0, size))
    # A true readout answers a nudge in proportion, so it is no merit to answer less.
    errors, due = [], _NUDGE * np.linalg.norm(seen.values.std(axis=0)) * np.sqrt(len(here))
    for readout in readouts:
        misses = np.clip(here @ readout.weights.T, readout.lowest, readout.highest) - values
        answer = max(np.linalg.norm((near - here) @ readout.weights.T), due)
        errors.append(np.hypot(np.linalg.norm(misses), answer) / np.sqrt(len(here)))
    return errors


def _thinned(data: Sample) -> Sample:
    some = np.unique(np.linspace(0, len(data.states) - 1, _MOST_ROWS).astype(int))
    return jax.tree.map(lambda rows: rows[some], data)


def _readouts(kind: Kind, data: Sample, ridges: Sequence[float]) -> list[Readout]:
    a, values, drive = _thinned(data)
    encoding = kind(a)
    svd = factorise(encoding(a, drive), values)
    unexplained = np.maximum(np.sum(values**2, axis=0) - np.sum(svd.loads**2, axis=0), 0)
    # A curved readout may go as far again beyond what it has seen, and no further.
    low, high = data.values.min(axis=0), data.values.max(axis=0)
    reach = np.inf if encoding.is_linear else high - low
    readouts = []
    for ridge in ridges:
        gains = Ridge().gains(svd.values, ridge)
        kept = (gains * svd.values)[:, None]
        residual = unexplained + np.sum(((1 - kept) * svd.loads) ** 2, axis=0)
        # James-Stein: take off what so many features would explain of pure noise.
        by_chance = residual * kept.sum() / max(len(a) - kept.sum(), 1)
        explained = np.sum((kept * svd.loads) ** 2, axis=0)
        share = np.clip(1 - by_chance / np.maximum(explained, np.finfo(float).tiny), 0, 1)
        weights = share[:, None] * svd.solve(gains)
        readouts.append(Readout(encoding, weights, low - reach, high + reach))
    return readouts
