"""Whether noise makes a model's ensembles score better on held-back data, and keep its climate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddvms_jax.recipes.noise.autoregression import Shape, innovations, likeliest_order
from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.reduction.problem import Run, Table
from ddvms_jax.rom.table import ENSEMBLES, Row
from ddvms_jax.search.climate import good_enough
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import ROOM, SETTLED, STEADY
from ddvms_jax.search.correlation import Correlation, is_mixing
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.scores import averages_of
from ddvms_jax.selection.noise.contest import Contest, Fits
from ddvms_jax.selection.noise.recipes import NoiseRecipe, Perturbed
from ddvms_jax.selection.noise.winner import NoisyWinner
from ddvms_jax.selection.select import Chosen
from ddvms_jax.selection.validator import Validator
from ddvms_jax.selection.winner import Winner
from ddvms_jax.solve.rule import NEGLIGIBLE, typical


def with_noise(chosen: Chosen) -> Chosen:
    """Ensembles are scored only if the data is chaotic, or the model misses much, and at random."""
    winner, problem = chosen.winner, chosen.winner.problem
    if winner.errors is None or winner.options.closure == "none" or not held_back_folds(problem):
        return chosen
    if not is_mixing(problem) and not _misses_much(winner):
        return chosen
    fits = Fits(problem, plain_clock(problem), winner.candidate)
    order = _order(fits, winner)
    if not (order or is_mixing(problem)):
        return chosen
    ensemble = fits.ensemble(winner.candidate, Shape(order), EVERYTHING, -1)
    contest = Contest(fits, fits.climate.predictable_for(ensemble) if fits.climate else 0.0)
    others = chosen.runners_up if fits.climate else []
    shapes = [(winner, Shape()), *[(winner, Shape(order, True))] * bool(order)]
    shapes += [(x, Shape(own)) for x in (winner, *others) if (own := _order(fits, x))]
    recipes = [NoiseRecipe(contest, *pair) for pair in shapes]
    best, errors, rows = _contested(contest, recipes)
    noisy = NoisyWinner(best, problem, winner.options, errors, rows)
    earlier = [
        x.outdone("best with no noise")
        if x.recipe == winner.label and best.recipe.winner is not winner
        else x
        for x in chosen.rows
    ]
    return Chosen(noisy, chosen.decoder, [*earlier, *rows], refused=chosen.refused)


def _misses_much(winner: Winner) -> bool:
    """Its errors include the sensors' noise. If what is left is less than that noise, a perfect
    ensemble would better the energy score by under 3 %, which a few folds cannot show."""
    noise = float(np.linalg.norm(winner.problem.noise))
    least = max(SETTLED * winner.problem.spread, noise)
    return bool(typical(np.array(winner.errors)) >= np.hypot(least, noise))


def _contested(
    contest: Contest, recipes: list[NoiseRecipe]
) -> tuple[Perturbed, list[float], list[Row]]:
    """Those that keep the climate go first. The others follow in turn, until one is bounded.

    A correction to the climate also learns the data's luck, so it is a last resort, unless the
    caller's score asks for the data's averages.
    """
    problem, score = contest.fits.problem, recipes[0].winner.options.score
    corrected = [
        replace(x, corrected=True) for x in recipes if x.shape.order and contest.fits.climate
    ]
    if score and averages_of(score, problem):
        recipes = recipes[:1] + (corrected or recipes[1:])
    elif min(x.distance for x in recipes) > 1:
        recipes = recipes + corrected
    validator = Validator(list(map(str, contest.folds)), problem.spread, ROOM * problem.peak)
    validator.add_in_turn(_by_climate(recipes), "wrong climate")
    assert validator.winner is not None, "the winner so far is among them, and is bounded"
    best = validator.winner.candidate
    assert isinstance(best, Perturbed)
    return best, validator.winner.errors, [replace(x, measure=ENSEMBLES) for x in validator.rows()]


def _by_climate(recipes: list[NoiseRecipe]) -> Iterator[list[NoiseRecipe]]:
    """In groups that are about as near to it, the nearest first."""
    waiting = sorted(recipes, key=lambda x: x.distance)
    while waiting:
        bar = good_enough(x.distance for x in waiting)
        count = sum(x.distance <= bar for x in waiting)
        yield waiting[:count]
        waiting = waiting[count:]


def _order(fits: Fits, winner: Winner) -> int:
    """Of its noise, or 0 if what it misses is too small to matter, or repeats, or dies away."""
    kicks = (residuals := fits.residuals(winner.candidate, EVERYTHING)).kicks
    # Independent kicks add up in squares, so this is how far they could take a run of that length.
    if np.linalg.norm(kicks) < NEGLIGIBLE * fits.problem.spread:
        return 0
    if is_mixing(fits.problem):
        return likeliest_order(residuals)
    own = _correlation(kicks)
    order = likeliest_order(residuals) if own.forgets and own.steadiness > STEADY else 0
    # A transient's misses may keep their size and yet grow smooth. A noise is always as new.
    return order if order and _correlation(innovations(residuals, order)).steadiness > STEADY else 0


def _correlation(ticks: Table) -> Correlation:
    return Correlation.of(Run(np.arange(float(len(ticks))), ticks, ticks))
