"""The best model without memory, and its r."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.selection.decoded import Decoded, best_decoder, decoded, ruled, typical_error
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.markov import ClosureContest
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.settings import is_forecast
from ddvms_jax.selection.winner import ClosureWinner
from ddvms_jax.solve.rule import NEGLIGIBLE


def without_memory(
    problems: Sequence[ReducedProblem], options: Options
) -> tuple[ClosureWinner, DecoderRecipe, list[Row]]:
    """The problems differ in r. Without folds to tell them apart, the last is taken."""
    if len(problems) == 1 or not held_back_folds(problems[-1]):
        only = ClosureContest(problems[-1], options).winner()
        decoder, rows = best_decoder(only)
        return only, decoder, [*only.rows, *rows]
    # Only a forecast shows when there are too many modes. Three scales wait until r is settled.
    as_asked = options.score is None and is_forecast(problems[0], options.horizon)
    ranks = _ranks(problems, options if as_asked else replace(options, score=None, horizon=None))
    rivals = [x for rank in ranks for x in rank.rivals]
    bounded = [x for x in rivals if x.winner.errors]
    following = [x for x in bounded if x.winner.candidate.follows_growth()]
    best, state_rows = ruled(following or bounded or rivals)
    own = next(rank for rank in ranks if best in rank.rivals)
    winner = own.winner() if as_asked else ClosureContest(own.contest.problem, options).winner()
    rows = [row for rank in ranks for row in (winner.rows if rank is own else rank.rows())]
    return winner, best.decoder, rows + state_rows


class _Rank:
    """One value of r. It has `rivals` once it has been validated on all the folds."""

    def __init__(self, problem: ReducedProblem, options: Options) -> None:
        self.contest = ClosureContest(problem, options)
        self.own_error, self.state_error = self.contest.first_errors()
        self.rivals: list[Decoded] = []
        self._stages = self.contest.winners()

    @cached_property
    def _two_scales(self) -> ClosureWinner:
        return next(x for x in self._stages if x.closure in ("2s", x.options.closure))

    def validate(self) -> float:
        """The least error of the state."""
        self.rivals = self.rivals or decoded(self._two_scales)
        return min(map(typical_error, self.rivals))

    def winner(self) -> ClosureWinner:
        return [self._two_scales, *self._stages][-1]

    def rows(self) -> list[Row]:
        """If another r wins."""
        if not self.rivals:
            return self.contest.dropped()
        return [row.outdone("best at its r") for row in self._two_scales.rows]


def _ranks(problems: Sequence[ReducedProblem], options: Options) -> list[_Rank]:
    """From the smallest r up, as far as one that leaves no error to speak of."""
    exact, ranks = NEGLIGIBLE * problems[-1].spread, []
    for problem in counted("Trying each r", problems):
        ranks.append(rank := _Rank(problem, options))
        if rank.own_error < exact and rank.validate() < exact:
            return ranks
    # Not even a perfect decoder would let the others catch up.
    bar = FAR_BEHIND * min(rank.state_error for rank in ranks)
    for rank in counted("Choosing r", [rank for rank in ranks if rank.own_error <= bar]):
        if rank.validate() < exact:
            break
    return ranks
