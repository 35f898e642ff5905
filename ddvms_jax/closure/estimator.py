"""An estimator makes candidate weights from a problem and features. All meet in the one race."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Weights,
    algebra,
    is_traced,
    mapped,
    namespace,
    placed,
    solve_where_quickest,
)
from ddvms_jax.closure.forms import CoupledForm, Form
from ddvms_jax.closure.layout import Products
from ddvms_jax.closure.regression import factorise_form
from ddvms_jax.closure.regularisers import Regulariser, Ridge
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import ReducedProblem


class Estimate(NamedTuple):
    """`shifts` moves the first and the last snapshot of each run to where the fit puts them."""

    weights: Weights
    shifts: Float[np.ndarray, "runs 2 r"] | None = None


class Estimator(Storable, ABC):
    """A frozen dataclass, so that equal estimators share their work."""

    label: ClassVar[str] = "own estimator"
    #: A slow estimator is asked only for the candidates that are still in the race.
    quick: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, entry: "Entry", problem: ReducedProblem, scheme: Scheme) -> Estimate:
        """The weights of the form's features. Keep shared work with `problem.once`."""

    @abstractmethod
    def __str__(self) -> str: ...

    def estimates(
        self, entries: Sequence["Entry"], problem: ReducedProblem, scheme: Scheme
    ) -> tuple[Float[AnyArray, "entries r features"], Float[np.ndarray, "entries runs 2 r"]]:
        """Of several entries of one family, stacked."""
        each = [self.estimate(entry, problem, scheme) for entry in entries]
        still = np.zeros((len(problem.runs), 2, problem.r))
        shifts = np.array([still if shifts is None else shifts for _, shifts in each])
        return algebra().stack([weights for weights, _ in each]), shifts

    def entries(self, family: "Family", problem: ReducedProblem) -> list["Entry"]:
        """One for each point on the regulariser's path."""
        regulariser = family.regulariser
        form = family.form
        values = factorise_form(form, problem, Products.fewest(form, problem.r)).singular_values
        return [Entry(family, x, regulariser.cutoff(values, x)) for x in regulariser.path(values)]

    def products(self, form: Form, problem: ReducedProblem) -> Products:
        """How its weights hold the products of two coefficients."""
        return Products.DENSE

    def smoothing(self, problem: ReducedProblem) -> float | None:
        """The time over which the fit believes its model more than noisy data, if it says."""
        return None

    def check(self, family: "Family") -> None:
        """Refuse a form or a regulariser that this estimator cannot take."""

    def base(self, known: Model) -> Model:
        """The known terms that the fitted ones are added to."""
        return known


@final
@dataclass(frozen=True)
class Regression(Estimator, tag="Regression"):
    """The paper's estimator: least squares on the rates."""

    label, quick = "rates", True

    def estimate(self, entry: "Entry", problem: ReducedProblem, scheme: Scheme) -> Estimate:
        return Estimate(self.estimates([entry], problem, scheme)[0][0])

    def estimates(
        self, entries: Sequence["Entry"], problem: ReducedProblem, scheme: Scheme
    ) -> tuple[Float[AnyArray, "entries r features"], Float[np.ndarray, "entries runs 2 r"]]:
        """The whole path at once. JAX can differentiate it by the problem's targets."""
        family = entries[0].family
        svd = factorise_form(family.form, problem, self.products(family.form, problem))
        values = np.array([float(entry.value) for entry in entries])

        def solve() -> AnyArray:
            on_device, path = (svd, values) if is_traced(svd) else placed((svd, values))
            path = namespace(on_device.values).asarray(path)
            return on_device.solve(
                mapped(partial(family.regulariser.gains, on_device.values), path)
            )

        weights = solve_where_quickest(len(entries) * problem.r * svd.directions.size, solve)
        return weights, np.zeros((len(entries), len(problem.runs), 2, problem.r))

    def products(self, form: Form, problem: ReducedProblem) -> Products:
        return Products.fewest(form, problem.r)

    def __str__(self) -> str:
        return "fitted to rates"


@dataclass(frozen=True)
class Family:
    """A closure form, the path of regularisation along which to try it, and how it is fitted."""

    form: Form
    regulariser: Regulariser = field(default_factory=Ridge)
    estimator: Estimator = field(default_factory=Regression)

    def __post_init__(self) -> None:
        kinds = ((self.form, Form), (self.regulariser, Regulariser), (self.estimator, Estimator))
        if not all(isinstance(*kind) for kind in kinds):
            raise InputError(
                "A family takes a form, a regulariser and an estimator: Family(Linear(), Ridge())."
            )
        plain = isinstance(self.regulariser, Ridge) and isinstance(self.estimator, Regression)
        if isinstance(self.form, CoupledForm) and not plain:
            raise InputError(
                f"The {self.form.label} form couples the rows. Use it with Ridge(), and with no "
                "other estimator."
            )
        self.estimator.check(self)

    @property
    def method(self) -> tuple[Form, type[Regulariser], Estimator]:
        """All but the points on the path."""
        return self.form, type(self.regulariser), self.estimator


@dataclass(frozen=True)
class Entry:
    """One point on a family's path, and the singular value at which it cuts off."""

    family: Family
    value: float
    tolerance: float
