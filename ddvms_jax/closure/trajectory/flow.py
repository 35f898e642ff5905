"""A model's flow over all intervals at once, by RK4, and its exact derivatives."""

from typing import NamedTuple

from jaxtyping import Float

from ddvms_jax.closure.trajectory.knots import Knots
from ddvms_jax.dynamics.arrays import AnyArray, Batch, Matrices, namespace
from ddvms_jax.dynamics.model import sum_of_rates
from ddvms_jax.dynamics.term import Drive, Term

# For each stage: which sample of the drive it takes, how far it looks ahead, and its weight.
_STAGES = ((0, 0.0, 1 / 6), (1, 0.5, 1 / 3), (1, 0.5, 1 / 3), (2, 1.0, 1 / 6))


class Flow(NamedTuple):
    """Where each interval ends, and the states at which the rates were taken on the way."""

    end: Batch
    stages: Float[AnyArray, "stages intervals r"]


def flow(terms: list[Term], starts: Batch, knots: Knots) -> Flow:
    a, stages = starts, []
    for step, length in enumerate(knots.lengths[..., None]):
        rate = change = 0 * a
        for sample, ahead, weight in _STAGES:
            stages.append(a + ahead * length * rate)
            rate = sum_of_rates(terms, stages[-1], knots.at(step, sample))
            change = change + weight * rate
        a = a + length * change
    return Flow(a, namespace(a).stack(stages))


def stage_drive(knots: Knots) -> Drive:
    """The drive at every stage of every interval, as one batch."""
    samples = [sample for sample, _, _ in _STAGES]
    return Drive(*(x if x is None else x[:, samples].reshape(-1, x.shape[-1]) for x in knots.drive))


def derivatives(
    terms: list[Term], path: Flow, knots: Knots
) -> tuple[Matrices, Float[AnyArray, "intervals r r stages"]]:
    """Of each interval's end: by its start, and by a change of the rate at each stage."""
    xp, (count, intervals, r) = namespace(path.end), path.stages.shape
    states, drive = path.stages.reshape(-1, r), stage_drive(knots)
    first, *rest = (term.jacobians(states, drive) for term in terms)
    jacobians = sum(rest, first).reshape(count, intervals, r, r)
    by_start, by_rates = xp.broadcast_to(xp.eye(r), (intervals, r, r)), []
    for step in reversed(range(len(knots.lengths))):
        length, total, later = knots.lengths[step][:, None, None], by_start, 0.0
        for stage, (_, ahead, weight) in reversed(list(enumerate(_STAGES))):
            by_rates.append(length * (weight * by_start + later))
            by_state = by_rates[-1] @ jacobians[4 * step + stage]
            total, later = total + by_state, ahead * by_state
        by_start = total
    return by_start, xp.stack(by_rates[::-1], axis=-1)
