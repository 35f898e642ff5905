"""The search: recipes meet on the first fold, their finalists on the rest, and the rule picks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import Row
from ddvms_jax.search.boundedness import Boundedness
from ddvms_jax.search.constants import AVERAGE_GAIN, BEATS, GOOD
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.following import follows_growth
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Candidate, Proposal, Recipe, Runs
from ddvms_jax.search.scorer import Finalist, Scorer, count_errors, make_row
from ddvms_jax.solve.rule import NEGLIGIBLE, Ruling, above_negligible, rule, typical

#: The rounds: cheap recipes, dear ones, fits to many steps, those that regularise the leading modes
#: and the others apart, networks, and averages of the leaders.
CHEAP, DEAR, MANY_STEPS, THREE_SCALES, NETWORKS, AVERAGES = ROUNDS = range(6)


class Round(NamedTuple):
    """At most `places` of the proposals go on from the first fold.

    If they are `skipped`, they are not tried at all, and that is their fate in the table.
    """

    proposals: Sequence[Proposal] = ()
    places: int | None = None
    skipped: str = ""


class _Outcome(NamedTuple):
    """With the rows that the rule saw, and the proposals that were left out for missing growth."""

    winner: Finalist | None
    ruled: dict[Proposal, Row]
    suppressing: set[Proposal]


class Menu(Recipe, ABC):
    """A recipe that stands for several, which depend on the data and on what has led so far."""

    #: Whether its models may need a history. Those are judged by many forecasts from within a run.
    may_remember = True

    @abstractmethod
    def propose(self, search: "Search", round_: int) -> Round:
        """What it offers in one of the `ROUNDS`."""

    @abstractmethod
    def list_first(self, problem: ReducedProblem) -> Sequence[Recipe]:
        """The cheap recipes, with the default options."""

    def fit(self, runs: Runs) -> list[Simulator]:
        return [x for recipe in self.list_first(runs.problem) for x in recipe.fit(runs)]  # type: ignore[misc]


@dataclass(eq=False)
class Search:
    """The `problems` differ in r. Rounds are played in turn, and `winner` is of those so far."""

    menus: Sequence[Menu]
    problems: Sequence[ReducedProblem]
    scorer: Scorer
    check: Boundedness
    options: Options

    def __post_init__(self) -> None:
        self.finalists: dict[Proposal, list[Finalist]] = {}
        self._spread, self._played = self.problems[-1].spread, 0
        self._skipped: dict[Proposal, str] = {}
        self._alive: list[Finalist] = []
        self._outcome: _Outcome | None = None

    def play(self, last: int = ROUNDS[-1]) -> "Search":
        """The rounds up to this one that have not been played yet."""
        for round_ in ROUNDS[self._played : last + 1]:
            for menu in self.menus:
                self.add(menu.propose(self, round_))
            self._played = round_ + 1
        return self

    def add(self, offer: Round) -> None:
        if offer.skipped:
            self._skipped |= dict.fromkeys(offer.proposals, offer.skipped)
            self.finalists |= {proposal: [] for proposal in offer.proposals}
            return
        bar = self._bar
        self.enter(offer.proposals)
        errors = {proposal: self.first_error([proposal]) for proposal in offer.proposals}
        ahead = [x for x in errors if errors[x] <= bar or not x.recipe.must_lead]
        ranked = sorted(ahead, key=errors.__getitem__)
        alive = [x for key in ranked[: offer.places] for x in self.finalists[key]]
        if alive := [x for x in alive if x.bounded is not False]:
            self._alive += alive
            self._outcome = None

    def enter(self, proposals: Sequence[Proposal]) -> None:
        """Score them on the first fold. They go no further until they are added."""
        if new := [x for x in proposals if x not in self.finalists]:
            found = self.scorer.shortlist(new, self._bar, self.check)
            self.finalists |= dict(zip(new, found, strict=True))

    def first_error(self, proposals: Iterable[Proposal] | None = None) -> float:
        """The least on the first fold, of these or of all."""
        found = (
            self._every if proposals is None else (x for k in proposals for x in self.finalists[k])
        )
        return min((x.errors[0] for x in found if x.bounded is not False), default=np.inf)

    def find_typical(self, errors: Sequence[float]) -> float:
        """A finalist's errors on the folds, as one."""
        return float(typical(above_negligible(self._cap(errors), self._spread)))

    def is_exact(self, error: float) -> bool:
        return bool(error < NEGLIGIBLE * self._spread)

    def is_sound(self, finalist: Finalist) -> bool:
        """Whether it is bounded, and goes on with any instability of the data."""
        return self._is_bounded(finalist) and follows_growth(finalist.candidate)

    @property
    def is_contested(self) -> bool:
        """Whether more than one proposal has gone on from the first fold."""
        return len({x.candidate.proposal for x in self._alive}) > 1

    @property
    def winner(self) -> Finalist | None:
        """None while no candidate is bounded. Asking takes the finalists through the folds."""
        return self._decide().winner

    @property
    def leaders(self) -> list[Finalist]:
        """Of each proposal that got through all the folds, its best. The best of all is first."""
        self._decide()
        done = [x for x in self._every if len(x.errors) == len(self.scorer.columns)]
        return sorted(self._best_of_each(done), key=lambda x: self.find_typical(x.errors))

    def wins_outright(self, finalist: Finalist) -> bool:
        """Whether it would win even if all the others were bounded."""
        leaders = self.leaders
        return self.winner is finalist and leaders[self._rule(leaders).chosen] is finalist

    def find_least_bad(self) -> Finalist:
        """With no winner: the one under a looser check, or under none, or else the first tried."""
        for check in self.check.loosen():
            again = Search([], self.problems, self.scorer, check, self.options)
            again.add(Round([x for x in self.finalists if not x.recipe.must_lead]))
            if again.winner is not None:
                return replace(again.winner, bounded=False)
        first = Candidate(*next(iter(self.finalists)), 0)
        return Finalist(first, [np.inf] * len(self.scorer.columns), bounded=False)

    def find_refused(self) -> Candidate | None:
        """One that is not bounded, but beats the winner by more than luck could."""
        refused = sorted((x for x in self._every if x.bounded is False), key=lambda x: x.errors[0])
        if self.winner is None or not refused:
            return None
        # The other folds cost a fit each, so only one that is far ahead on the first gets them.
        if refused[0].errors[0] < self.winner.errors[0] / 2:
            while len(refused[0].errors) < len(self.scorer.columns):
                self._score_next(refused[:1])
        bar, count = GOOD * self.find_typical(self.winner.errors), len(self.scorer.columns)
        better = (
            x for x in refused if len(x.errors) == count and self.find_typical(x.errors) < bar
        )
        return next((x.candidate for x in better), None)

    def rows(self) -> list[Row]:
        """For each proposal, its best finalist, with the ruling if there has been one."""
        _, ruled, suppressing = self._outcome or _Outcome(None, {}, set())
        rows = []
        for proposal, finalists in self.finalists.items():
            row = Row(
                proposal.problem.r, str(proposal.recipe), self._skipped.get(proposal, "dropped")
            )
            if proposal in ruled:
                row = ruled[proposal]
            elif finalists:
                shown = min(finalists, key=lambda x: (-len(x.errors), self.find_typical(x.errors)))
                fate = "misses growth" if proposal in suppressing else "dropped"
                fate = "unbounded" if shown.bounded is False else fate
                row = replace(row, fate=fate, errors=self._by_fold(shown))
            rows.append(replace(row, measure=self.scorer.measure))
        return rows

    def _decide(self) -> _Outcome:
        """It stands until more finalists are added."""
        self._outcome = self._outcome or self._validate()
        return self._outcome

    def _validate(self) -> _Outcome:
        """Boundedness is dear to check, so that is done only for those that the ruling rests on.

        Those that follow the data's growth come first. The folds say little of an instability that
        has only just risen from the noise.
        """
        alive = list(self._alive)
        while alive:
            done = self._complete(alive)
            best = self._best_of_each([x for x in done if follows_growth(x.candidate)] or done)
            ruling = self._rule(best)
            relied_on = best[ruling.chosen], best[ruling.best]
            unbounded = next((x for x in relied_on if not self._is_bounded(x)), None)
            if unbounded is None:
                ruled = {
                    x.candidate.proposal: make_row(ruling, i, x.candidate, self._by_fold(x))
                    for i, x in enumerate(best)
                }
                suppressing = {x.candidate.proposal for x in done} - {*ruled}
                return _Outcome(best[ruling.chosen], ruled, suppressing)
            alive.remove(unbounded)
        return _Outcome(None, {}, set())

    @property
    def _every(self) -> list[Finalist]:
        return [x for finalists in self.finalists.values() for x in finalists]

    @property
    def _bar(self) -> float:
        """The least error on the first fold of any that is known to be bounded."""
        return min((x.errors[0] for x in self._every if x.bounded), default=np.inf)

    def _is_bounded(self, finalist: Finalist) -> bool:
        if finalist.bounded is None:
            finalist.bounded = self.check.passes(finalist.candidate)
        return finalist.bounded

    def _complete(self, alive: list[Finalist]) -> list[Finalist]:
        """Fold after fold, without those that fall far behind."""
        for column in counted("Validating", range(len(self.scorer.columns))):
            waiting = _by_proposal([x for x in alive if len(x.errors) == column])
            list(self.scorer.map(self._score_next, waiting))
            so_far = np.array([self.find_typical(x.errors[: column + 1]) for x in alive])
            alive = [alive[i] for i in np.flatnonzero(so_far <= FAR_BEHIND * so_far.min())]
        return alive

    def _score_next(self, finalists: list[Finalist]) -> None:
        """They are of one proposal, and have come equally far."""
        proposal, numbers = finalists[0].candidate.proposal, [x.candidate.number for x in finalists]
        errors = self.scorer.score(proposal, numbers, len(finalists[0].errors), self.check)
        for finalist, error in zip(finalists, errors, strict=True):
            finalist.errors.append(float(error))

    def _rule(self, finalists: list[Finalist]) -> Ruling:
        """Luck flatters the best of many, so the simplest wins. But an average evens luck out."""
        errors = np.array([self._cap(x.errors) for x in finalists])
        ruling = rule(errors, [x.candidate.size for x in finalists], self._spread, 1 / BEATS)
        gains = ruling.behind[ruling.chosen] > np.log(AVERAGE_GAIN)
        if gains and finalists[ruling.best].candidate.recipe.is_average:
            return ruling._replace(chosen=ruling.best)
        return ruling

    def _best_of_each(self, finalists: list[Finalist]) -> list[Finalist]:
        return [min(x, key=lambda x: self.find_typical(x.errors)) for x in _by_proposal(finalists)]

    def _by_fold(self, finalist: Finalist) -> dict[str, float]:
        return dict(zip(self.scorer.columns, finalist.errors, strict=False))

    def _cap(self, errors: Sequence[float]) -> np.ndarray:
        """A blow-up counts as an error as large as the limit that it passed."""
        return np.nan_to_num(count_errors(errors), posinf=self.check.limit(self.problems[-1]))


def _by_proposal(finalists: list[Finalist]) -> list[list[Finalist]]:
    return [list(group) for _, group in groupby(finalists, lambda x: x.candidate.proposal)]
