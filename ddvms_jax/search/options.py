"""What the caller asks of `select`, checked before any long work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Form
from ddvms_jax.data import checks
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.errors import InputError
from ddvms_jax.search.boundedness import Boundedness
from ddvms_jax.search.constants import PERTURBATION
from ddvms_jax.search.execution import Execution
from ddvms_jax.search.recipe import Recipe
from ddvms_jax.search.scores import Score

if TYPE_CHECKING:
    import diffrax

CLOSURES = ("none", "2s", "3s")
MODELS = ("quadratic", "auto")

Families = Family | Form | Sequence[Family | Form] | None


@dataclass(frozen=True, kw_only=True)
class Options:
    closure: str = "3s"
    horizon: float | None = None
    recipes: Recipe | Sequence[Recipe] | None = None
    families: Families = None
    small_families: Families = None
    r1: int | Sequence[int] | None = None
    score: Score | None = None
    stepper: "str | diffrax.AbstractSolver" = "rk4"
    max_step: float | None = None
    bounded: bool = True
    perturbation: float = PERTURBATION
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
        list_families(self.families)
        list_families(self.small_families)
        self.list_recipes()
        if not all(isinstance(formula, str) for formula in self.formulas):
            raise InputError(
                "Give parameter_features as text, such as ['1 / p0'], so it can be saved."
            )
        for r1 in () if self.r1 is None else np.ravel(self.r1).tolist():
            checks.whole_number(r1, "r1")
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

    def list_recipes(self) -> list[Recipe]:
        """Those that were given, if any."""
        if self.recipes is None:
            return []
        given: Any = self.recipes if isinstance(self.recipes, list | tuple) else [self.recipes]
        if not given:
            raise InputError("The list of recipes is empty. Give at least one, or None.")
        for recipe in given:
            if not isinstance(recipe, Recipe):
                raise InputError(
                    f"recipes holds {recipe!r:.60}. Give instances of subclasses of dv.Recipe, as "
                    "in recipes=[*dv.default_recipes(), Mine()]."
                )
        return list(given)

    @property
    def check(self) -> Boundedness:
        check = Boundedness(self.horizon, self.perturbation, self.execution)
        return check if self.bounded else check.loosen()[-1]

    @property
    def free(self) -> bool:
        """Whether the caller leaves the kind of model, and how to judge it, to the library."""
        named = self.families is not None or self.score is not None
        return self.model == "auto" and self.closure != "none" and not named

    @property
    def formulas(self) -> list[str]:
        given = self.parameter_features or []
        return list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]


def list_families(families: Families) -> list[Family]:
    if families is None:
        return []
    items: Sequence[Any] = families if isinstance(families, list | tuple) else [families]
    if not items:
        raise InputError("The list of families is empty. Give at least one, or None.")
    return [item if isinstance(item, Family) else Family(item) for item in items]
