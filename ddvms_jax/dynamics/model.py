"""The right-hand side of a reduced model: a sum of terms."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Batch, Matrices, Weights, namespace
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.dual import DualOperators, zero_operators
from ddvms_jax.dynamics.features import Features, Weighted
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.operators import Operators, ParametricOperators
from ddvms_jax.dynamics.term import (
    UNDRIVEN,
    Batched,
    Drive,
    InputTerm,
    Modes,
    Needs,
    Parameters,
    Term,
    most,
)
from ddvms_jax.errors import InputError


def _sort_terms(terms: Mapping[str, Term]) -> dict[str, Term]:
    """In the order that JAX gives them, so that a sum is the same before and after tracing."""
    return dict(sorted(terms.items()))


@final
class Model(Storable, eqx.Module, tag="Model"):
    """da/dt is the sum of the `known` terms, which come from the equations, and the `fitted` ones.

    `galerkin` and `closure` are the quadratic term of each kind, and are always there. In a
    three-scale model, the first r1 rows of the fitted terms and the other rows were regularised
    apart. If it stands `beside_memory`, it holds only the equation, and not what was fitted.
    """

    known: dict[str, Term] = eqx.field(converter=_sort_terms)
    fitted: dict[str, Term] = eqx.field(converter=_sort_terms)
    beside_memory: bool = eqx.field(static=True, default=False)

    def stored(self) -> dict[str, Any]:
        return {"known": self.known, "fitted": self.fitted}

    @property
    def terms(self) -> list[Term]:
        return [*self.known.values(), *self.fitted.values()]

    @property
    def r(self) -> int:
        return len(self.galerkin.constant)

    @property
    def needs(self) -> Needs:
        return most([term.needs for term in self.terms])

    @property
    def galerkin(self) -> Operators | DualOperators:
        return self.known["galerkin"]  # type: ignore[return-value]

    @property
    def closure(self) -> Operators | DualOperators:
        self._refuse_memory()
        return self.fitted[QUADRATIC.label]  # type: ignore[return-value]

    @property
    def parametric(self) -> Operators | None:
        """The change of `operators` with each parameter, along a leading axis."""
        known, count = self.known.get("parametric"), self.needs.parameters
        slopes = (
            [known.slopes] if isinstance(known, ParametricOperators) and not known.formulas else []
        )
        for term in self.fitted.values():
            if isinstance(term, Weighted) and term.block.uncentre(term.weights)[1] is not None:
                each = [term.operators(unit) for unit in np.eye(count)]
                slopes.append(jax.tree.map(lambda *parts: namespace(*parts).stack(parts), *each))
        return sum(slopes[1:], slopes[0]) if slopes else None

    @property
    def input_matrix(self) -> Float[AnyArray, "r inputs"] | None:
        matrices = [x for term in self.terms if (x := term.input_matrix()) is not None]
        return sum(matrices[1:], matrices[0]) if matrices else None

    @property
    def network(self) -> Any:
        return self.fitted.get("network")

    def operators(self, parameters: Parameters = None) -> Operators:
        """The sum of the terms that are at most quadratic in `a`, and take no inputs."""
        self._refuse_memory()
        first, *rest = filter(None, (term.operators(parameters) for term in self.terms))
        return sum(rest, first)

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return sum_of_rates(self.terms, a, drive)

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        first, *rest = (term.jacobians(a, drive) for term in self.terms)
        return sum(rest, first)

    def with_closure(self, closure: Operators | DualOperators) -> "Model":
        """With another quadratic fitted term. Its other terms stay."""
        return Model(self.known, self.fitted | {QUADRATIC.label: closure})

    def closed(self, features: Features, weights: Weights) -> "Model":
        """With these weights times these features as its only fitted terms.

        What they come to at zero parameters goes into `closure`, so that the views add up.
        """
        (closure, *rest), terms = features.split(weights), {}
        for block, block_weights in zip(features.blocks[1:], rest, strict=True):
            plain, offset = block.uncentre(block_weights)
            terms[block.label] = plain.term(block_weights)
            closure = closure if offset is None else closure + offset
        return Model(self.known, terms).with_closure(Operators.from_weights(closure))

    def with_weights(self, features: Features, weights: Weights) -> "Model":
        """With other weights for these features. Its other fitted terms stay."""
        return Model(self.known, self.fitted | self.closed(features, weights).fitted)

    def weights(self, features: Features) -> Weights:
        """The inverse of `closed`."""
        terms: list[Any] = [self.fitted[block.label] for block in features.blocks[1:]]
        offsets = (
            b.uncentre(x.weights)[1] for b, x in zip(features.blocks[1:], terms, strict=True)
        )
        closure = self.closure.weights() - sum(x for x in offsets if x is not None)
        return namespace(closure).hstack([closure, *(term.weights for term in terms)])

    def unclosed(self) -> "Model":
        return Model(self.known, {}).with_closure(zero_operators(self.r))

    def rotate(self, modes: Modes) -> "Model":
        groups = (self.known, self.fitted)
        known, fitted = ({name: term.rotate(modes) for name, term in g.items()} for g in groups)
        return Model(known, fitted, self.beside_memory)

    def leading(self, r: int) -> "Model":
        return self if r == self.r else self.rotate(np.eye(self.r, r))

    def _refuse_memory(self) -> None:
        if self.beside_memory:
            raise InputError(
                "This model has memory, so no operators on its coefficients describe it. Use "
                'rom.linearise(), or fit it with model="quadratic".'
            )


def galerkin_model(
    operators: Operators | DualOperators,
    others: Mapping[str, Term] | None = None,
    *,
    parametric: Operators | None = None,
    input_matrix: Float[AnyArray, "r inputs"] | None = None,
) -> Model:
    """A model of known terms alone, with a closure of zero."""
    known: dict[str, Term] = {**(others or {}), "galerkin": operators}
    if parametric is not None:
        known["parametric"] = ParametricOperators(parametric)
    if input_matrix is not None:
        known["inputs"] = InputTerm(input_matrix)
    return Model(known, {}).unclosed()


def sum_of_rates(terms: Sequence[Batched], a: Batch, drive: Drive) -> Batch:
    first, *rest = (term.rates(a, drive) for term in terms)
    return sum(rest, first)
