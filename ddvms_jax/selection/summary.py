"""The record of a choice, with what is wrong with the winner if anything is."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.rom.record import Selection
from ddvms_jax.rom.table import Row, Table
from ddvms_jax.search.correlation import forecast_length, is_mixing
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.folds import Forecasts
from ddvms_jax.search.growth import fastest_growth
from ddvms_jax.search.rule import counted_errors
from ddvms_jax.search.tape import trial_stage
from ddvms_jax.selection.closures import Closure, choice_of, record_of
from ddvms_jax.selection.settings import Settings
from ddvms_jax.solve.rule import NEGLIGIBLE, above_negligible, typical

_ADVICE = (
    "Try a shorter horizon, more snapshots, another r, or families=Dissipative(normalize=True)."
)


def selection_of(
    winner: Closure, closure: str, errors: Sequence[float] | None, rows: Sequence[Row]
) -> Selection:
    """With no `errors`, no candidate was bounded, and the winner is only the least bad."""
    search, (large, small) = winner.search, map(choice_of, winner.entries)
    settings, problem = search.settings, search.problem
    error = _mean(errors or search.as_error(np.array([winner.finisher.cost])).tolist())
    galerkin = None if problem.learned else _mean(search.galerkin_errors.tolist())
    fault = _unbounded(closure) if errors is None else _fault(winner, error, galerkin)
    return Selection(
        closure=closure,
        r1=winner.r1,
        large=large,
        small=small,
        score=_score(settings),
        selected_on=settings.scores[0].selected_on,
        error=error,
        galerkin_error=galerkin,
        horizon=max(settings.horizons, default=None),
        norm_limit=settings.limit,
        acceptable=not fault,
        exhaustive=search.exhaustive,
        notes=(*problem.notes, *filter(None, [_restart_note(settings), fault])),
        candidates=record_of(search),
        starts=search.check.starts,
        table=Table(tuple(rows)),
        growth=fastest_growth(problem),
    )


def _mean(errors: Sequence[float]) -> float:
    return float(typical(np.array(counted_errors(errors))))


def _score(settings: Settings) -> str:
    if settings.options.score is not None:
        return str(settings.options.score)
    if len(settings.scores) == 1:
        restarted = ", with restarts" * bool(np.isfinite(forecast_length(settings.problem)))
        return f"RMS error over the training window{restarted}"
    folds = [score.fold for score in settings.scores if isinstance(score, Forecasts)]
    runs = sum(bool(fold.without) for fold in folds)
    parts = {"sets of runs left out": runs, "stretches": len(folds) - runs - 1}
    held_back = ", ".join(f"{count} {name}" for name, count in parts.items() if count)
    return f"typical error of the coefficients on held-back data ({held_back})"


def _restart_note(settings: Settings) -> str:
    if settings.options.score is not None or not is_mixing(settings.problem):
        return ""
    length = forecast_length(settings.problem)
    return (
        f"The data looks chaotic, so the score is of forecasts {length:.3g} long. Longer ones will "
        "part from the data, and only their statistics can agree."
    )


def _unbounded(closure: str) -> str:
    what = "The Galerkin model does not" if closure == "none" else "No candidate would"
    advice = "Try closure='3s'." if closure == "none" else _ADVICE
    return f"{what} stay bounded, so do not trust this model's forecasts. {advice}"


def _fault(winner: Closure, error: float, galerkin: float | None) -> str:
    problem = winner.search.problem
    if problem.learned and not any(winner.entries) and error > NEGLIGIBLE * problem.spread:
        return f"No learned model did better than standing still. {_ADVICE}"
    if _worse_than_the_mean(winner):
        return f"No candidate follows its own training data better than the mean does. {_ADVICE}"
    if galerkin is not None and FAR_BEHIND**2 * above_negligible(galerkin, problem.spread) < error:
        return (
            "No candidate that stays bounded comes near the Galerkin model, which does not. The "
            "growth may be real. Try a shorter horizon, or bounded=False."
        )
    return ""


def _worse_than_the_mean(winner: Closure) -> bool:
    """Over the whole training window, if the data can be followed for so long."""
    search, (_, space, triple) = winner.search, winner.finisher
    problem, settings = search.problem, search.settings
    if not settings.horizons or np.isfinite(forecast_length(problem)):
        return False
    trials = Forecasts(EVERYTHING).trials(problem)
    stages = [trial_stage(trial, problem.galerkin, settings.scheme.max_step) for trial in trials]
    return bool(search.costs(space, np.array([triple]), stages, np.inf)[0] > problem.spread**2)
