"""The best model by the error of its paths, with its r and its decoder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import STATE, Row
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.folds import held_back_folds, is_forecast
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.options import Options
from ddvms_jax.search.paths import PathScorer
from ddvms_jax.search.scorer import make_row
from ddvms_jax.search.search import CHEAP, MANY_STEPS, Menu, Search
from ddvms_jax.selection.decision import Decision
from ddvms_jax.selection.decoder import DecoderRecipe, decoder_recipes
from ddvms_jax.solve.rule import NEGLIGIBLE, rule, typical


class _Decoded(NamedTuple):
    """A decision with one decoder, and its error of the full state on each fold."""

    decision: Decision
    errors: dict[str, float]

    @property
    def error(self) -> float:
        return float(typical(np.array(list(self.errors.values()))))


def choose_by_paths(
    menus: Sequence[Menu], problems: Sequence[ReducedProblem], options: Options
) -> Decision:
    """The problems differ in r. Without folds to tell them apart, the last is taken."""

    def start(problem: ReducedProblem, options: Options) -> Search:
        return Search(menus, [problem], PathScorer.of(problem, options), options.check, options)

    if len(problems) == 1 or not held_back_folds(problems[-1]):
        return choose_decoder(_conclude(start(problems[-1], options)))
    # Only a forecast shows when there are too many modes. Three scales wait until r is settled.
    as_asked = options.score is None and is_forecast(problems[0], options.horizon)
    forecasting = options if as_asked else replace(options, score=None, horizon=None)
    tried = _try_ranks([start(problem, forecasting) for problem in problems])
    rivals = [x for found in tried.values() for x in found]
    bounded = [x for x in rivals if x.decision.winner.bounded]
    following = [x for x in bounded if follows_growth(x.decision.candidate)]
    best, state_rows = _rule(following or bounded or rivals)
    decision = _conclude(best.search if as_asked else start(best.problem, options))
    rows: list[Row] = []
    for search in tried:
        beaten = (row.outdone("best at its r") for row in search.rows())
        rows += decision.rows if search is best.search else beaten
    return replace(decision, decoder=best.decoder, rows=rows + state_rows)


def choose_decoder(decision: Decision) -> Decision:
    """With the rows that show why."""
    if not _may_decode(decision):
        return decision
    best, rows = _rule(_decode(decision))
    return replace(best, rows=[*decision.rows, *rows])


def _conclude(search: Search) -> Decision:
    decision = Decision.of(search.play())
    return replace(decision, closures=search, refused=search.find_refused())


def _try_ranks(searches: Sequence[Search]) -> dict[Search, list[_Decoded]]:
    """From the smallest r up, as far as one that leaves no error to speak of.

    Those that fall far behind on the first fold have no rivals.
    """
    exact, tried = NEGLIGIBLE * searches[-1].problems[0].spread, dict[Search, list[_Decoded]]()
    errors = {}

    def is_exact(search: Search) -> bool:
        tried[search] = tried[search] or _decode(Decision.of(search.play(MANY_STEPS)))
        return min(x.error for x in tried[search]) < exact

    for search in counted("Trying each r", searches):
        tried[search], errors[search] = [], search.play(CHEAP).first_error()
        if errors[search] < exact and is_exact(search):
            return tried
    # Not even a perfect decoder would let the others catch up.
    bar = FAR_BEHIND * min(np.hypot(errors[x], _measure_unresolved(x)) for x in searches)
    for search in counted("Choosing r", [x for x in searches if errors[x] <= bar]):
        if is_exact(search):
            break
    return tried


def _measure_unresolved(search: Search) -> float:
    """The size of what lies beyond the resolved modes, on the first fold."""
    (problem,), fold = search.problems, search.scorer.scores[0].fold  # type: ignore[attr-defined]
    runs = fold.view(problem).wide_runs
    held_back = np.vstack([runs[i].coefficients[rows] for i, rows, _ in fold.held_back(problem)])
    return float(np.sqrt(np.sum(held_back[:, problem.r :] ** 2) / len(held_back)))


def _may_decode(decision: Decision) -> bool:
    problem = decision.problem
    return (
        decision.options.model == "auto"
        and problem.has_further_modes
        and bool(decision.tests.folds)
    )


def _decode(decision: Decision) -> list[_Decoded]:
    """With the best decoder of each kind."""
    tests = decision.tests.follow()

    def attempt(decoder: DecoderRecipe) -> _Decoded:
        errors = {str(test.fold): decoder.error(test) for test in tests}
        return _Decoded(replace(decision, decoder=decoder), errors)

    groups = decoder_recipes(tests) if _may_decode(decision) else [[DecoderRecipe()]]
    return [min(map(attempt, group), key=lambda x: x.error) for group in groups]


def _rule(rivals: Sequence[_Decoded]) -> tuple[Decision, list[Row]]:
    errors = np.array([list(x.errors.values()) for x in rivals])
    sizes = [(x.decision.problem.r, x.decision.decoder.size) for x in rivals]
    ruling = rule(errors, sizes, rivals[-1].decision.problem.spread)
    rows = [
        replace(make_row(ruling, i, x.candidate, errors, str(x.decoder)), measure=STATE)
        for i, (x, errors) in enumerate(rivals)
    ]
    return rivals[ruling.chosen].decision, rows
