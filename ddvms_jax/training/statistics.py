"""How far the long-time statistics of an ensemble of changed models are from the data's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.moments import ensemble_moments
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Term
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.correlation import Correlation
from ddvms_jax.search.sampling import BLOCKS, error_of_mean, sampling_error
from ddvms_jax.search.scores import Average

#: A push for each mode, then a rate of growth for each, in the units of `Ensemble.correction`.
Changes = Float[np.ndarray, "*members changes"]
Misses = Float[np.ndarray, "*members statistics"]

#: A unit push is this fraction of a mode's typical rate, and a unit growth this fraction of the
#: rate at which the energy forgets itself. That shows through the luck of one run, and is still
#: small enough to act linearly.
_UNIT = 0.05


class Statistics(NamedTuple):
    """Misses of each member. Those of the first two have a norm of 1 if they equal the data's luck.

    `wander` is the logarithm of how much more its mean changes from stretch to stretch than the
    data's. A model that wanders has a poor mean in each run, however unbiased it is.
    """

    means: Misses
    variances: Misses
    wander: Misses


@final
class Correction(Term, tag="Correction"):
    """A constant, and a linear term that acts on each mode by itself."""

    constant: Float[AnyArray, "*members r"]
    growth: Float[AnyArray, "*members r"]

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.constant + self.growth * a

    def added_to(self, model: Model) -> Model:
        own = Operators(self.constant, np.diag(self.growth), np.zeros((model.r,) * 3))
        return model.with_closure(model.closure + own)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Runs as long as the data's, from snapshots all along it. `averages` has one for each run."""

    rom: FittedModel
    problem: ReducedProblem
    averages: Sequence[Average]
    random: np.random.Generator

    def correction(self, changes: Changes) -> Correction:
        push, growth = np.split(changes * self._units, 2, axis=-1)
        return Correction(push - growth * self.problem.coefficients.mean(axis=0), growth)

    def misses(self, changes: Changes) -> Statistics:
        """Not finite for a member that blows up."""
        terms, pairs = self.correction(changes), zip(self.problem.runs, self.averages, strict=True)
        with np.errstate(all="ignore"):
            each = [self._misses(run, average, terms) for run, average in pairs]
        return Statistics(*(np.hstack(x) / np.sqrt(len(each)) for x in zip(*each, strict=True)))

    @cached_property
    def _units(self) -> Float[np.ndarray, " changes"]:
        run = max(self.problem.runs, key=len)
        energy = np.sum((run.coefficients - run.coefficients.mean(axis=0)) ** 2, axis=1)
        recall = Correlation.of(Run(run.times, energy[:, None], run.rates)).time
        return _UNIT * np.append(np.abs(run.rates).mean(axis=0), np.full(self.rom.r, 1 / recall))

    def _misses(self, run: Run, average: Average, terms: Correction) -> Statistics:
        rom, a, count = self.rom, run.coefficients, len(terms.growth)
        steps, inputs = stepping.subdivide(run.times, rom.max_step, rom.r), None
        starts = a[self.random.choice(len(a), count, replace=len(a) < count)]
        if rom.model.needs.inputs and run.inputs is not None:
            inputs = stepping.spline(run.times, run.inputs)(steps.sample_times())
            starts = np.tile(a[0], (count, 1))
        dynamics = rom.simulator(run.parameters)
        assert isinstance(dynamics, Equation)
        means, variances = ensemble_moments(dynamics, terms, starts, steps, inputs, BLOCKS)
        series, observed = a @ average.matrix.T, means @ average.matrix.T
        shifts = observed.mean(axis=1) - series.mean(axis=0) - average.offset
        luck = sampling_error(series)
        wander = 2 * np.log(error_of_mean(observed, series) / luck)
        squares = (a - a.mean(axis=0)) ** 2 - self.problem.noise**2
        totals = (x.sum(axis=1, keepdims=True) for x in (variances, squares))
        both = [_ratios(variances, squares), _ratios(*totals)]
        return Statistics(shifts / luck, np.hstack(both) / np.sqrt(2), wander[:, None])


def _ratios(variances: np.ndarray, squares: np.ndarray) -> Misses:
    """As logarithms, so that a burst does not outweigh all other members."""
    target = np.maximum(squares.mean(axis=0), 1e-300)
    return target * np.log(np.maximum(variances, 1e-6 * target) / target) / sampling_error(squares)
