"""The race of all closures of one problem, on the first of its scores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ddvms_jax.closure.candidates import StackedSpace, Triples, make_spaces
from ddvms_jax.progress import progress_bar
from ddvms_jax.rom.forecast import DIVERGED
from ddvms_jax.rom.record import Status
from ddvms_jax.search import effort, explore
from ddvms_jax.search.boundedness import boundedness
from ddvms_jax.search.execution import Execution, Runner
from ddvms_jax.search.race import Course, Finisher, Keep, Race
from ddvms_jax.search.tape import Stage, trial_stage
from ddvms_jax.selection.settings import Settings
from ddvms_jax.solve.rule import NEGLIGIBLE

GALERKIN = np.zeros((1, 3), int)

#: In float32, costs within this factor of the leader's may be in the wrong order.
_ROUGH = Keep(places=np.inf, slack=1.5)
_RESCORED = 32


class Search:
    """It holds what recipes share: their fits, the compiled kernel, and the bound."""

    def __init__(self, settings: Settings) -> None:
        problem, options, scheme = settings.problem, settings.options, settings.scheme
        self.settings, self.problem, self.exhaustive = settings, problem, True
        sides = ((), ()) if options.closure == "none" else (settings.large, settings.small)
        self.spaces = make_spaces(problem, *sides, scheme)
        self.check = boundedness(problem, settings.horizons, scheme, options.perturbation)
        self.stages = [
            [trial_stage(x, x.fold.view(problem).galerkin, scheme.max_step) for x in trials]
            for trials in (score.trials(problem) for score in settings.scores)
        ]
        runners = self._runners(replace(options.execution, precision="float64"))
        course = Course(self.stages[0], self.check.stages, settings.limit, problem.learned)
        self.race = Race(self.spaces, course, runners)
        # With one score there is no standard error, and only the leader can be chosen.
        far = Keep(effort.FINALISTS, effort.FAR_BEHIND**2, (NEGLIGIBLE * problem.spread) ** 2)
        self.finalists = far if len(settings.scores) > 1 else Keep()

    def two_scales(self, space: int, triples: Triples) -> None:
        self.race.keep = self._pruning(self.finalists)
        # A spread of the path first, so that the bound is soon tight.
        triples = np.vstack([triples[:: len(triples) // 16 + 1], triples])
        self.race.on_trust(lambda: self.race.enter(space, triples))

    def three_scales(self, splits: Sequence[int]) -> None:
        """Of so many, only one that takes the lead is worth the other folds."""
        race, execution = self.race, self.settings.options.execution
        race.confirm()
        race.keep = self._pruning(Keep())
        if execution.precision == "float64":
            return self._explore(race, splits)
        runners, keep = self._runners(execution), self._pruning(_ROUGH)
        rough = replace(race, runners=runners, keep=keep, finishers=list(race.finishers))
        self._explore(rough, splits)
        race.log = []  # these are on record already
        for finisher in rough.contenders[:_RESCORED]:
            race.enter(finisher.space, np.array([finisher.triple]))
        race.log = rough.log

    def costs(
        self, space: int, triples: Triples, stages: Sequence[Stage], limit: float
    ) -> np.ndarray:
        free = np.full(len(triples), np.inf)
        return np.sum([self.race.costs(space, triples, x, limit, free) for x in stages], axis=0)

    def as_error(self, costs: np.ndarray) -> np.ndarray:
        return np.sqrt(costs) if self.settings.scores[0].squared else costs

    @cached_property
    def galerkin_errors(self) -> np.ndarray:
        """On each score, bounded or not."""
        limit = DIVERGED * self.problem.peak
        return self.as_error(np.hstack([self.costs(0, GALERKIN, x, limit) for x in self.stages]))

    def best_refused(self) -> Finisher | None:
        """The best on the first score of those that were refused as unbounded."""
        leader, found = self.race.leader, []
        for space, triples, costs, status in self.race.log:
            for i in np.flatnonzero(status == Status.UNBOUNDED):
                found.append(Finisher(float(costs[i]), space, tuple(triples[i].tolist())))
        found += [x for x in self.race.finishers if leader is None or x < leader]
        return min(found, default=None)

    def errors(self, finisher: Finisher) -> list[float]:
        """On each score."""
        triples, limit = np.array([finisher.triple]), self.settings.limit
        costs = [self.costs(finisher.space, triples, stages, limit) for stages in self.stages]
        return self.as_error(np.hstack(costs)).tolist()

    def least_bad(self, closed: bool) -> Finisher:
        """When nothing is bounded: the best on the first score of those that stay finite."""
        entries = [(0, GALERKIN)]
        if closed:
            entries += enumerate(space.two_scale() for space in self.spaces)
        for checks in ([x for x in self.check.stages if x.nudges is None], []):
            course = Course(self.stages[0], checks, DIVERGED * self.problem.peak)
            race = Race(self.spaces, course, self.race.runners)
            for space, triples in entries:
                race.enter(space, triples)
            if race.leader is not None:
                return race.leader
        return Finisher(np.inf, 0, (0, 0, 0))

    def _explore(self, race: Race, splits: Sequence[int]) -> None:
        given, steps = self.settings.options.budget, sum(map(len, self.stages[0]))
        budget = given or effort.default_budget(self.problem, steps, self.settings.scheme)
        promising = range(len(self.spaces)) if race.leader is None else (0, race.leader.space)
        for index, space in enumerate(self.spaces):
            share = int(min(explore.size(space, splits), budget))
            if given is None:
                # Beyond the first space candidates are dear, so only the leader's form gets more.
                share *= index in promising
                if not isinstance(space, StackedSpace):
                    share = min(share, effort.coupled_budget(self.problem))
            with progress_bar("Three-scale search", share) as race.advance:
                self.exhaustive &= explore.explore(race, index, splits, share)
        race.confirm()

    def _pruning(self, keep: Keep) -> Keep:
        return keep if self.settings.options.execution.prune else Keep(slack=np.inf)

    def _runners(self, execution: Execution) -> list[Runner]:
        example, placed = (self.problem.galerkin, self.problem.runs[0].parameters), dict[Any, Any]()
        return [
            Runner(self.settings.scheme, x.estimator.base, *example, x.features, execution, placed)
            for x in self.spaces
        ]
