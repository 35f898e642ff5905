"""How far the long-time statistics of an ensemble of changed models are from the data's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.rollout import march, start_at
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Term
from ddvms_jax.dynamics.windows import Batch, Windows
from ddvms_jax.placement import Loop, note_launch, placing
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.correlation import Correlation
from ddvms_jax.search.sampling import BLOCKS, error_of_mean, sampling_error
from ddvms_jax.search.scores import Average

#: A push for each mode, then a rate of growth for each, in the units of `LongRuns.correction`.
Changes = Float[np.ndarray, "*members changes"]
Misses = Float[np.ndarray, "*members statistics"]
Members = Float[np.ndarray, "members r"]

#: A unit push is this fraction of a mode's typical rate, and a unit growth this fraction of the
#: rate at which the energy forgets itself. That shows through the luck of one run, and is still
#: small enough to act linearly.
_UNIT = 0.05
#: Variances count for less than means, since rare bursts make a model's far less certain.
_VARIANCES = 0.3
#: The most numbers in the paths that are held at once.
_MOST_HELD = 2**24


@final
class Correction(Term, tag="Correction"):
    """A constant, and a linear term that acts on each mode by itself."""

    constant: Float[AnyArray, "*members r"]
    growth: Float[AnyArray, "*members r"]

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.constant + self.growth * a

    def add_to(self, model: Model) -> Model:
        terms = Operators(self.constant, np.diag(self.growth), np.zeros((model.r,) * 3))
        return model.with_closure(model.closure + terms)


@dataclass(frozen=True, eq=False)
class LongRuns:
    """Runs as long as the data's, from snapshots all along it. `averages` has one for each run."""

    rom: FittedModel
    problem: ReducedProblem
    averages: Sequence[Average]
    random: np.random.Generator

    def correction(self, changes: Changes) -> Correction:
        push, growth = np.split(changes * self._units, 2, axis=-1)
        return Correction(push - growth * self.problem.coefficients.mean(axis=0), growth)

    def misses(self, changes: Changes) -> Misses:
        """Of the means and the variances in units of the data's luck, and how much a mean wanders.

        A model that wanders has a poor mean in each run, however unbiased it is. The misses are not
        finite for a member that blows up.
        """
        terms, pairs = self.correction(changes), zip(self.problem.runs, self.averages, strict=True)
        with np.errstate(all="ignore"):
            each = [self._misses(run, average, terms) for run, average in pairs]
        return np.hstack(each) / np.sqrt(len(each))

    @cached_property
    def _units(self) -> Float[np.ndarray, " changes"]:
        run = max(self.problem.runs, key=len)
        energy = np.sum((run.coefficients - run.coefficients.mean(axis=0)) ** 2, axis=1)
        recall = Correlation.of(Run(run.times, energy[:, None], run.rates)).time
        return _UNIT * np.append(np.abs(run.rates).mean(axis=0), np.full(self.rom.r, 1 / recall))

    def _misses(self, run: Run, average: Average, terms: Correction) -> Misses:
        a, count = run.coefficients, len(terms.growth)
        rows = self.random.choice(len(a), count, replace=len(a) < count)
        # Only the first snapshot goes with the start of the inputs.
        starts = a[np.zeros(count, int) if self.rom.needs.inputs else rows]
        means, variances = run_members(self.rom.dynamics, terms, starts, run, BLOCKS)
        series, observed = a @ average.matrix.T, means @ average.matrix.T
        shifts = observed.mean(axis=1) - series.mean(axis=0) - average.offset
        luck = sampling_error(series)
        wander = 2 * np.log(error_of_mean(observed, series) / luck)
        squares = (a - a.mean(axis=0)) ** 2 - self.problem.noise**2
        totals = (x.sum(axis=1, keepdims=True) for x in (variances, squares))
        ratios = np.hstack([_ratios(variances, squares), _ratios(*totals)]) / np.sqrt(2)
        return np.hstack([shifts / luck, _VARIANCES * ratios, wander[:, None]])


def run_members(
    equation: Any, terms: Correction, starts: Members, run: Run, parts: int
) -> tuple[Float[np.ndarray, "members parts r"], Members]:
    """Each member's means over equal parts of a run's times, and its variances over all of them."""
    batch, (steps,) = Batch.of(equation, Windows([run.history.rows(slice(1))], [run.history]))
    lengths, inputs = jax.tree.map(lambda x: x[0], (batch.lengths, batch.inputs))
    rows = np.array_split(steps.reached[1:] - 1, min(parts, len(run) - 1))
    driven = equation.at(run.parameters).strip()
    with placing(Loop.of(driven, len(starts), len(lengths))):
        moments = _moments(driven, terms, starts, lengths, inputs, rows)
        note_launch(len(starts), len(starts), len(lengths), moments)
    return jax.tree.map(np.asarray, moments)


@eqx.filter_jit
def _moments(
    equation: Equation, terms: Any, starts: Any, lengths: Any, inputs: Any, rows: Any
) -> Any:
    def run_member(member: tuple[Correction, Coefficients]) -> Any:
        # Not summed into the operators, so that the members share one tensor.
        field = replace(equation.field, others=(*equation.field.others, member[0]))
        changed = replace(equation, model=field)
        _, path = march(changed, start_at(changed, member[1], inputs), lengths, inputs)
        means = jnp.stack([path[part].mean(axis=0) for part in rows])
        return means, path[jnp.concatenate(rows)].var(axis=0)

    at_once = max(_MOST_HELD // (len(lengths) * starts.shape[1]), 1)
    return jax.lax.map(run_member, (terms, starts), batch_size=min(at_once, len(starts)))


def _ratios(variances: np.ndarray, squares: np.ndarray) -> Misses:
    """As logarithms, so that a burst does not outweigh all other members."""
    target = np.maximum(squares.mean(axis=0), 1e-300)
    return target * np.log(np.maximum(variances, 1e-6 * target) / target) / sampling_error(squares)
