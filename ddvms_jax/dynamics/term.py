"""A part of a model's right-hand side. A model is a sum of terms."""

from abc import abstractmethod
from typing import Any, NamedTuple, Protocol, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Batch,
    Coefficients,
    Matrices,
    Weights,
    namespace,
)
from ddvms_jax.data.storable import Storable

Parameters = Float[AnyArray, " parameters"] | None
Modes = Float[np.ndarray, "d r"]


class Drive(NamedTuple):
    """What acts on a model from outside, with the same leading axes as the state."""

    inputs: Float[AnyArray, "*batch inputs"] | None = None
    parameters: Float[AnyArray, "*batch parameters"] | None = None


UNDRIVEN = Drive()


class Needs(NamedTuple):
    """How many inputs and parameters something takes."""

    inputs: int = 0
    parameters: int = 0


def most(needs: list[Needs]) -> Needs:
    return Needs(*map(max, zip(Needs(), *needs, strict=True)))


class Batched(Protocol):
    """What a fit asks of a term."""

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch: ...

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices: ...


class Term(Storable, eqx.Module):
    """Only `__call__` is required. The other methods are there to be made faster."""

    @abstractmethod
    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        """This term's share of da/dt at one state, in operations that JAX can trace."""

    @property
    def needs(self) -> Needs:
        return Needs()

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        return namespace(a).asarray(_rates(self, a, drive))

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return namespace(a).asarray(_jacobians(self, a, drive))

    def operators(self, parameters: Parameters) -> Any:
        """The term as `Operators`, if it is at most quadratic and takes no inputs. Else None.

        Such terms are summed before a time loop starts.
        """
        return None

    def pack(self, parameters: Parameters) -> Weights | None:
        """The same, as a weight for each monomial."""
        operators = self.operators(parameters)
        return None if operators is None else operators.weights()

    def input_matrix(self) -> Float[AnyArray, "r inputs"] | None:
        """G, if the term is G v."""
        return None

    def rotate(self, modes: Modes) -> "Term":
        """The Galerkin projection on orthonormal combinations of the present modes."""
        return Rotated(self, modes)

    def is_fusible(self, implicit: bool) -> bool:
        """Whether tests have shown that a loop with this term compiles as one kernel."""
        return False


@eqx.filter_jit
def _rates(term: Term, a: Batch, drive: Drive) -> Batch:
    return jax.vmap(term)(a, drive)


@eqx.filter_jit
def _jacobians(term: Term, a: Batch, drive: Drive) -> Matrices:
    return jax.vmap(jax.jacfwd(term))(a, drive)


@final
class Rotated(Term, tag="Rotated"):
    """Any term, seen in other modes."""

    term: Term
    modes: Float[AnyArray, "d r"]

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        return self.term(self.modes @ a, drive) @ self.modes

    @property
    def needs(self) -> Needs:
        return self.term.needs

    def rotate(self, modes: Modes) -> Term:
        return Rotated(self.term, self.modes @ modes)


@final
class InputTerm(Term, tag="InputTerm"):
    """G v."""

    matrix: Float[AnyArray, "r inputs"]

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        assert drive.inputs is not None
        return self.matrix @ drive.inputs

    @property
    def needs(self) -> Needs:
        return Needs(inputs=self.matrix.shape[1])

    def rates(self, a: Batch, drive: Drive = UNDRIVEN) -> Batch:
        assert drive.inputs is not None
        return drive.inputs @ self.matrix.T

    def jacobians(self, a: Batch, drive: Drive = UNDRIVEN) -> Matrices:
        return namespace(a).zeros((*a.shape, a.shape[1]))

    def input_matrix(self) -> Float[AnyArray, "r inputs"]:
        return self.matrix

    def rotate(self, modes: Modes) -> Term:
        return InputTerm(modes.T @ self.matrix)

    def is_fusible(self, implicit: bool) -> bool:
        return True
