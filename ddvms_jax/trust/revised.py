"""The trust in a model whose dynamics have been changed since it was back-tested."""

from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import PARTS, Curves, Trust
from ddvms_jax.trust.climate import long_run
from ddvms_jax.trust.verdict import judge


def with_revised_trust(rom: FittedModel, problem: ReducedProblem, ratio: float) -> FittedModel:
    """`ratio` is what the change did to the error of the coefficients, as measured."""
    if not isinstance(rom.trust, Trust):
        return rom
    note = (
        f"The change to the model took the error of its dynamics to {ratio:.2g} times what it was. "
        "The figures allow for that. The pictured back-test is from before it."
    )
    trust = replace(_scaled(rom.trust, ratio), notes=(*rom.trust.notes, note))
    return rom.with_trust(
        judge(replace(trust, long_run=long_run(rom, problem, trust.long_run)), rom)
    )


def _scaled(trust: Trust, ratio: float) -> Trust:
    factors = np.where(np.array(PARTS) == "dynamics", ratio, 1.0)[:, None, None]

    def scaled(curves: Curves) -> Curves:
        return replace(curves, parts=factors * curves.parts)

    return replace(
        trust,
        advice=trust.advice or "Keep the model from before the change.",
        curves=scaled(trust.curves),
        output_curves=trust.output_curves and scaled(trust.output_curves),
        unseen=trust.unseen and _scaled(trust.unseen, ratio),
    )
