"""The best decision on some records, which is made on a sample of a long one."""

from collections.abc import Sequence
from dataclasses import dataclass

from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.blas import quiet_blas
from ddvms_jax.search.constants import GOOD
from ddvms_jax.search.options import Options
from ddvms_jax.selection.between_bases import choose_basis
from ddvms_jax.selection.choose import choose
from ddvms_jax.selection.decision import Decision
from ddvms_jax.selection.sample import sample_record


@dataclass(frozen=True, eq=False)
class Pick:
    """It was made on the `sample` of the `record`, which may be all of it."""

    decision: Decision
    runners_up: list[Decision]
    record: ReducedProblem
    sample: ReducedProblem


def choose_among(records: Sequence[ReducedProblem], fewer: Sequence[int], options: Options) -> Pick:
    """The records differ in their centring. `fewer` are the other values of r that are on offer."""
    picks = [choose_on(record, fewer, options, records[0]) for record in records]
    # The other basis gets the default's head start if its coefficients are forecast far better.
    errors = [x.decision.search.find_typical(x.decision.winner.errors) for x in picks]
    is_alike = len({x.decision.search.scorer.measure for x in picks}) == 1
    if is_alike and errors[-1] < GOOD * errors[0]:
        picks.reverse()
    with quiet_blas(picks[0].decision.problem.r):
        return picks[choose_basis([x.decision for x in picks])]


def choose_on(
    record: ReducedProblem, fewer: Sequence[int], options: Options, like: ReducedProblem
) -> Pick:
    """Any sample is that of the record `like` it, so that the two can be compared."""
    sample = sample_record(record, like) if options.free else record
    return Pick(*choose([*map(sample.truncate, fewer), sample], options), record, sample)
