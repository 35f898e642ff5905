"""The vector field that steppers see: a model's terms at given parameters."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax

from ddvms_jax.arrays import Coefficients, Matrix
from ddvms_jax.dynamics.dual import DualOperators
from ddvms_jax.dynamics.operators import Operators, PackedOperators, SymmetricOperators
from ddvms_jax.dynamics.term import Drive, Parameters, Term

Layout = Operators | SymmetricOperators | PackedOperators | DualOperators
Signal = Callable[[Any], Any]


@final
class VectorField(eqx.Module):
    """The quadratic terms are summed into `operators`. `inputs` is a function of time."""

    operators: Layout
    others: tuple[Term, ...] = ()
    parameters: Parameters = None
    inputs: Signal | None = None

    def __call__(self, t: Any, a: Coefficients, args: Any = None) -> Coefficients:
        return self._with_others(self.operators(a), t, a)

    def plus(self, terms: Iterable[Term]) -> "VectorField":
        operators, others = self.operators, list(self.others)
        for term in terms:
            if (total := _add(operators, term, self.parameters)) is None:
                others.append(term)
            else:
                operators = total
        return replace(self, operators=operators, others=tuple(others))

    def jacobian(self, t: Any, a: Coefficients) -> Matrix:
        matrix = self._unpacked.jacobian(a)
        if not self.others:
            return matrix
        return matrix + jax.jacfwd(lambda x: self._with_others(0.0, t, x))(a)

    def freeze(self, t: Any, wind: Coefficients) -> tuple[Matrix, Coefficients]:
        """(matrix, rest) with f(a) = matrix a + rest when `wind` is the advecting state."""
        operators = self._unpacked
        assert isinstance(operators, Operators), "a symmetric tensor has no advecting factor"
        return operators.advected_by(wind), self._with_others(operators.constant, t, wind)

    @property
    def _unpacked(self) -> Operators | SymmetricOperators | DualOperators:
        if isinstance(self.operators, PackedOperators):
            return self.operators.operators(None)
        return self.operators

    def _with_others(self, rate: Any, t: Any, a: Coefficients) -> Coefficients:
        if not self.others:
            return rate
        drive = Drive(None if self.inputs is None else self.inputs(t), self.parameters)
        return sum((term(a, drive) for term in self.others), rate)


def _add(operators: Any, term: Term, parameters: Parameters) -> Layout | None:
    """None if the term is better kept apart. Only a tensor is worth expanding a dual form for."""
    if isinstance(operators, Operators):
        part = term.operators(parameters)
        return None if part is None else operators + part
    duals = [isinstance(x, DualOperators) for x in (operators, term)]
    if any(duals):
        return operators + term if all(duals) else None
    weights = term.pack(parameters)
    return None if weights is None else PackedOperators(operators.weights + weights)
