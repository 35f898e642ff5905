"""One search: Galerkin, then two scales, then three, each seeding the next one's bound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import diffrax
import numpy as np

from ddvms_jax.closure.candidates import StackedSpace, make_spaces
from ddvms_jax.closure.estimator import Family
from ddvms_jax.dynamics.driven import Factors
from ddvms_jax.dynamics.steppers import is_implicit
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.knowledge import EVERYTHING
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.forecast import DIVERGED
from ddvms_jax.rom.record import Status
from ddvms_jax.selection import explore, rule
from ddvms_jax.selection.boundedness import Boundedness, boundedness
from ddvms_jax.selection.execution import Execution, Runner
from ddvms_jax.selection.handicap import Handicaps
from ddvms_jax.selection.race import Course, Finisher, Race
from ddvms_jax.selection.scores import Score, TrajectoryError
from ddvms_jax.selection.tape import trial_stage

GALERKIN = np.zeros((1, 3), int)

_FLOAT32_SLACK, _FINALISTS = 1.5, 32


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `select`, with every default filled in. No horizons means no check."""

    large: Sequence[Family]
    small: Sequence[Family]
    splits: Sequence[int]
    score: Score
    stepper: diffrax.AbstractSolver
    max_step: float
    horizons: Sequence[float]
    limit: float
    budget: float | None
    handicaps: Handicaps
    execution: Execution
    perturbation: float
    prefer_robust: bool
    chaotic: bool
    decode: bool
    factors: Sequence[Factors]
    notes: tuple[str, ...] = ()


class Search:
    def __init__(self, problem: ReducedProblem, settings: Settings, closed: bool = True) -> None:
        self.problem, self.settings = problem, settings
        large, small = (settings.large, settings.small) if closed else ((), ())
        self.spaces = make_spaces(problem, large, small, settings.max_step)
        self.scale = float(np.linalg.norm(problem.coefficients, axis=1).max())
        self.check = self.passed = self._boundedness(settings.perturbation)
        self.sturdier = None
        if settings.horizons and settings.prefer_robust:
            self.sturdier = self._boundedness(rule.STURDIER * settings.perturbation)
        scoring = [
            trial_stage(trial, trial.knowledge.view(problem).galerkin, settings.max_step)
            for trial in settings.score.trials(problem)
        ]
        self._course = Course(scoring, self.check.stages, settings.limit, settings.handicaps)
        execution = settings.execution
        self._exact = self._runners(replace(execution, precision="float64"))
        self.race = Race(self.spaces, self._course, self._exact, 1.0 if execution.prune else np.inf)
        self._in_float32 = False
        self._two_scale_best: Finisher | None = None
        self.exhaustive = True
        self.race.enter(0, GALERKIN)
        self.galerkin_cost = self.race.log[0][2][0]
        if np.isinf(self.galerkin_cost):
            self.galerkin_cost = self._without_limit([(0, GALERKIN)]).log[0][2][0]

    def two_scales(self) -> None:
        candidates = [space.two_scale() for space in self.spaces]
        with progress_bar("Two-scale search", sum(map(len, candidates))) as self.race.advance:
            for index, triples in enumerate(candidates):
                # A spread of the path first, so that the bound is soon tight.
                self.race.enter(index, np.vstack([triples[:: len(triples) // 16 + 1], triples]))

    def three_scales(self) -> None:
        settings, r = self.settings, self.problem.r
        if settings.execution.precision == "float32":
            self._in_float32, self._two_scale_best = True, self.race.best
            self.race.runners = self._runners(settings.execution)
            self.race.slack = max(self.race.slack, _FLOAT32_SLACK)
        steps = sum(map(len, self._course.scoring))
        budget = settings.budget or rule.default_budget(
            self.problem, steps, is_implicit(settings.stepper)
        )
        for index, space in enumerate(self.spaces):
            count = explore.size(space, settings.splits)
            share = int(min(count, budget))
            if index > 0 and settings.budget is None:
                share *= self._promising(index)
                if not isinstance(space, StackedSpace):
                    share = rule.coupled_budget(r, share, settings.prefer_robust)
            with progress_bar("Three-scale search", min(share, count)) as self.race.advance:
                self.exhaustive &= explore.explore(self.race, index, settings.splits, share)

    def winner(self) -> Finisher | None:
        """The best acceptable candidate so far, or one that is nearly as good and more robust."""
        best = self._best()
        if best is None or self.sturdier is None:
            return best
        moved = [stage for stage in self.sturdier.stages if stage.nudges is not None]
        race = Race(self.spaces, replace(self._course, checks=moved), self._exact)
        race.enter(best.space, np.array([best.triple]))
        if race.best is None:
            race.course = replace(self._course, checks=[*moved, *self.check.stages])
            floor = self.settings.handicaps.floor
            race.ceiling = best.charged + (rule.NEAR_TIE**2 - 1) * max(best.charged - floor, 0)
            for index, triples, costs, status in self.race.log:
                near = (costs <= race.ceiling) & (status <= Status.PRUNED) & (triples[:, 0] == 0)
                race.enter(index, triples[near])
        self.passed = self.check if race.best is None else self.sturdier
        return race.best or best

    def _best(self) -> Finisher | None:
        """With its cost in float64."""
        if not self._in_float32:
            return self.race.best
        final = Race(self.spaces, self._course, self._exact)
        ranked = sorted(self.race.finishers)
        for first in range(0, len(ranked), _FINALISTS):
            finalists = ranked[first : first + _FINALISTS]
            for index in range(len(self.spaces)):
                final.enter(index, np.array([f.triple for f in finalists if f.space == index]))
            if final.best is not None:
                break
        return min(filter(None, [final.best, self._two_scale_best]), default=None)

    def least_bad(self, closed: bool) -> Finisher:
        """When nothing is acceptable: the best score among those that at least stay finite."""
        entries = [(0, GALERKIN)]
        if closed:
            entries += enumerate(space.two_scale() for space in self.spaces)
        best = self._without_limit(entries, checked=True).best or self._without_limit(entries).best
        return best or Finisher(np.inf, 0, (0, 0, 0), np.inf)

    def worse_than_the_mean(self, finisher: Finisher) -> bool:
        """Over the whole training window, where a model of chaos is excused."""
        problem, space = self.problem, self.spaces[finisher.space]
        if self.settings.chaotic or not self.settings.horizons:
            return False
        pool, triples = space.pool(np.array([finisher.triple]), EVERYTHING)
        trials, runner = TrajectoryError().trials(problem), self._exact[finisher.space]
        stages = (trial_stage(trial, problem.galerkin, self.settings.max_step) for trial in trials)
        outcomes = (runner.run(x, pool, triples, np.full(1, np.inf), np.inf) for x in stages)
        return bool(sum(outcome.cost[0] for outcome in outcomes) > problem.spread**2)

    def _boundedness(self, perturbation: float) -> Boundedness:
        settings = self.settings
        if not settings.horizons:
            return Boundedness([])
        steps = (settings.stepper, settings.max_step)
        return boundedness(self.problem, settings.horizons, *steps, perturbation)

    def _runners(self, execution: Execution) -> list[Runner]:
        stepper, example = (
            self.settings.stepper,
            (self.problem.galerkin, self.problem.runs[0].parameters),
        )
        return [
            Runner(stepper, space.estimator.base, *example, space.features, execution)
            for space in self.spaces
        ]

    def _without_limit(
        self, entries: Sequence[tuple[int, np.ndarray]], checked: bool = False
    ) -> Race:
        checks = [stage for stage in self._course.checks if checked and stage.nudges is None]
        course = Course(self._course.scoring, checks, DIVERGED * self.scale)
        race = Race(self.spaces, course, self._exact)
        for index, triples in entries:
            race.enter(index, triples)
        return race

    def _promising(self, index: int) -> bool:
        """Beyond the first space candidates are dear, so only the best two-scale form gets more."""
        own = [finisher for finisher in self.race.finishers if finisher.space == index]
        two_scale = [finisher for finisher in self.race.finishers if finisher.triple[0] == 0]
        return not two_scale or min(two_scale) in own
