"""Recipes for a model with memory, and the model without as one more."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, final

import numpy as np

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.recipes.memory.methods import Method
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.effort import FINALISTS
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.recipe import Candidate, Recipe
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.memory.bounded import stays_bounded
from ddvms_jax.selection.memory.contest import Contest, Data
from ddvms_jax.selection.winner import Winner
from ddvms_jax.threads import unlocked_property

#: A weaker ridge that takes off less of the error than this gives the same model, in effect.
_GAIN = 0.99


@final
@dataclass(frozen=True, eq=False)
class MemoryCandidate(Candidate):
    contest: Contest
    data: Data
    method: Method
    label: str

    @property
    def size(self) -> tuple[int, ...]:
        return 1, self.method.weights(self.data.records), self.method.stages

    def dynamics(self, fold: Fold, parameters: Parameters) -> Simulator:
        seen = self.data.seen(fold)
        return seen.memory(self.method).at(parameters)

    def is_bounded(self) -> bool:
        memory, problem = self.data.memory(self.method), self.data.problem
        return stays_bounded(memory, problem, self.contest.options)

    def follows_growth(self) -> bool:
        return follows_growth(self.data.problem, partial(self.dynamics, EVERYTHING))


@final
@dataclass(frozen=True, eq=False)
class MemoryRecipe(Recipe):
    """The `methods` give maps that differ only in their weights, so that they race as one batch.

    The most regularised comes first.
    """

    contest: Contest
    data: Data
    methods: tuple[Method, ...]
    label: str

    @property
    def r(self) -> int:
        return self.data.problem.r

    def enter(self) -> None:
        self.finalists()

    def finalists(self) -> list[MemoryCandidate]:
        return list(self._raced)

    @unlocked_property
    def _raced(self) -> dict[MemoryCandidate, float]:
        """The best, and as fallbacks some that are more regularised and did not do as well."""
        contest, problem, fold = self.contest, self.data.problem, self.contest.folds[0]
        paths = contest.paths(self.data, self.methods, fold)
        rough, records = contest.trials(problem, fold).error(paths), [0]
        for index, error in enumerate(rough):
            records += [index] * bool(error < _GAIN * rough[records[-1]])
        kept = records[-FINALISTS:]
        errors = contest.errors(problem, fold, [path[:, kept] for path in paths])
        own = (
            MemoryCandidate(contest, self.data, self.methods[index], self.label) for index in kept
        )
        return dict(zip(own, errors.tolist(), strict=True))

    def errors(self, finalists: Sequence[Any], score: int) -> np.ndarray:
        if score == 0:
            return np.array([self._raced[x] for x in finalists])
        fold = self.contest.folds[score]
        paths = self.contest.paths(self.data, [x.method for x in finalists], fold)
        return self.contest.errors(self.data.problem, fold, paths)

    def __str__(self) -> str:
        return self.label


@final
@dataclass(frozen=True, eq=False)
class NoMemory(Recipe, Candidate):
    """The winner among the models without memory, with its decoder. It is simpler than any with."""

    contest: Contest
    winner: Winner
    decoder: DecoderRecipe

    @property
    def r(self) -> int:
        return self.winner.problem.r

    @property
    def size(self) -> tuple[int, ...]:
        return (0,)

    def dynamics(self, fold: Fold, parameters: Parameters) -> Simulator:
        return self.winner.candidate.dynamics(fold, parameters)

    def is_bounded(self) -> bool:
        return self.winner.errors is not None

    def follows_growth(self) -> bool:
        return self.winner.candidate.follows_growth()

    def enter(self) -> None:
        self.errors([self], 0)

    def finalists(self) -> list[Candidate]:
        return [self]

    def errors(self, finalists: Sequence[Any], score: int) -> np.ndarray:
        problem, fold = self.winner.problem, self.contest.folds[score]

        def measured() -> np.ndarray:
            trials = self.contest.trials(problem, fold)
            test = BackTest.of(problem, fold, self.dynamics, trials.origins)
            return np.array([trials.error([self.decoder.states(test, x) for x in test.paths])])

        return problem.once((self, fold), measured)

    def __str__(self) -> str:
        return "no memory"
