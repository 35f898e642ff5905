"""The check of boundedness for a model with memory, whose start is a stretch of the data."""

import numpy as np

from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.rollout import _march_in_blocks
from ddvms_jax.dynamics.windows import Batch
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.range import FAR
from ddvms_jax.rom.record import Starts
from ddvms_jax.search.boundedness import MARGIN, PLACES
from ddvms_jax.search.constants import ROOM
from ddvms_jax.search.effort import LONGEST_CHECK
from ddvms_jax.search.growth import checked_runs, room_to_grow
from ddvms_jax.search.tape import played_back
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.settings import horizons_of

#: Each start is taken as it is, and with its swing made larger and smaller by these many times the
#: perturbation. Moving each sample by itself would give a history that no system could have.
_SWINGS = np.array([0, 1, -1, MARGIN, -MARGIN])
#: The swing of the inputs, for each of those. Users are warned only of inputs stronger than these.
_DRIVES = 1 + FAR * np.array([0, 1, 0, 0.5, 0])


def starts_of(problem: ReducedProblem, perturbation: float) -> Starts:
    places = len(PLACES) * len(checked_runs(problem))
    return Starts((len(_SWINGS) - 1) * places, places, perturbation, MARGIN * perturbation, ROOM)


def checked_until(problem: ReducedProblem, options: Options, tick: float) -> list[float]:
    """For each run. A horizon that the caller names is always reached."""
    pairs = zip(horizons_of(problem, options.horizon), problem.runs, strict=True)
    most = LONGEST_CHECK * tick if options.horizon is None else np.inf
    return [min(horizon, float(run.times[-1] + most)) for horizon, run in pairs]


def stays_bounded(memory: Memory, problem: ReducedProblem, options: Options) -> bool:
    if not options.bounded:
        return True
    tick = memory.sampling.spacing
    horizons = checked_until(problem, options, tick)
    windows, inputs, parameters, counts, rooms = [], [], [], [], []
    nudge = MARGIN * options.perturbation
    for index in checked_runs(problem):
        run = problem.runs[index]
        dynamics = memory.at(run.parameters)
        earliest = min(
            int(np.searchsorted(run.times, run.times[0] + memory.duration)), len(run) - 1
        )
        for place in PLACES:
            row = max(round(place * (len(run) - 1)), earliest)
            windows.append(dynamics.window(run.history.rows(slice(row + 1))))
            counts.append(int(np.ceil((horizons[index] - run.times[row]) / tick)))
            rooms.append(room_to_grow(problem, index, run.times[row], horizons[index], nudge))
            inputs.append((run, run.times[row]))
            parameters.append(run.parameters)
    leads = tick * np.arange(1, max(*counts, 1) + 1)
    moved = (1 + options.perturbation * _SWINGS)[:, None, None, None] * np.array(windows)
    recorded = np.stack([played_back(x, t + leads) for x, t in inputs], axis=1)[:, None]
    usual = memory.sampling.centre[problem.r :]
    with np.errstate(all="ignore"):
        driven = np.moveaxis(usual + _DRIVES[:, None, None] * (recorded - usual), 0, 2)
        n = moved.shape[0] * moved.shape[1]
        driven = np.repeat(driven.reshape(n, len(leads), 1, problem.needs.inputs), 3, 2)
        values = None if run.parameters is None else np.tile(parameters, (len(_SWINGS), 1))
        batch = Batch(
            moved.reshape(n, *moved.shape[2:]),
            values,
            np.full((n, len(leads)), tick),
            driven if driven.size else None,
        )
        paths = np.moveaxis(
            _march_in_blocks(memory.strip(), batch.starts, batch).reshape(
                *moved.shape[:2], -1, problem.r
            ),
            2,
            0,
        )
        norms = np.linalg.norm(paths, axis=-1)
    limits = ROOM * problem.peak * np.where(_SWINGS == 0, 1, ROOM)[:, None] * np.array(rooms)
    return bool(np.all((norms <= limits) | (np.arange(len(norms))[:, None, None] > counts)))
