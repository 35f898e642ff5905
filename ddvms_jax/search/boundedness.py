"""The one check of boundedness, for the search's candidates and for any other model."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.paths import DIVERGED
from ddvms_jax.rom.range import FAR
from ddvms_jax.rom.record import Starts
from ddvms_jax.search.constants import PERTURBATION, ROOM
from ddvms_jax.search.effort import LONGEST_CHECK, count_moved_starts
from ddvms_jax.search.execution import Execution, Runner
from ddvms_jax.search.following import plan_future
from ddvms_jax.search.growth import checked_runs, room_to_grow
from ddvms_jax.search.kernel import Lane
from ddvms_jax.search.recipe import Candidate
from ddvms_jax.search.stack import Numbers, Stack
from ddvms_jax.search.tape import Weights, place_tape

#: Places along a run, as fractions of it, each with its share of the moved starts in tenths. Users
#: start mostly from its two ends.
PLACES = {0.0: 4, 1.0: 2, 0.1: 1, 0.3: 1, 0.5: 1, 0.75: 1}
#: Starts are moved by up to this many times the stated size, so that fresh ones have a margin.
MARGIN = 2.0
#: A history's swing is changed by these many times the perturbation, and that of the inputs after
#: it by these shares. Users are warned only of inputs that are stronger than that.
_SWINGS = {1.0: FAR, -1.0: 0.0, MARGIN: FAR / 2, -MARGIN: 0.0}
#: The kinds of probe: from the data, from one moved start at each place, and from all the others.
UNMOVED, FIRST_MOVED, ALL_MOVED = KINDS = range(3)


class Probe(NamedTuple):
    """Forecasts from one place of a run, all of which have to stay below the limit on |a|."""

    windows: Windows
    limit: float
    kind: int


@dataclass(frozen=True)
class Boundedness:
    """Run to the horizon from both ends of each run as they are, and from moved starts all along.

    |a| may reach `room` times its peak in the data. A moved start may swing further and still
    return, so its limit is `ROOM` times as high. Growth that the data shows gets room of its own.
    Only probes of these `kinds` are run.
    """

    horizon: float | None = None
    perturbation: float = PERTURBATION
    execution: Execution = field(default_factory=Execution)
    room: float = ROOM
    kinds: Sequence[int] = KINDS

    def loosen(self) -> tuple[Self, Self]:
        """Checks that a model only stays finite: up to the horizon, and while it is scored."""
        return replace(self, room=DIVERGED, kinds=(UNMOVED,)), replace(
            self, room=DIVERGED, kinds=()
        )

    def limit(self, problem: ReducedProblem) -> float:
        return self.room * problem.extent

    def find_horizons(self, problem: ReducedProblem, tick: float | None = None) -> list[float]:
        """For each run. With ticks, one that the caller has not named is at most so many ahead."""
        if self.horizon is None:
            most = np.inf if tick is None else LONGEST_CHECK * tick
            return [float(run.times[-1] + min(np.ptp(run.times), most)) for run in problem.runs]
        if self.horizon <= (start := min(run.times[0] for run in problem.runs)):
            raise InputError(
                f"horizon = {self.horizon:g} is not after the first snapshot, at t = {start:g}. "
                "It is a time on the snapshots' clock, not a duration."
            )
        return [float(max(self.horizon, run.times[-1])) for run in problem.runs]

    def passes(self, candidate: Candidate) -> bool:
        """Whether it is bounded, when it is fitted to all the data."""
        recipe, problem, number = candidate = candidate.unwrap()

        def check() -> bool:
            if isinstance(stack := candidate.proposal.fit(EVERYTHING), Stack):
                return bool(self.find_survivors(stack, problem, np.array([number]), self.kinds)[0])
            return self.admits(candidate.fit(), problem)

        return problem.once((self, recipe, number), check)

    def admits(self, dynamics: Simulator, problem: ReducedProblem) -> bool:
        """Whether any dynamics pass all the probes."""
        probes = [x for x in self._list_probes(problem, dynamics) if x.kind in self.kinds]
        pairs = [pair for probe in probes for pair in zip(*probe.windows, strict=True)]
        limits = [probe.limit for probe in probes for _ in probe.windows.pasts]
        paths = rollout(dynamics, Windows(*zip(*pairs, strict=True))) if pairs else []
        with np.errstate(all="ignore"):
            return bool(
                np.all([np.linalg.norm(x, axis=1).max() for x in paths] <= np.array(limits))
            )

    def find_survivors(
        self, stack: Stack, problem: ReducedProblem, numbers: Numbers, kinds: Sequence[int]
    ) -> Bool[np.ndarray, " candidates"]:
        """Which of a stack pass the probes of these kinds. Each stops as soon as it fails.

        Candidates tend to fail alike, so the probes that most have failed come first.
        """
        example, passed = stack.example, np.ones(len(numbers), bool)
        probes, failures = self._list_probes(problem, example), problem.once(self, Counter)
        runner = Runner(replace(self.execution, precision="float64"), stack, problem.r)
        for index in sorted(range(len(probes)), key=lambda x: -failures[x]):
            (pasts, futures), limit, kind = probes[index]
            if kind not in kinds or kind not in self.kinds or not passed.any():
                continue
            first = Windows(pasts[:1], futures[:1])
            tape = place_tape(problem, probes[index], first, Weights(), example)
            picker, rows, _ = stack.gather(numbers[passed], pasts[0].parameters, None)
            moves = np.array([x.coefficients[-1] - pasts[0].coefficients[-1] for x in pasts])
            free = np.full(len(rows) * len(moves), np.inf)
            lanes = Lane(rows.repeat(len(moves), axis=0), free, np.tile(moves, (len(rows), 1)))
            finite = np.isfinite(runner.run(picker, lanes, *tape, limit).cost)
            passed[passed] = finite.reshape(len(rows), -1).all(axis=1)
            failures[index] += len(rows) - int(passed.sum())
        return passed

    def describe_starts(self, problem: ReducedProblem, dynamics: Simulator) -> Starts | None:
        probes = self._list_probes(problem, dynamics)
        count = sum(len(x.windows.pasts) for x in probes if x.kind != UNMOVED)
        places, size = sum(x.kind == FIRST_MOVED for x in probes), self.perturbation
        if not dynamics.duration:
            size = max(size, float(np.linalg.norm(problem.noise)) / _usual_norm(problem))
        return Starts(count, places, size, MARGIN * size, ROOM) if self.kinds else None

    def _list_probes(self, problem: ReducedProblem, dynamics: Simulator) -> list[Probe]:
        def make() -> list[Probe]:
            return sorted(self._make_probes(problem, dynamics), key=lambda probe: probe.kind)

        key = (self, dynamics.duration, dynamics.tick, dynamics.scheme)
        return problem.once(key, make) if self.kinds else []

    def _make_probes(self, problem: ReducedProblem, dynamics: Simulator) -> Iterator[Probe]:
        horizons, step = self.find_horizons(problem, dynamics.tick), dynamics.scheme.max_step
        moved_runs, random = checked_runs(problem), np.random.default_rng(0)
        steps = sum(horizons[i] - problem.runs[i].times[0] for i in moved_runs) / step
        each = count_moved_starts(problem.r, steps, dynamics.scheme, len(moved_runs))
        for number in problem.order:
            run, horizon = problem.runs[number], horizons[number]
            earliest = np.searchsorted(run.times, run.times[0] + dynamics.duration)
            for place, share in list(PLACES.items())[: None if number in moved_runs else 2]:
                row = min(max(round(place * (len(run) - 1)), int(earliest)), len(run) - 1)
                if (start := run.times[row]) >= horizon - 1e-6 * step:
                    continue
                past = run.history.rows(slice(0 if dynamics.duration else row, row + 1))
                future = plan_future(run, _times_to(horizon, run, row, dynamics))
                growth = room_to_grow(problem, number, start, horizon, MARGIN * self.perturbation)
                limit = growth * self.limit(problem)
                if place in (0, 1) or dynamics.duration:
                    yield Probe(Windows([past], [future]), limit, UNMOVED)
                if number not in moved_runs:
                    continue
                if dynamics.duration:
                    pasts, futures = self._change_swing(problem, past, future)
                else:
                    pasts = self._nudge(problem, past, round(share * each / 10), random)
                    futures = [future] * len(pasts)
                yield Probe(Windows(pasts[:1], futures[:1]), ROOM * limit, FIRST_MOVED)
                if len(pasts) > 1:
                    yield Probe(Windows(pasts[1:], futures[1:]), ROOM * limit, ALL_MOVED)

    def _nudge(
        self, problem: ReducedProblem, past: History, count: int, random: np.random.Generator
    ) -> Sequence[History]:
        """In random directions, by the perturbation's share of its size or else by the noise."""
        size = self.perturbation * max(
            float(np.linalg.norm(past.coefficients)), _usual_norm(problem)
        )
        sizes = max(size, float(np.linalg.norm(problem.noise))) * np.linspace(MARGIN, 1, count)
        nudges = random.standard_normal((count, problem.r))
        nudges *= (sizes / np.linalg.norm(nudges, axis=1))[:, None]
        return [past._replace(coefficients=past.coefficients + nudge) for nudge in nudges]

    def _change_swing(self, problem: ReducedProblem, past: History, future: History) -> Windows:
        """Moving each sample by itself would give a history that no system could have."""
        usual, drive = problem.coefficients.mean(axis=0), problem.drive[0]

        def scale(history: History, share: float) -> History:
            times, a, inputs, parameters = history
            if inputs is not None and drive is not None:
                inputs = inputs + share * (inputs - drive.mean(axis=0))
            return History(times, a + share * (a - usual), inputs, parameters)

        pasts = [scale(past, self.perturbation * swing) for swing in _SWINGS]
        return Windows(pasts, [scale(future, share) for share in _SWINGS.values()])


def stays_bounded(rom: FittedModel, problem: ReducedProblem) -> bool:
    """Whether a model that has been changed still passes the check that it was given."""
    horizon, starts = rom.selection.horizon, rom.selection.starts
    if horizon is None:
        return True
    size, room = PERTURBATION if starts is None else starts.smallest, rom.selection.norm_limit
    horizon = max(horizon, min(run.times[-1] for run in problem.runs))
    return Boundedness(horizon, size, room=room / problem.extent).admits(rom.dynamics, problem)


def _usual_norm(problem: ReducedProblem) -> float:
    return float(np.sqrt(np.mean(np.sum(problem.coefficients**2, axis=1))))


def _times_to(horizon: float, run: Run, row: int, dynamics: Simulator) -> np.ndarray:
    """From a row of the run: its later times and then each step's, or else each tick's."""
    times, step = run.times[row:], dynamics.scheme.max_step
    if dynamics.tick is not None:
        return times[0] + step * np.arange(dynamics.count_steps(horizon - times[0]) + 1)
    times = np.append(times[times < horizon - 1e-6 * step], horizon)
    steps = dynamics.plan_steps(times, run.coefficients.shape[1])
    return np.append(steps.starts, horizon)
