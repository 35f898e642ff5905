"""The one check of boundedness, for the search's candidates and for any other model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import diffrax
import numpy as np

from ddvms_jax.closure.candidates import Pool
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.dynamics.steppers import is_implicit
from ddvms_jax.front import ROM
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.record import Starts
from ddvms_jax.selection.execution import Execution, Runner
from ddvms_jax.selection.rule import PERTURBATION
from ddvms_jax.selection.tape import Stage, blank_tape

#: Where along a run the perturbed starts lie, and how many of every ten lie there. Users start
#: mostly from its two ends.
_PLACES = {0.0: 4, 1.0: 2, 0.1: 1, 0.3: 1, 0.5: 1, 0.75: 1}
#: Starts are moved by up to this many times the stated size, so that fresh ones have a margin.
MARGIN = 2.0
#: A moved start may swing this much further than the data and still return.
OVERSHOOT = 3.0
_FEWEST_STARTS, _MOST_STARTS = 10, 100
# In multiplications, for one candidate: about a twentieth of a second.
_WORK = 6e8


@dataclass(frozen=True, eq=False)
class Boundedness:
    """Stages that a model has to survive, and a record of their starts."""

    stages: Sequence[Stage]
    starts: Starts | None = None


def boundedness(
    problem: ReducedProblem,
    horizons: Sequence[float],
    stepper: diffrax.AbstractSolver,
    max_step: float,
    perturbation: float,
) -> Boundedness:
    """Run to the horizon from both ends of each run as they are, and from moved starts all along.

    A start is moved in a random direction, by `perturbation` of its size or else by the noise.
    """
    random, pairs = np.random.default_rng(0), list(zip(problem.runs, horizons, strict=True))
    steps = sum(horizon - run.times[0] for run, horizon in pairs) / max_step
    work = steps * (problem.r + 4) ** 3 * (5 if is_implicit(stepper) else 1)
    each = np.clip(_WORK / work, _FEWEST_STARTS, max(_MOST_STARTS / len(pairs), _FEWEST_STARTS))
    typical = float(np.sqrt(np.mean(np.sum(problem.coefficients**2, axis=1))))
    noise = float(np.linalg.norm(problem.noise))
    exact, moved = [], []
    for run, horizon in pairs:
        for place, share in _PLACES.items():
            index = round(place * (len(run) - 1))
            times = run.times[index:][run.times[index:] < horizon - 1e-6 * max_step]
            if len(times) == 0:
                continue
            start = run.coefficients[index]
            tape = blank_tape(run, np.append(times, horizon), start, max_step)[0]
            stage = Stage(tape, problem.galerkin, run.parameters)
            exact += [stage] * (place in (0, 1))
            nudges = random.standard_normal((round(share * each / 10), problem.r))
            size = max(perturbation * max(float(np.linalg.norm(start)), typical), noise)
            sizes = size * np.linspace(MARGIN, 1, len(nudges)) / np.linalg.norm(nudges, axis=1)
            moved.append((replace(stage, room=OVERSHOOT), sizes[:, None] * nudges))
    # Most candidates that fail do so from any moved start, so one from each place comes first.
    first = [replace(stage, nudges=nudges[:1]) for stage, nudges in moved]
    rest = [replace(stage, nudges=nudges[1:]) for stage, nudges in moved if len(nudges) > 1]
    count, size = sum(len(nudges) for _, nudges in moved), max(perturbation, noise / typical)
    starts = Starts(count, len(moved), size, MARGIN * size, OVERSHOOT)
    return Boundedness([*exact, *first, *rest], starts)


def horizons_of(rom: ROM, problem: ReducedProblem) -> list[float]:
    return [max(rom.selection.horizon or run.times[-1], run.times[-1]) for run in problem.runs]


def passes_again(rom: ROM, model: Model, problem: ReducedProblem) -> bool:
    """Whether another model passes the check that `rom` was given."""
    chosen = rom.selection
    if chosen.horizon is None:
        return True
    size = PERTURBATION if chosen.starts is None else chosen.starts.smallest
    check = boundedness(problem, horizons_of(rom, problem), rom.stepper, rom.max_step, size)
    return all(map(np.isfinite, costs(model, check.stages, rom.stepper, chosen.norm_limit)))


def costs(
    model: Model, stages: Sequence[Stage], stepper: diffrax.AbstractSolver, limit: float
) -> Iterator[float]:
    """The whole model stands in for the known terms, and the candidate adds nothing to it."""
    parameters = stages[0].parameters if stages else None
    features = Features((QUADRATIC,))
    runner = Runner(stepper, lambda _: model, model, parameters, features, Execution())
    nothing, triple = Pool(np.zeros((1, model.r, monomial_count(model.r)))), np.zeros((1, 3), int)
    for stage in stages:
        yield float(runner.run(stage, nothing, triple, np.full(1, np.inf), limit).cost[0])
