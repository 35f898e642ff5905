"""The options of `select`: checked early, then completed by the default rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import diffrax
import numpy as np

from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Form
from ddvms_jax.data import checks
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.forecast import DIVERGED
from ddvms_jax.selection import rule
from ddvms_jax.selection.execution import Execution
from ddvms_jax.selection.handicap import Handicaps
from ddvms_jax.selection.scores import Score
from ddvms_jax.selection.search import Settings

CLOSURES = ("none", "2s", "3s")
MODELS = ("quadratic", "auto")

Families = Family | Form | Sequence[Family | Form] | None


@dataclass(frozen=True, kw_only=True)
class Options:
    closure: str = "3s"
    horizon: float | None = None
    families: Families = None
    small_families: Families = None
    r1: int | Sequence[int] | None = None
    score: Score | None = None
    stepper: str | diffrax.AbstractSolver = "rk4"
    max_step: float | None = None
    bounded: bool = True
    perturbation: float = rule.PERTURBATION
    model: str = "quadratic"
    parameter_features: Sequence[str] | str | None = None
    budget: float | None = None
    execution: Execution = field(default_factory=Execution)

    @classmethod
    def of(cls, **options: Any) -> Self:
        for name in options:
            checks.one_of(name, "An option", [entry.name for entry in fields(cls)])
        return cls(**options)

    def __post_init__(self) -> None:
        checks.one_of(self.closure, "closure", CLOSURES)
        checks.one_of(self.model, "model", MODELS)
        checks.fraction(self.perturbation, "perturbation")
        as_stepper(self.stepper)
        _listed(self.families)
        _listed(self.small_families)
        self._formulas()
        if self.horizon is not None and checks.finite_array(self.horizon, "horizon").ndim:
            raise InputError("horizon must be one time.")
        if self.max_step is not None:
            checks.positive_number(self.max_step, "max_step")
        if self.budget not in (None, math.inf):
            checks.whole_number(self.budget, "budget")
        if not isinstance(self.score, Score | None):
            raise InputError(f"score is {self.score!r}. Give a score, such as HeldBackTail().")
        if not isinstance(self.execution, Execution):
            raise InputError(f"execution is {self.execution!r}. Give Execution(...).")

    def settings(self, problem: ReducedProblem) -> Settings:
        if problem.learned and self.closure == "none":
            raise InputError("With no system there is no Galerkin model. Use closure='2s' or '3s'.")
        horizons = self._horizons(problem)
        forecast, chaotic = rule.is_forecast(problem, horizons), rule.is_chaotic(problem)
        score = self.score or rule.default_score(problem, forecast, chaotic)
        notes = list(problem.notes)
        if chaotic and self.score is None:
            notes.append(
                "The data looks chaotic, so the score asks for short forecasts and time averages. "
                "Long predictions will part from the data, and only their statistics can agree."
            )
        factors = rule.drive_factors(problem, self._formulas())
        large = [rule.with_drive(problem, family, factors) for family in _listed(self.families)]
        small = [
            rule.with_drive(problem, family, factors) for family in _listed(self.small_families)
        ]
        large = large or rule.default_families(problem, forecast, self.model, factors)
        stepper = as_stepper(self.stepper)
        no_limit = DIVERGED * np.linalg.norm(problem.coefficients, axis=1).max()
        handicaps = Handicaps()
        if self.score is None and (forecast or rule.leaves_runs_out(problem)):
            handicaps = rule.handicaps(problem, large if self.families is None else [])
        return Settings(
            large=large,
            small=small or large,
            splits=self._splits(problem.r),
            score=score,
            stepper=stepper,
            max_step=self.max_step or rule.stable_step(problem, stepper),
            horizons=horizons if self.bounded else (),
            limit=rule.norm_limit(problem, horizons, chaotic) if self.bounded else no_limit,
            budget=self.budget,
            handicaps=handicaps,
            execution=self.execution,
            perturbation=self.perturbation,
            prefer_robust=forecast and self.score is None,
            chaotic=chaotic,
            factors=factors,
            decode=self.model == "auto",
            notes=tuple(notes),
        )

    def _formulas(self) -> list[str]:
        given = self.parameter_features or []
        formulas: Any = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(formula, str) for formula in formulas):
            raise InputError(
                "Give parameter_features as text, such as ['1 / p0'], so it can be saved."
            )
        return list(formulas)

    def _horizons(self, problem: ReducedProblem) -> list[float]:
        if self.horizon is None:
            return [float(2 * run.times[-1] - run.times[0]) for run in problem.runs]
        if self.horizon <= (start := min(run.times[0] for run in problem.runs)):
            raise InputError(
                f"horizon = {self.horizon:g} is not after the first snapshot, at t = {start:g}. "
                "It is a time on the snapshots' clock, not a duration."
            )
        return [float(max(self.horizon, run.times[-1])) for run in problem.runs]

    def _splits(self, r: int) -> list[int]:
        splits = range(1, r) if self.r1 is None else np.unique(self.r1).tolist()
        if any(checks.whole_number(r1, "r1") >= r for r1 in splits):
            raise InputError(f"r1 must be below r = {r}, so that there are small scales.")
        return list(splits)


def _listed(families: Families) -> list[Family]:
    if families is None:
        return []
    items: Sequence[Any] = families if isinstance(families, list | tuple) else [families]
    if not items:
        raise InputError("The list of families is empty. Give at least one, or None.")
    return [item if isinstance(item, Family) else Family(item) for item in items]
