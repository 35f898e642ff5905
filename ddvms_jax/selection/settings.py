"""The options, with every default filled in for one problem."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ddvms_jax.closure.estimator import Family
from ddvms_jax.dynamics.driven import Factors
from ddvms_jax.dynamics.steppers import as_stepper, order_of
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.forecast import DIVERGED
from ddvms_jax.search import effort
from ddvms_jax.search.constants import ROOM
from ddvms_jax.search.folds import Forecasts, default_folds
from ddvms_jax.search.scores import Score, averages_of
from ddvms_jax.selection import families
from ddvms_jax.selection.options import Options, listed


@dataclass(frozen=True, eq=False)
class Settings:
    """`scores` are the columns of the table. No `horizons` means no check of boundedness."""

    problem: ReducedProblem
    options: Options
    scores: tuple[Score, ...]
    large: tuple[Family, ...]
    small: tuple[Family, ...]
    factors: tuple[Factors, ...]
    scheme: Scheme
    horizons: tuple[float, ...]
    limit: float

    @classmethod
    def of(cls, problem: ReducedProblem, options: Options) -> Self:
        if problem.learned and options.closure == "none":
            raise InputError("With no system there is no Galerkin model. Use closure='2s' or '3s'.")
        horizons, stepper = horizons_of(problem, options.horizon), as_stepper(options.stepper)
        forecast = is_forecast(problem, options.horizon)
        scores = (
            [options.score] if options.score else map(Forecasts, default_folds(problem, forecast))
        )
        factors = families.drive_factors(problem, options.formulas)
        large, small = (
            [families.with_drive(problem, family, factors) for family in listed(given)]
            for given in (options.families, options.small_families)
        )
        if not large and options.closure != "none":
            cubic = options.model == "auto"
            large = families.default_families(
                problem, factors, order_of(stepper), cubic=cubic, forecast=forecast
            )
            if options.score and averages_of(options.score, problem):
                large = families.for_averages(problem, large)
            else:
                # These come to rest at the mean, which would win a score of averages.
                large += families.linear_models(problem, factors)
        return cls(
            problem,
            options,
            tuple(scores),
            tuple(large),
            tuple(small or large),
            tuple(factors),
            Scheme(stepper, options.max_step or effort.stable_step(problem, stepper)),
            horizons if options.bounded else (),
            (ROOM if options.bounded else DIVERGED) * problem.peak,
        )


def horizons_of(problem: ReducedProblem, horizon: float | None) -> tuple[float, ...]:
    """For each run."""
    if horizon is None:
        return tuple(float(2 * run.times[-1] - run.times[0]) for run in problem.runs)
    if horizon <= (start := min(run.times[0] for run in problem.runs)):
        raise InputError(
            f"horizon = {horizon:g} is not after the first snapshot, at t = {start:g}. "
            "It is a time on the snapshots' clock, not a duration."
        )
    return tuple(float(max(horizon, run.times[-1])) for run in problem.runs)


def is_forecast(problem: ReducedProblem, horizon: float | None) -> bool:
    ends = (run.times[-1] + np.diff(run.times).max() / 2 for run in problem.runs)
    return horizon is None or horizon > min(ends)
