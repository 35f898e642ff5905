"""The winning candidate, fitted without the end of the data and made to forecast it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.integrate import fixed_steps
from ddvms_jax.reduction.knowledge import Knowledge
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.selection.race import Finisher
from ddvms_jax.selection.search import Search


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """`tails` is the held-back data in all modes, and `paths` are the model's states along it.

    Readouts are chosen on these states and not on the true ones, since a model's errors lead off
    the data. `continues` is false where the tails are whole runs.
    """

    known: ReducedProblem
    tails: tuple[Run, ...]
    paths: tuple[Table, ...]
    continues: bool = True

    @classmethod
    def of(cls, search: Search, winner: Finisher, knowledge: Knowledge) -> Self:
        problem, settings, space = search.problem, search.settings, search.spaces[winner.space]
        model, triple = space.model(problem, winner.triple, knowledge), np.array([winner.triple])
        pool, local = space.pool(triple, knowledge)
        tails, paths = [], []
        for tail, origin in knowledge.held_back(problem):
            truth = tail.coefficients[:, : problem.r]
            start = truth[0] + pool.start_shifts(local, origin)[0]
            steps = stepping.subdivide(tail.times, settings.max_step, problem.r)
            inputs = None
            if tail.inputs is not None:
                inputs = stepping.spline(tail.times, tail.inputs)(steps.sample_times())
            field = stepping.field_of(settings.stepper, model, tail.parameters)
            path = np.asarray(fixed_steps(settings.stepper, field, start, steps, inputs))
            # A chaotic path parts from the data whatever the readout, and so says nothing of it.
            with np.errstate(all="ignore"):
                lost = settings.chaotic or not np.abs(path).max() <= settings.limit
            tails.append(tail)
            paths.append(truth if lost else path)
        return cls(knowledge.known(problem), tuple(tails), tuple(paths), not knowledge.without)
