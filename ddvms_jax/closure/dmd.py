"""Dynamic mode decomposition: the linear map from each snapshot to the next, in continuous time."""

from dataclasses import dataclass
from typing import final

import numpy as np

from ddvms_jax.closure.estimator import Entry, Estimate, Estimator
from ddvms_jax.closure.forms import Form
from ddvms_jax.closure.layout import Layout, Products
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.reduction.pace import linear_rates
from ddvms_jax.reduction.problem import ReducedProblem


class WholeLinear(Estimator):
    """It fits the whole model, which is linear: the closure cancels the equation's own terms."""

    def products(self, form: Form, problem: ReducedProblem) -> Products:
        return Products.fewest(form, problem.r) if problem.learned else Products.DENSE

    def make_blank(self, form: Form, problem: ReducedProblem) -> np.ndarray:
        layout = Layout.of(form.features, self.products(form, problem), problem)
        return np.zeros((problem.r, layout.width(problem.r)))

    def cancel_equation(self, weights: np.ndarray, problem: ReducedProblem) -> np.ndarray:
        if not problem.learned:
            weights[:, : monomial_count(problem.r)] -= problem.galerkin.galerkin.weights()
        return weights


@final
@dataclass(frozen=True)
class DMD(WholeLinear, tag="DMD"):
    """It is the whole model: where there is an equation, the closure cancels that.

    It has no constant term. Data that has not yet come round would leave one nearly free.
    """

    label, quick = "DMD", True

    def __str__(self) -> str:
        return "fitted by DMD as a whole model"

    def base(self, known: Model) -> Model:
        return galerkin_model(known.galerkin)

    def estimate(self, entry: Entry, problem: ReducedProblem, scheme: Scheme) -> Estimate:
        weights = self.make_blank(entry.family.form, problem)
        weights[:, 1 : problem.r + 1] = linear_rates(problem, affine=False)[0]
        return Estimate(self.cancel_equation(weights, problem))
