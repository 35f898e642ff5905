"""Whether a model with memory forecasts held-back data better than the best one without."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import FORECASTS, Row
from ddvms_jax.selection.constants import NEGLIGIBLE, ROOM
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.memory.contest import Contest
from ddvms_jax.selection.memory.recipes import MemoryCandidate, NoMemory
from ddvms_jax.selection.memory.rounds import LATER_ROUNDS, first_round
from ddvms_jax.selection.memory.winner import MemoryWinner
from ddvms_jax.selection.recipe import Recipe
from ddvms_jax.selection.validator import Validator
from ddvms_jax.selection.winner import ClosureWinner


def challenged(
    winner: ClosureWinner, decoder: DecoderRecipe, problems: Sequence[ReducedProblem]
) -> tuple[MemoryWinner | None, list[Row]]:
    """The model with memory that beats `winner`, if any does, and the rows of the table."""
    contest, problem = Contest(problems, winner.options), problems[-1]
    rival, exact = NoMemory(contest, winner, decoder), NEGLIGIBLE * problem.spread
    if _first_error(rival) < exact:
        return None, []
    recipes: list[Recipe] = [rival, *first_round(contest)]
    errors = [_first_error(recipe) for recipe in counted("Trying memory", recipes)]
    if np.argmin(errors) == 0 and rival.is_bounded():
        fates = ["chosen"] + ["dropped"] * (len(recipes) - 1)
        return None, [
            Row(x.r, str(x), fate, {str(contest.folds[0]): error}, measure=FORECASTS)
            for x, fate, error in zip(recipes, fates, errors, strict=True)
        ]
    validator = Validator(list(map(str, contest.folds)), problem.spread, ROOM * problem.peak)
    validator.add(recipes)
    for later in LATER_ROUNDS:
        best = validator.winner
        if best is None or best.candidate is rival or max(best.errors) < exact:
            break
        leaders = [x for x in validator.leaders() if isinstance(x, MemoryCandidate)]
        tried = {(x.r, str(x)) for x in recipes}
        recipes += (new := [x for x in later(leaders) if (x.r, str(x)) not in tried])
        validator.add(new)
    best, rows = validator.winner, [replace(x, measure=FORECASTS) for x in validator.rows()]
    if best is None or not isinstance(own := best.candidate, MemoryCandidate):
        return None, rows
    search = winner.candidate.search
    return MemoryWinner(own, own.data.problem, winner.options, best.errors, rows, search), rows


def _first_error(recipe: Recipe) -> float:
    return float(recipe.errors(recipe.finalists(), 0).min())
