"""The one check of boundedness, for the search's candidates and for any other model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddvms_jax.dynamics.rollout import follow, start_at
from ddvms_jax.dynamics.stepping import Scheme, Steps
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import Starts
from ddvms_jax.search.constants import PERTURBATION, ROOM
from ddvms_jax.search.effort import moved_starts
from ddvms_jax.search.growth import checked_runs, room_to_grow
from ddvms_jax.search.tape import Stage, blank_tape

#: Where along a run the perturbed starts lie, and how many of every ten lie there. Users start
#: mostly from its two ends.
PLACES = {0.0: 4, 1.0: 2, 0.1: 1, 0.3: 1, 0.5: 1, 0.75: 1}
#: Starts are moved by up to this many times the stated size, so that fresh ones have a margin.
MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Boundedness:
    """Stages that a model has to survive, and a record of their starts."""

    stages: Sequence[Stage]
    starts: Starts | None = None


def boundedness(
    problem: ReducedProblem,
    horizons: Sequence[float],
    scheme: Scheme,
    perturbation: float,
) -> Boundedness:
    """Run to the horizon from both ends of each run as they are, and from moved starts all along.

    A start is moved in a random direction, by `perturbation` of its size or else by the noise.
    It may then swing further than the data and still return, so it gets as much room again.
    Growth that the data shows gets room of its own.
    """
    if not horizons:
        return Boundedness([])
    max_step = scheme.max_step
    random, pairs = np.random.default_rng(0), list(zip(problem.runs, horizons, strict=True))
    nudged = checked_runs(problem)
    steps = sum(pairs[i][1] - pairs[i][0].times[0] for i in nudged) / max_step
    each = moved_starts(problem.r, steps, scheme, len(nudged))
    typical = float(np.sqrt(np.mean(np.sum(problem.coefficients**2, axis=1))))
    noise = float(np.linalg.norm(problem.noise))
    exact, moved = [], []
    for number in problem.order:
        run, horizon = pairs[number]
        for place, share in list(PLACES.items())[: None if number in nudged else 2]:
            index = round(place * (len(run) - 1))
            times = run.times[index:][run.times[index:] < horizon - 1e-6 * max_step]
            if len(times) == 0:
                continue
            start = run.coefficients[index]
            tape = blank_tape(run, np.append(times, horizon), start, max_step)[0]
            room = room_to_grow(problem, number, times[0], horizon, MARGIN * perturbation)
            stage = Stage(tape, problem.galerkin, run.parameters, room=room)
            exact += [stage] * (place in (0, 1))
            if number not in nudged:
                continue
            nudges = random.standard_normal((round(share * each / 10), problem.r))
            size = max(perturbation * max(float(np.linalg.norm(start)), typical), noise)
            sizes = size * np.linspace(MARGIN, 1, len(nudges)) / np.linalg.norm(nudges, axis=1)
            moved.append((replace(stage, room=ROOM * room), sizes[:, None] * nudges))
    # Most candidates that fail do so from any moved start, so one from each place comes first.
    first = [replace(stage, nudges=nudges[:1]) for stage, nudges in moved]
    rest = [replace(stage, nudges=nudges[1:]) for stage, nudges in moved if len(nudges) > 1]
    count, size = sum(len(nudges) for _, nudges in moved), max(perturbation, noise / typical)
    starts = Starts(count, len(moved), size, MARGIN * size, ROOM)
    return Boundedness([*exact, *first, *rest], starts)


def stays_bounded(rom: FittedModel, problem: ReducedProblem) -> bool:
    """Whether a model that has been changed still passes the check that it was given."""
    chosen = rom.selection
    if chosen.horizon is None:
        return True
    size = PERTURBATION if chosen.starts is None else chosen.starts.smallest
    horizons = [max(chosen.horizon, run.times[-1]) for run in problem.runs]
    for stage in boundedness(problem, horizons, rom.scheme, size).stages:
        dynamics, tape = rom.simulator(stage.parameters), stage.tape
        steps = Steps(np.cumsum(tape.dt) - tape.dt, tape.dt, np.arange(len(stage) + 1))
        for nudge in [0.0] if stage.nudges is None else stage.nudges:
            state = start_at(dynamics, tape.start[0] + nudge, tape.inputs)
            with np.errstate(all="ignore"):
                norms = np.linalg.norm(follow(dynamics, state, steps, tape.inputs), axis=1)
            if not norms.max() <= stage.room * chosen.norm_limit:
                return False
    return True
