"""Whether noise makes a model's ensembles score better on held-back data, and keep its climate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddvms_jax.dynamics.stochastic.ensemble import Ensemble
from ddvms_jax.recipes.noise.autoregression import Shape, innovations, likeliest_order
from ddvms_jax.recipes.noise.recipe import NoiseRecipe, NoiseSettings, find_clock
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.climate import Climate, good_enough
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import (
    DOUBT_SIZES,
    FINER_SIZES,
    LEAST_LAGS,
    LEAST_STEADINESS,
    NOISE_SIZES,
    SETTLED,
)
from ddvms_jax.search.correlation import Correlation, is_mixing, is_steady
from ddvms_jax.search.effort import is_short
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.recipe import Proposal, fit_candidate
from ddvms_jax.search.scores import averages_of
from ddvms_jax.search.search import Round, Search
from ddvms_jax.selection.decision import Decision
from ddvms_jax.selection.ensembles import EnsembleScorer
from ddvms_jax.solve.rule import NEGLIGIBLE, typical

#: For each size of a recipe's noise, how far a long run is from the data's climate.
Distances = dict[float, float]


def choose_noise(decision: Decision, runners_up: Sequence[Decision]) -> Decision:
    """Ensembles are scored only if the data is chaotic, or the model misses much, and at random.

    For steady data, one of the `runners_up` may win once it has noise. If the data is not chaotic
    and noise gains nothing, the decision is unchanged.
    """
    problem, options = decision.problem, decision.options
    if not (decision.winner.bounded and options.closure != "none" and held_back_folds(problem)):
        return decision
    if not is_mixing(problem) and not _misses_much(decision):
        return decision
    sensors = _wrap(decision, None).find_residuals(problem).sensors
    plain, clock = _wrap(decision, sensors), plain_clock(problem)
    if not ((order := _find_order(plain, problem)) or is_mixing(problem)):
        return decision
    climate = Climate.of(problem, clock.spacing, clock.gap) if is_steady(problem) else None
    rivals = runners_up if climate and not is_short(problem) else []
    bases = {_wrap(x, sensors): x for x in [decision, *rivals]}
    recipes = [plain, _set(plain, shape=Shape(order, responds=True))] if order else [plain]
    recipes += [_set(x, shape=Shape(n)) for x in bases if (n := _find_order(x, problem))]
    ensemble = _make_ensemble(_set(plain, shape=Shape(order)), problem)
    reach = climate.predictable_for(ensemble) if climate else 0.0
    # A model of a given form forecasts by its one path, as its user expects.
    scorer = EnsembleScorer(problem, sensors, reach, may_average=options.model == "auto")
    search = Search([], [problem], scorer, options.check, options)
    wants_averages = bool(options.score and averages_of(options.score, problem))
    _add_by_climate(search, _measure_climates(recipes, problem, climate, wants_averages))
    assert search.winner is not None, "the winner so far is among them, and is bounded"
    best: Any = search.winner.candidate
    if not (best.recipe.settings.shape.order or is_mixing(problem)):
        return replace(decision, rows=[*decision.rows, *search.rows()])
    base = next(x for x in bases.values() if x.candidate == best.unwrap())
    size, averaged = best.recipe.sizes[best.number], scorer.prefers_mean(best)
    rows = [
        x.outdone("best with no noise") if base is not decision and x.recipe == decision.name else x
        for x in decision.rows
    ]
    return replace(
        decision,
        winner=replace(base.winner, bounded=True),  # this search has checked a runner-up
        search=base.search,
        tests=scorer.back_test(best),
        rows=[*rows, *search.rows()],
        noise=best.recipe.settings._replace(size=size, scored=True, averaged=averaged),
    )


def _misses_much(decision: Decision) -> bool:
    """Whether the winner misses more than the sensors' noise, which its errors include.

    If not, a perfect ensemble would better the energy score by under 3 %, which a few folds cannot
    show.
    """
    noise = float(np.linalg.norm(decision.problem.noise))
    least = max(SETTLED * decision.problem.spread, noise)
    return bool(typical(np.array(decision.winner.errors)) >= np.hypot(least, noise))


def _wrap(decision: Decision, sensors: Any) -> NoiseRecipe:
    (recipe, problem, number), settings = decision.candidate, NoiseSettings(sensors=sensors)
    clock = find_clock(decision.candidate.fit(), problem)
    return NoiseRecipe(recipe, number, clock, settings, decision.name)


def _set(recipe: NoiseRecipe, **settings: Any) -> NoiseRecipe:
    return replace(recipe, settings=recipe.settings._replace(**settings))


def _make_ensemble(recipe: NoiseRecipe, problem: ReducedProblem) -> Ensemble:
    """At the parameters of the last run, which is the one that forecasts continue."""
    fitted: Any = fit_candidate(recipe, 0, problem)
    return Ensemble(fitted.dynamics.at(problem.runs[-1].parameters), fitted.perturbations)


def _measure_climates(
    recipes: list[NoiseRecipe],
    problem: ReducedProblem,
    climate: Climate | None,
    wants_averages: bool,
) -> dict[NoiseRecipe, Distances]:
    """A correction to the climate also learns the data's luck, so it is a last resort, unless the
    caller's score asks for the data's averages. A short record's climate is mostly luck.
    """

    def measure(recipe: NoiseRecipe) -> Distances:
        sizes = list(NOISE_SIZES if recipe.settings.shape.order else DOUBT_SIZES)
        if climate is None:
            return dict.fromkeys(sizes, 0.0)
        ensemble = _make_ensemble(recipe, problem)
        if recipe.settings.corrected:  # that sets the variance at any size
            return {1.0: climate.distance_of(climate.correct(ensemble))}
        found = climate.distances(ensemble, sizes)
        if recipe.settings.shape.order and found[nearest := min(sizes, key=found.__getitem__)] > 1:
            found |= climate.distances(ensemble, [nearest * x for x in FINER_SIZES])
        return found

    corrected = [_set(x, corrected=True) for x in recipes if x.settings.shape.order and climate]
    if wants_averages and corrected:
        return {recipe: measure(recipe) for recipe in [recipes[0], *corrected]}
    found = {recipe: measure(recipe) for recipe in recipes}
    if not is_short(problem) and all(min(distances.values()) > 1 for distances in found.values()):
        found |= {recipe: measure(recipe) for recipe in corrected}
    return found


def _add_by_climate(search: Search, distances: dict[NoiseRecipe, Distances]) -> None:
    """Those that are about as near as the nearest go first, and the next only if none is bounded.

    Each has those of its sizes that keep the climate, or else come nearest to it.
    """
    least = {recipe: min(found.values()) for recipe, found in distances.items()}
    waiting = sorted(least, key=least.__getitem__)
    while waiting:
        bar, proposals = good_enough(map(least.__getitem__, waiting)), []
        while waiting and least[waiting[0]] <= bar:
            found = distances[recipe := waiting.pop(0)]
            sizes = [size for size in found if found[size] <= good_enough(found.values())]
            proposals.append(Proposal(replace(recipe, sizes=sizes), search.problems[0]))
        search.add(Round(proposals, skipped="" if search.winner is None else "wrong climate"))


def _find_order(recipe: NoiseRecipe, problem: ReducedProblem) -> int:
    """Of its noise, or 0 if what it misses is too small to matter, or repeats, or dies away."""
    kicks = (residuals := recipe.find_residuals(problem)).kicks
    # Independent kicks add up in squares, so this is how far they could take a run of that length.
    if np.linalg.norm(kicks) < NEGLIGIBLE * problem.spread:
        return 0
    if is_mixing(problem):
        return likeliest_order(residuals)
    found = _correlate(kicks)
    may_be_random = found.window > LEAST_LAGS * found.echo and found.steadiness > LEAST_STEADINESS
    if not (may_be_random and (order := likeliest_order(residuals))):
        return 0
    # A transient's misses may keep their size and yet grow smooth. A noise is always as new.
    stays_new = _correlate(innovations(residuals, order)).steadiness > LEAST_STEADINESS
    return order if stays_new else 0


def _correlate(ticks: Table) -> Correlation:
    return Correlation.of(Run(np.arange(float(len(ticks))), ticks, ticks))
