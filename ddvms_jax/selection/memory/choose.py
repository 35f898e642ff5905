"""Whether a model with memory forecasts held-back data better than the best one without."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import FORECASTS, Row
from ddvms_jax.search.constants import GOOD, ROOM
from ddvms_jax.search.correlation import is_mixing
from ddvms_jax.search.effort import NOISY_RECIPES
from ddvms_jax.search.folds import left_out
from ddvms_jax.search.recipe import Recipe
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.memory.contest import Contest
from ddvms_jax.selection.memory.recipes import MemoryCandidate, NoMemory
from ddvms_jax.selection.memory.rounds import FIRST_PLACES, LATER_ROUNDS, first_round
from ddvms_jax.selection.memory.winner import MemoryWinner
from ddvms_jax.selection.validator import Validator
from ddvms_jax.selection.winner import ClosureWinner, Refused, Winner
from ddvms_jax.solve.rule import NEGLIGIBLE, typical


def challenged(
    winner: ClosureWinner, decoder: DecoderRecipe, problems: Sequence[ReducedProblem]
) -> tuple[list[Winner], list[Row], Refused | None]:
    """If a model with memory beats `winner`: that, and then the runners-up at its r.

    With the rows of the table, and any far better model with memory that was not bounded.
    """
    problem = problems[-1]
    contest = Contest(problems, winner.options, {winner.problem.r: decoder}, _is_study(winner))
    rival, exact = NoMemory(contest, winner, decoder), NEGLIGIBLE * problem.spread
    folds = list(map(str, contest.folds))
    validator = Validator(folds, problem.spread, ROOM * problem.peak, independent=True)
    if validator.entered([rival]) < exact:
        return [], [], None
    recipes: list[Recipe] = [*first_round(contest)]
    leads = validator.entered([rival]) <= validator.entered(recipes)
    if leads and rival.is_bounded() and rival.follows_growth():
        validator.record([rival, *recipes])
        first, *rest = (replace(x, measure=FORECASTS) for x in validator.rows())
        return [], [replace(first, fate="chosen"), *rest], None
    validator.record([rival])
    validator.add(recipes, FIRST_PLACES)
    for later in LATER_ROUNDS:
        best = validator.winner
        leaders = [x for x in validator.leaders() if isinstance(x, MemoryCandidate)]
        # A recipe that leads but is not bounded still shows that memory is worth a further round.
        needless = best and (max(best.errors) < exact or validator.would_choose(rival))
        if needless or not leaders:
            break
        tried = {(x.r, str(x)) for x in recipes}
        recipes += (new := [x for x in later.recipes(leaders) if (x.r, str(x)) not in tried])
        validator.add(new, later.places, best.errors[0] if best and later.dear else np.inf)
    best, rows = validator.winner, [replace(x, measure=FORECASTS) for x in validator.rows()]
    refused = _far_better_refused(validator)
    if best is None or not isinstance(found := best.candidate, MemoryCandidate):
        return [], rows, refused
    problem, options, search = found.data.problem, winner.options, winner.candidate.search
    done = validator.leaders()
    others = [x for x in done if isinstance(x, MemoryCandidate) and x.data.problem is problem]
    # Those that differ only in their regularisation would give much the same ensembles.
    unlike = {x.method.shape: x for x in reversed([found, *others])}.values()
    own = [x for x in dict.fromkeys([found, *others]) if x in unlike][:NOISY_RECIPES]
    winners = [MemoryWinner(x, problem, options, validator.errors(x), rows, search) for x in own]
    close = rival in done and winner.problem.r == problem.r and winner.errors is not None
    return [*winners, *[winner] * close], rows, refused


def _is_study(winner: ClosureWinner) -> bool:
    """Whether there are several runs, each of which its first state settles.

    Their user starts a new one from one state, so a memory must earn its place from there. Where
    no model can do that, as with one sensor, the user has to give a history anyway.
    """
    problem = winner.problem
    if sum(not run.pauses for run in problem.runs) < 2 or is_mixing(problem):
        return False
    tests = [winner.back_test(fold).followed() for fold in left_out(problem) or [EVERYTHING]]
    return bool(typical(np.array([test.error() for test in tests])) < GOOD * problem.spread)


def _far_better_refused(validator: Validator) -> Refused | None:
    for finalist in validator.refused():
        candidate = finalist.candidate
        if isinstance(candidate, MemoryCandidate) and validator.is_far_better(finalist.errors):
            return Refused(candidate, candidate.data.problem)
    return None
