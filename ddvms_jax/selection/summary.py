"""The record of a choice, with what is wrong with the winner if anything is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.recipes.closures.choices import choice_of
from ddvms_jax.recipes.closures.recipes import ClosureRecipe, ThreeScales
from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.rom.paths import DIVERGED
from ddvms_jax.rom.record import Candidates, Selection
from ddvms_jax.rom.table import Row, Table
from ddvms_jax.search.correlation import forecast_length, is_mixing
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.folds import Forecasts
from ddvms_jax.search.growth import fastest_growth
from ddvms_jax.search.paths import PathScorer
from ddvms_jax.search.recipe import Candidate
from ddvms_jax.search.scorer import Finalist, count_errors
from ddvms_jax.search.search import Search
from ddvms_jax.solve.rule import NEGLIGIBLE, above_negligible, typical

_ADVICE = (
    "Try a shorter horizon, more snapshots, another r, or families=Dissipative(normalize=True)."
)


def summarise(
    winner: Finalist, search: Search, closures: Search | None, rows: Sequence[Row]
) -> Selection:
    """`winner` is from `search`. `closures` is the search that raced those, if there was one."""
    (recipe, problem, number), options, check = winner.candidate, search.options, search.check
    dynamics, fault = (
        winner.candidate.fit(),
        "" if winner.bounded else _advise_on_blow_up(winner, search),
    )
    selection = Selection(
        closure=options.closure,
        r1=None,
        large=None,
        small=None,
        score=_describe_score(search),
        selected_on=options.score.selected_on if options.score else "training",
        error=_average(winner.errors),
        galerkin_error=None,
        horizon=max(check.find_horizons(problem, dynamics.tick)) if options.bounded else None,
        norm_limit=check.limit(problem),
        acceptable=True,
        exhaustive=False,
        notes=problem.notes,
        candidates=_record_races(closures),
        starts=check.describe_starts(problem, dynamics),
        table=Table(tuple(rows)),
        description=recipe.describe(number),
        growth=fastest_growth(problem),
        recipe=recipe,
        index=number,
    )
    if isinstance(recipe, ClosureRecipe):
        selection = _add_closure(selection, winner.candidate, search)
        fault = fault or _find_fault(selection, winner.candidate, search)
    return replace(selection.noting(fault), acceptable=False) if fault else selection


def _add_closure(selection: Selection, candidate: Candidate, search: Search) -> Selection:
    (recipe, problem, number), scorer, galerkin = candidate, search.scorer, None
    assert isinstance(recipe, ClosureRecipe)
    assert isinstance(scorer, PathScorer)
    if not problem.learned:
        unclosed = next(x for x in search.finalists if isinstance(x.recipe, ClosureRecipe))
        limit = DIVERGED * problem.peak
        galerkin = _average([scorer.score_by(x, unclosed, [0], limit)[0] for x in scorer.scores])
    if search.options.score is None and is_mixing(problem):
        selection = selection.noting(
            f"The data looks chaotic, so the score is of forecasts {forecast_length(problem):.3g} "
            "long. Longer ones will part from the data, and only their statistics can agree."
        )
    r1, large, small = recipe.find_entries(number)
    split = [x.recipe for x in search.finalists if isinstance(x.recipe, ThreeScales)]
    return replace(
        selection,
        r1=r1 or None,
        large=choice_of(large),
        small=choice_of(small),
        galerkin_error=galerkin,
        exhaustive=all(x.is_exhaustive for x in split),
        description="",
    )


def _record_races(search: Search | None) -> Candidates:
    """Every closure that raced, with its fate there."""
    choices: list = []
    offsets: dict = {}
    parts = [(np.empty((0, 3), int), np.empty(0), np.empty(0, np.int8))]
    if search is not None and isinstance(scorer := search.scorer, PathScorer):
        for ((recipe, _), check), (numbers, costs, statuses) in scorer.logs.items():
            if isinstance(recipe, ClosureRecipe) and check == search.check:
                if (first := offsets.setdefault(recipe.space, len(choices))) == len(choices):
                    choices += map(choice_of, recipe.space.entries)
                triples = recipe.find_triples(numbers) + np.array([0, first, first])
                parts.append((triples, scorer.as_errors(costs), statuses))
    triples, errors, statuses = map(np.concatenate, zip(*parts, strict=True))
    r1, large, small = triples.T
    return Candidates(tuple(choices), r1, large, small, errors, statuses)


def _average(errors: Sequence[float]) -> float:
    return float(typical(np.array(count_errors(errors))))


def _describe_score(search: Search) -> str:
    if search.options.score is not None:
        return str(search.options.score)
    if not isinstance(scorer := search.scorer, PathScorer):
        return f"typical error of many held-back forecasts ({len(scorer.columns) - 1} folds)"
    if len(scorer.scores) == 1:
        restarts = ", with restarts" if np.isfinite(forecast_length(scorer.problem)) else ""
        return f"RMS error over the training window{restarts}"
    folds = [score.fold for score in scorer.scores if isinstance(score, Forecasts)]
    runs = sum(bool(fold.without) for fold in folds)
    parts = {"sets of runs left out": runs, "stretches": len(folds) - runs - 1}
    held_back = ", ".join(f"{count} {name}" for name, count in parts.items() if count)
    return f"typical error of the coefficients on held-back data ({held_back})"


def _advise_on_blow_up(winner: Finalist, search: Search) -> str:
    what, advice = "No candidate would", _ADVICE
    if not isinstance(winner.candidate.recipe, ClosureRecipe):
        advice = "Try a shorter horizon, more snapshots, another r, or other recipes."
    elif search.options.closure == "none":
        what, advice = "The Galerkin model does not", "Try closure='3s'."
    return f"{what} stay bounded, so do not trust this model's forecasts. {advice}"


def _find_fault(selection: Selection, candidate: Candidate, search: Search) -> str:
    """Of a closure that is bounded."""
    problem, error, galerkin = candidate.problem, selection.error, selection.galerkin_error
    # What stands still in a moving frame is a travelling wave.
    is_still = problem.learned and selection.large is None and problem.travel is None
    if is_still and error > NEGLIGIBLE * problem.spread:
        return f"No learned model did better than standing still. {_ADVICE}"
    if search.options.bounded and np.isinf(forecast_length(problem)):
        assert isinstance(search.scorer, PathScorer)
        replay = Forecasts(EVERYTHING), candidate.proposal, [candidate.number], np.inf
        if search.scorer.score_by(*replay)[0] > problem.spread:
            return (
                f"No candidate follows its own training data better than the mean does. {_ADVICE}"
            )
    if galerkin is not None and FAR_BEHIND**2 * above_negligible(galerkin, problem.spread) < error:
        return (
            "No candidate that stays bounded comes near the Galerkin model, which does not. The "
            "growth may be real. Try a shorter horizon, or bounded=False."
        )
    return ""
