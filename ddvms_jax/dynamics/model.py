"""The right-hand side of a reduced model, and the vector field that steppers see."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.operators import (
    AnyArray,
    Coefficients,
    Layout,
    Operators,
    PackedOperators,
    SymmetricOperators,
    monomials,
)

Parameters = Float[AnyArray, " parameters"] | None
Matrix = Float[AnyArray, "r r"]


@final
class Model(eqx.Module):
    """da/dt = galerkin(a) + sum_p mu_p parametric_p(a) + closure(a) + network(a) + G v(t).

    The closure is zero in a Galerkin model. In a three-scale model its first r1 rows and its other
    rows were regularised apart.
    """

    galerkin: Operators
    closure: Operators
    parametric: Operators | None = None
    input_matrix: Float[AnyArray, "r inputs"] | None = None
    network: NeuralClosure | None = None

    @property
    def r(self) -> int:
        return len(self.galerkin.constant)

    def operators(self, parameters: Parameters = None) -> Operators:
        """The polynomial terms, summed."""
        total = self.galerkin + self.closure
        if self.parametric is None or parameters is None:
            return total

        def combine(terms: AnyArray) -> AnyArray:
            return (parameters @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])

        return total + jax.tree.map(combine, self.parametric)

    def leading(self, r: int) -> "Model":
        return Model(
            self.galerkin.leading(r),
            self.closure.leading(r),
            None if self.parametric is None else self.parametric.leading(r),
            None if self.input_matrix is None else self.input_matrix[:r],
        )

    def rotated(self, modes: Float[np.ndarray, "d r"]) -> "Model":
        return Model(
            self.galerkin.rotated(modes),
            self.closure.rotated(modes),
            None if self.parametric is None else self.parametric.rotated(modes),
            None if self.input_matrix is None else modes.T @ self.input_matrix,
        )


def galerkin_model(operators: Operators, **terms: Any) -> Model:
    return Model(operators, Operators.zeros(np.shape(operators.constant)[0]), **terms)


def closure_term(model: Model, a: Float[np.ndarray, "times r"]) -> Float[np.ndarray, "times r"]:
    term = monomials(a) @ np.asarray(model.closure.weights()).T
    return term if model.network is None else term + np.asarray(jax.vmap(model.network)(a))


@final
class VectorField(eqx.Module):
    """A vector field for diffrax, with the linearisations that the implicit steppers use."""

    operators: Layout
    network: NeuralClosure | None = None
    forcing: Callable[[Any], Coefficients] | None = None

    def __call__(self, t: Any, a: Coefficients, args: Any = None) -> Coefficients:
        return self._with_other_terms(self.operators(a), t, a)

    def jacobian(self, a: Coefficients) -> Matrix:
        matrix = self._unpacked.jacobian(a)
        return matrix if self.network is None else matrix + jax.jacfwd(self.network)(a)

    def frozen(self, t: Any, wind: Coefficients) -> tuple[Matrix, Coefficients]:
        """(matrix, rest) with f(a) = matrix a + rest when `wind` is the advecting state."""
        operators = self._unpacked
        assert isinstance(operators, Operators), "a symmetric tensor has no advecting factor"
        return operators.advected_by(wind), self._with_other_terms(operators.constant, t, wind)

    @property
    def _unpacked(self) -> Operators | SymmetricOperators:
        if isinstance(self.operators, PackedOperators):
            return Operators.from_weights(self.operators.weights)
        return self.operators

    def _with_other_terms(self, rate: Coefficients, t: Any, a: Coefficients) -> Coefficients:
        if self.network is not None:
            rate = rate + self.network(a)
        return rate if self.forcing is None else rate + self.forcing(t)
