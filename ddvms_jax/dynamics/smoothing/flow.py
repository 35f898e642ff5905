"""A model's flow over all intervals at once, by RK4, and its exact derivatives."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Matrices, namespace
from ddvms_jax.dynamics.model import sum_of_rates
from ddvms_jax.dynamics.smoothing.knots import Grid
from ddvms_jax.dynamics.solvers import RK4_STAGES, runge_kutta
from ddvms_jax.dynamics.term import Batched, Drive


class Flow(NamedTuple):
    """Where each interval ends, and the states at which the rates were taken on the way."""

    end: Batch
    stages: Float[AnyArray, "stages intervals r"]


def flow(terms: Sequence[Batched], starts: Batch, grid: Grid) -> Flow:
    def rate(step: int, at: int, y: Batch) -> Batch:
        return sum_of_rates(terms, y, grid.at(step, at))

    a, stages = starts, []
    for step, length in enumerate(grid.lengths[..., None]):
        a, states = runge_kutta(partial(rate, step), a, length)
        stages += states
    return Flow(a, namespace(a).array(stages))


def stage_drive(grid: Grid) -> Drive:
    """The drive at every stage of every interval, as one batch."""
    samples = [sample for sample, _, _ in RK4_STAGES]
    return Drive(*(x if x is None else x[:, samples].reshape(-1, x.shape[-1]) for x in grid.drive))


def derivatives(
    terms: Sequence[Batched], path: Flow, grid: Grid
) -> tuple[Matrices, Float[AnyArray, "stages intervals r r"]]:
    """Of each interval's end: by its start, and by a change of the rate at each stage."""
    xp, (count, intervals, r) = namespace(path.end), path.stages.shape
    states, drive = path.stages.reshape(-1, r), stage_drive(grid)
    first, *rest = (term.jacobians(states, drive) for term in terms)
    jacobians = sum(rest, first).reshape(count, intervals, r, r)
    by_start, by_rates = xp.eye(r), []
    for step in reversed(range(len(grid.lengths))):
        # In full, since NumPy is slow to broadcast along such short rows.
        length = grid.lengths[step].repeat(r * r).reshape(intervals, r, r)
        total, later = by_start, 0.0
        for stage, (_, ahead, weight) in reversed(list(enumerate(RK4_STAGES))):
            by_rates.append(length * (weight * by_start + later))
            by_state = by_rates[-1] @ jacobians[4 * step + stage]
            total, later = total + by_state, ahead * by_state
        by_start = total
    return by_start, xp.array(by_rates[::-1])
