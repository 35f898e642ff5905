"""The scorer of a few long paths, by the error of their coefficients. Stacks race under it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from ddvms_jax.dynamics.rollout import rollout_each
from ddvms_jax.progress import counted
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.record import Status
from ddvms_jax.rom.table import COEFFICIENTS
from ddvms_jax.search.backtest import BackTest, BackTests
from ddvms_jax.search.boundedness import ALL_MOVED, FIRST_MOVED, UNMOVED, Boundedness
from ddvms_jax.search.effort import FAR_BEHIND, FINALISTS
from ddvms_jax.search.execution import Execution, Runner
from ddvms_jax.search.folds import (
    Forecasts,
    default_folds,
    held_back_folds,
    is_forecast,
    tail_folds,
)
from ddvms_jax.search.kernel import Lane
from ddvms_jax.search.options import Options
from ddvms_jax.search.origins import restarts_of
from ddvms_jax.search.race import Costs, Criteria, Keep, Log, Race
from ddvms_jax.search.recipe import Candidate, Proposal
from ddvms_jax.search.scorer import Errors, Finalist, Scorer, keep_records
from ddvms_jax.search.scores import Score, Trial
from ddvms_jax.search.stack import Numbers, Stack
from ddvms_jax.search.tape import place_tape
from ddvms_jax.solve.rule import NEGLIGIBLE

#: In float32, costs within this factor of the leader's may be in the wrong order.
_ROUGH = Keep(places=32, slack=1.5)


@dataclass(frozen=True, eq=False)
class PathScorer(Scorer):
    """Each of the `scores` is a column. `logs` holds each proposal's latest race under a check."""

    problem: ReducedProblem
    scores: Sequence[Score]
    execution: Execution
    logs: dict[tuple[Proposal, Boundedness], Log] = field(default_factory=dict)
    measure = COEFFICIENTS

    @classmethod
    def of(cls, problem: ReducedProblem, options: Options) -> Self:
        if options.score is not None:
            return cls(problem, [options.score], options.execution)
        folds = default_folds(problem, is_forecast(problem, options.horizon))
        return cls(problem, list(map(Forecasts, folds)), options.execution)

    @property
    def columns(self) -> list[str]:  # type: ignore[override]
        return list(map(str, self.scores))

    def list_trials(self, score: Score) -> list[Trial]:
        return self.problem.once(score, lambda: score.trials(self.problem))

    def score(
        self, proposal: Proposal, numbers: Sequence[int], column: int, check: Boundedness
    ) -> Errors:
        return self.score_by(self.scores[column], proposal, numbers, check.limit(self.problem))

    def score_by(
        self, score: Score, proposal: Proposal, numbers: Sequence[int], limit: float
    ) -> Errors:
        """A candidate whose |a| passes the limit has inf."""
        given, trials = (np.array(numbers), np.full(len(numbers), np.inf)), self.list_trials(score)
        costs = sum(self._cost(proposal, x, limit, "float64", *given) for x in trials)
        return np.power(costs, 0.5 if score.squared else 1)

    def shortlist(
        self, proposals: Sequence[Proposal], bar: float, check: Boundedness
    ) -> list[list[Finalist]]:
        """The check from all moved starts is dear, and most leaders are soon passed.

        So each gets only a few of those, and the last gets them all. If it fails, it may have
        pruned the true leader, and all race again with every start.
        """
        found = self._race_in_turn(proposals, bar, check, [FIRST_MOVED])
        if all(check.passes(x.candidate) for finalists in found for x in finalists if x.bounded):
            return found
        return self._race_in_turn(proposals, bar, check, [FIRST_MOVED, ALL_MOVED])

    def back_test(self, candidate: Candidate) -> BackTests:
        problem = self.problem

        def make(fold: Fold) -> BackTest:
            return BackTest.of(problem, fold, candidate.fit(fold), restarts_of(problem, fold))

        groups = [[fold] for fold in tail_folds(problem)]
        return BackTests(candidate, held_back_folds(problem), groups, make)

    def as_errors(self, costs: Costs | float) -> Errors:
        return np.power(costs, 0.5 if self.scores[0].squared else 1)

    def _race_in_turn(
        self, proposals: Sequence[Proposal], bar: float, check: Boundedness, moved: list[int]
    ) -> list[list[Finalist]]:
        """Each has to beat the last leader. That one alone is then marked as bounded."""
        found, leader, leading = [], None, bar**2 if self.scores[0].squared else bar
        for proposal in counted("Racing recipes", proposals):
            stack = proposal.fit(self.list_trials(self.scores[0])[0].fold)
            if not isinstance(stack, Stack):
                errors = self.score(proposal, range(len(stack)), 0, check)
                numbers = keep_records(errors)
                found.append([Finalist(Candidate(*proposal, x), [errors[x]]) for x in numbers])
                continue
            race = self._race(proposal, stack, leading, check, moved)
            found.append(finalists := self._list_finalists(proposal, race))
            if race.leader is not None:
                leader, leading = finalists[0], race.leading
        if leader is not None:
            leader.bounded = True
        return found

    def _race(
        self, proposal: Proposal, stack: Stack, leading: float, check: Boundedness, moved: list[int]
    ) -> Race:
        def make_race(precision: str, keep: Keep) -> Race:
            def survive(kinds: list[int], numbers: Numbers) -> np.ndarray:
                whole: Stack = proposal.fit(EVERYTHING)  # type: ignore[assignment]
                return check.find_survivors(whole, self.problem, numbers, kinds)

            trials, limit = self.list_trials(self.scores[0]), check.limit(self.problem)
            costs = [partial(self._cost, proposal, trial, limit, precision) for trial in trials]
            runner = self._make_runner(stack, precision)
            block = stack.block or 8 * runner.capacity
            # With no pruning, there is no bound to find first.
            sizes = runner.width if self.execution.prune else block, block
            checks = partial(survive, [UNMOVED]), partial(survive, moved)
            keep = keep if self.execution.prune else Keep(slack=np.inf)
            return Race(Criteria(costs, *checks, *sizes), keep, leading)

        race = make_race("float64", self._keep(proposal))
        # A rough race keeps only what is near its leader, so it suits a recipe that must lead.
        if self.execution.precision == "float64" or not proposal.recipe.must_lead:
            stack.explore(first := race)
        else:
            stack.explore(first := make_race("float32", _ROUGH))
            race.enter(np.array([number for _, number in first.list_best(_ROUGH)], int))
        self.logs[proposal, check] = first.log
        return race

    def _keep(self, proposal: Proposal) -> Keep:
        # With one score there is no standard error, and only the leader can be chosen.
        if proposal.recipe.must_lead or len(self.scores) == 1:
            return Keep()
        return Keep(FINALISTS, FAR_BEHIND**2, (NEGLIGIBLE * self.problem.spread) ** 2)

    def _list_finalists(self, proposal: Proposal, race: Race) -> list[Finalist]:
        """Those that were kept, and then the best of those that were refused as unbounded."""

        def make(cost: float, number: int, bounded: bool | None = None) -> Finalist:
            return Finalist(
                Candidate(*proposal, int(number)), [float(self.as_errors(cost))], bounded
            )

        numbers, costs, statuses = race.log
        refused = np.flatnonzero(statuses == Status.UNBOUNDED)
        best_refused = [
            make(costs[i], numbers[i], False) for i in refused[costs[refused].argsort()[:1]]
        ]
        return [make(*pair) for pair in race.list_best(self._keep(proposal))] + best_refused

    def _make_runner(self, stack: Stack, precision: str) -> Runner:
        return Runner(replace(self.execution, precision=precision), stack, self.problem.r)  # type: ignore[arg-type]

    def _cost(
        self,
        proposal: Proposal,
        trial: Trial,
        limit: float,
        precision: str,
        numbers: Numbers,
        allowances: Costs,
    ) -> Costs:
        """inf for those that pass the limit. A cost above its allowance may be a partial one."""
        if isinstance(stack := proposal.fit(trial.fold), Stack):
            windows = trial.windows
            tape, steps = place_tape(self.problem, trial, windows, trial.weights, stack.example)
            picker, rows, shifts = stack.gather(numbers, windows.pasts[0].parameters, trial.end)
            lanes, runner = Lane(rows, allowances, shifts), self._make_runner(stack, precision)
            costs, reached, means = runner.run(picker, lanes, tape, steps, limit)
            # In float32, a candidate may stop a rounding short of its allowance. It counts as over.
            stopped = (reached < steps) & (costs <= allowances)
            costs = np.where(stopped, allowances * (1 + 1e-6) + 1e-300, costs)
        else:
            candidates = [Candidate(*proposal, number).fit(trial.fold) for number in numbers]
            costs, means = _sum_errors(rollout_each(candidates, trial.windows), trial, limit)
        if trial.average is None:
            return costs
        return costs + trial.average.cost(np.where(np.isfinite(costs)[:, None], means, 0))


def _sum_errors(paths: list[np.ndarray], trial: Trial, limit: float) -> tuple[Costs, np.ndarray]:
    """What the kernel sums for a stack: the costs, and the signed errors."""
    guesses = np.vstack([path[1:] for path in paths])
    truth, weights = np.vstack([x.coefficients[1:] for x in trial.windows.futures]), trial.weights
    with np.errstate(all="ignore"):
        errors = guesses - truth[:, None]
        norms, bounded = np.linalg.norm(errors, axis=2), np.linalg.norm(guesses, axis=2) <= limit
        costs = np.sum(weights.squared * norms**2 + weights.absolute * norms, axis=0)
        return np.where(bounded.all(axis=0), costs, np.inf), weights.signed * errors.sum(axis=0)
