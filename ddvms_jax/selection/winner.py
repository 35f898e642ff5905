"""The candidate that the rule has picked at one r, with its back-tests."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, final

import jax

from ddvms_jax.dynamics.driven import Factors
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.recipes.noise.autoregression import Shape
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.search.backtest import BackTest, restarts_of
from ddvms_jax.search.folds import held_back_folds, origins, pooled
from ddvms_jax.search.recipe import Candidate
from ddvms_jax.selection.closures import Closure
from ddvms_jax.selection.families import drive_factors, taking_drive
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.summary import selection_of


class Randomness(NamedTuple):
    """What a model's perturbations are fitted with. See `Perturbations`."""

    shape: Shape = Shape()
    size: float = 1.0
    corrected: bool = False
    scored: bool = False
    averaged: bool = False
    sensors: Any = None


class Refused(NamedTuple):
    """A candidate that forecast far better than the winner, but was not bounded."""

    candidate: Candidate
    problem: ReducedProblem


@dataclass(frozen=True, eq=False)
class Winner(ABC):
    """`rows` say how each recipe did. With no `errors`, it is only the least bad candidate."""

    candidate: Candidate
    problem: ReducedProblem
    options: Options
    errors: Sequence[float] | None
    rows: Sequence[Row]
    _tests: dict[Fold, BackTest] = field(default_factory=dict, kw_only=True)

    @property
    @abstractmethod
    def label(self) -> str:
        """For the table."""

    @property
    def randomness(self) -> Randomness:
        return Randomness()

    @abstractmethod
    def parts(self, whole: ReducedProblem, rows: Sequence[Row]) -> dict[str, Any]:
        """Those of a `FittedModel`, fitted to the record of which `problem` is all or a sample."""

    @abstractmethod
    def tested(self, fold: Fold) -> BackTest: ...

    @property
    @abstractmethod
    def folds(self) -> list[Fold]:
        """Those that hold something back."""

    @property
    @abstractmethod
    def forecast_folds(self) -> list[list[Fold]]:
        """Those that show the error to expect of a forecast. Each group is one back-test."""

    @property
    def factors(self) -> list[Factors]:
        return drive_factors(self.problem, self.options.formulas)

    def back_test(self, fold: Fold) -> BackTest:
        if fold not in self._tests:
            self._tests[fold] = self.tested(fold)
        return self._tests[fold]

    def test_from_one_state(self, fold: Fold) -> BackTest:
        """As `predict` would go: with no history, and without noise."""
        starts = [x._replace(since=x.start) for x in restarts_of(self.problem, fold)]
        return BackTest.of(self.problem, fold, self.candidate.dynamics, starts)

    def retraced(self, folds: Sequence[Fold]) -> list[BackTest]:
        """The forecasts of those back-tests, by the model that saw everything.

        There are none if it was tested from many starts, since those leave less to luck.
        """
        return []

    def followed(self) -> list[BackTest]:
        """With too little data to hold any back, the replay stands in."""
        return [self.back_test(fold).followed() for fold in self.folds or [EVERYTHING]]


class ManyForecastsWinner(Winner):
    """It was tested from many starts within each of the `contest_folds`."""

    @property
    @abstractmethod
    def contest_folds(self) -> list[Fold]: ...

    @property
    def folds(self) -> list[Fold]:
        return [fold for fold in self.contest_folds if fold != EVERYTHING]

    @property
    def forecast_folds(self) -> list[list[Fold]]:
        return pooled(self.problem, self.folds)


@final
@dataclass(frozen=True, eq=False)
class ClosureWinner(Winner):
    """The best of the recipes up to `closure`."""

    candidate: Closure
    closure: str
    refused: Refused | None = None

    @property
    def label(self) -> str:
        return "no memory"

    def parts(self, whole: ReducedProblem, rows: Sequence[Row]) -> dict[str, Any]:
        own = self.candidate
        model = own.model() if whole is self.problem else own.refitted(whole)
        return {
            "dynamics": Equation(
                jax.device_put(taking_drive(model, self.factors)),
                own.search.settings.scheme,
                own.smoothing(),
            ),
            "selection": selection_of(own, self.closure, self.errors, rows),
        }

    def tested(self, fold: Fold) -> BackTest:
        starts = restarts_of(self.problem, fold)
        return BackTest.of(self.problem, fold, self.candidate.dynamics, starts)

    def retraced(self, folds: Sequence[Fold]) -> list[BackTest]:
        starts = sorted(x for fold in folds for x in restarts_of(self.problem, fold))
        return [BackTest.of(self.problem, EVERYTHING, self.candidate.dynamics, starts)]

    @property
    def folds(self) -> list[Fold]:
        return held_back_folds(self.problem)

    @property
    def forecast_folds(self) -> list[list[Fold]]:
        return [[fold] for fold in origins(self.problem)]
