"""Dynamic mode decomposition: the linear map from each snapshot to the next, in continuous time."""

from dataclasses import dataclass
from typing import final

import numpy as np

from ddvms_jax.closure.estimator import Entry, Estimate, Estimator
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.reduction.pace import linear_rates
from ddvms_jax.reduction.problem import ReducedProblem


@final
@dataclass(frozen=True)
class DMD(Estimator, tag="DMD"):
    """It is the whole model: where there is an equation, the closure cancels that.

    It has no constant term. Data that has not yet come round would leave one nearly free.
    """

    label, quick = "DMD", True

    def __str__(self) -> str:
        return "fitted by DMD as a whole model"

    def base(self, known: Model) -> Model:
        return galerkin_model(known.galerkin)

    def estimate(self, entry: Entry, problem: ReducedProblem, scheme: Scheme) -> Estimate:
        weights = -np.array(problem.galerkin.galerkin.weights())
        weights[:, 1 : problem.r + 1] += linear_rates(problem, affine=False)[0]
        return Estimate(weights)
