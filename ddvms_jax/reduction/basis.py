"""A reduced basis, and the maps to and from its coefficients."""

import math
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.data.checks import real_array, whole_number
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.dynamics.operators import AnyArray
from ddvms_jax.errors import InputError


@final
class Basis(eqx.Module):
    """Orthonormal `modes`, and `duals`, which are the modes times the inner product's matrix.

    A state is `mean + modes @ a`. `singular_values` may go on beyond the modes that were kept.
    `wider` is this basis with some spare modes after it, in which forecasts are rehearsed.
    """

    modes: Float[AnyArray, "unknowns r"]
    duals: Float[AnyArray, "unknowns r"]
    mean: Float[AnyArray, " unknowns"]
    singular_values: Float[AnyArray, " values"]
    field_shape: tuple[int, ...] = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    wider: "Basis | None" = None

    @property
    def r(self) -> int:
        return self.modes.shape[1]

    def truncate(self, r: int) -> "Basis":
        """The first r modes."""
        if whole_number(r, "r") > self.r:
            raise InputError(f"r = {r}, but the basis has {self.r} modes. Lower r.")
        source = self.wider or self
        most = min(source.r, r + default_spare(r))
        return replace(self._leading(r), wider=source._leading(most) if most > r else None)

    def _leading(self, r: int) -> "Basis":
        return replace(self, modes=self.modes[:, :r], duals=self.duals[:, :r], wider=None)

    def project(self, states: Float[ArrayLike, "..."]) -> Float[AnyArray, "*batch r"]:
        """The coefficients of one state or many, in the field's shape or flattened."""
        u = as_array(states, "the state")
        axes, unknowns = len(self.field_shape), math.prod(self.field_shape)
        if u.shape[-axes:] == self.field_shape:
            u = u.reshape(*u.shape[:-axes], unknowns)
        elif u.shape[-1:] != (unknowns,):
            raise InputError(
                f"The state has shape {u.shape}, but the field has shape {self.field_shape}. "
                "Give one state, or many with time first."
            )
        return (u - self.mean) @ self.duals

    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The states of one set of coefficients or many, in the field's shape."""
        a = as_array(coefficients, "the coefficients")
        if a.shape[-1:] != (self.r,):
            raise InputError(f"The coefficients have shape {a.shape}. End it with r = {self.r}.")
        states = a @ self.modes.T
        states += self.mean
        return states.reshape(*a.shape[:-1], *self.field_shape)


def default_spare(r: int) -> int:
    return min(r, 20)


def as_array(values: Any, name: str) -> AnyArray:
    """Float64, in NumPy unless the values are being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, float)
    return real_array(values, name)


def identity_basis(r: int) -> Basis:
    """For problems that come as coefficients, with no full states."""
    return Basis(np.eye(r), np.eye(r), np.zeros(r), np.empty(0), (r,))
