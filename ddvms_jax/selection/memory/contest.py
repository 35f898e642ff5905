"""What all the recipes with memory share: the data on each fold, and what has been fitted to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddvms_jax.dynamics.driven import ParameterFactors
from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.memory.sampling import Sampling
from ddvms_jax.dynamics.rollout import rollout_each
from ddvms_jax.recipes.memory.methods import Method
from ddvms_jax.recipes.memory.observed import Clock, memory_of, records_of, sampling_of
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.pace import stiffness
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.effort import MOST_SUBSTEPS
from ddvms_jax.search.folds import memory_folds
from ddvms_jax.selection.decoder import DecoderRecipe, plain_decoder
from ddvms_jax.selection.families import drive_factors
from ddvms_jax.selection.memory.trials import Trials
from ddvms_jax.selection.options import Options


class Data(NamedTuple):
    """A problem as maps see it. With a `clock` of no substeps, they do not use its equation."""

    problem: ReducedProblem
    clock: Clock

    @property
    def sampling(self) -> Sampling:
        return sampling_of(self.problem, self.clock)

    @property
    def records(self) -> Records:
        key = ("records", self.clock)
        return self.problem.once(key, lambda: records_of(self.problem, self.sampling))

    def without_equation(self) -> "Data":
        return self._replace(clock=self.clock._replace(substeps=0))

    def seen(self, fold: Fold) -> "Data":
        return self._replace(problem=fold.seen(self.problem))

    def memory(self, method: Method) -> Memory:
        return self.problem.once(
            (method, self.clock),
            lambda: memory_of(
                method.fit(self.records), self.sampling, self.records, self.problem.galerkin
            ),
        )


class Contest:
    """The problems differ in r. `decoders` are those that have been chosen already, by r.

    With `from_first_states`, a whole run is forecast from its first state alone.
    """

    def __init__(
        self,
        problems: Sequence[ReducedProblem],
        options: Options,
        decoders: Mapping[int, DecoderRecipe],
        from_first_states: bool,
    ) -> None:
        self._decoders, self._from_first_states = dict(decoders), from_first_states
        self.options, self.widest = options, problems[-1]
        self.clock = clock_of(self.widest, options.formulas)
        self.data = {problem.r: Data(problem, self.clock) for problem in problems}
        self.folds = memory_folds(self.widest, self.clock.spacing)

    def trials(self, problem: ReducedProblem, fold: Fold) -> Trials:
        """The same origins at every r. A fold's own basis, though, depends on r."""
        make = (
            Trials.from_first_states if self._from_first_states and fold.start == 1 else Trials.of
        )
        shared = self.widest.once((make, fold), lambda: make(self.widest, fold, self.clock.spacing))
        return problem.once((shared, fold), lambda: replace(shared, view=fold.view(problem)))

    def errors(self, problem: ReducedProblem, fold: Fold, paths: list[np.ndarray]) -> np.ndarray:
        """Of the state, with the unresolved scales decoded if that helps."""
        if (decoder := self._decoder(problem)).readout is not None:
            seen, limit = fold.seen(problem), 2 * problem.peak
            paths = [np.fmin(np.fmax(x, -limit), limit) for x in paths]
            rows = (decoder.further(seen, x.reshape(-1, problem.r)) for x in paths)
            pairs = zip(paths, rows, strict=True)
            paths = [np.concatenate([x, y.reshape(*x.shape[:-1], -1)], -1) for x, y in pairs]
        return self.trials(problem, fold).error(paths)

    def _decoder(self, problem: ReducedProblem) -> DecoderRecipe:
        if problem.r not in self._decoders:
            fold, origins = self.folds[0], self.trials(problem, self.folds[0]).origins
            runs = fold.view(problem).runs
            truths = [runs[x.run].coefficients[x.start + 1 : x.stop] for x in origins]
            self._decoders[problem.r] = plain_decoder(
                BackTest.along(problem, fold, origins, truths)
            )
        return self._decoders[problem.r]

    def paths(self, data: Data, methods: Sequence[Method], fold: Fold) -> list[np.ndarray]:
        """(times, methods, r) from each origin. The maps may differ only in their weights."""
        trials = self.trials(data.problem, fold)
        each = [data.seen(fold).memory(method) for method in methods]
        return [paths[1:] for paths in rollout_each(each, trials.windows)]


def clock_of(problem: ReducedProblem, formulas: Sequence[str]) -> Clock:
    clock, found = plain_clock(problem), drive_factors(problem, formulas)
    factors = next((x for x in found if isinstance(x, ParameterFactors)), None)
    substeps = 0 if problem.learned else int(np.ceil(clock.spacing * stiffness(problem)))
    return clock._replace(substeps=substeps * (substeps <= MOST_SUBSTEPS), factors=factors)
