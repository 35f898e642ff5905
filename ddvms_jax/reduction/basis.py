"""A reduced basis, and the maps to and from its coefficients."""

import math
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ddvms_jax.data.checks import real_array, whole_number
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.sources import NO_SOURCES, Sources
from ddvms_jax.data.storable import Storable
from ddvms_jax.data.variables import Variables
from ddvms_jax.dynamics.arrays import AnyArray, is_traced, namespace
from ddvms_jax.errors import InputError


@final
class Basis(Storable, eqx.Module):
    """Orthonormal modes, and their duals, which are the modes times the inner product's matrix.

    The first `r` are resolved: a state is `mean + modes @ a`. The others are spare, for testing
    forecasts and for a decoder. `singular_values` may go on beyond them all. The `missing`
    unknowns are zero in these arrays, and NaN in a reconstruction.
    """

    wide_modes: Float[AnyArray, "unknowns width"]
    wide_duals: Float[AnyArray, "unknowns width"]
    mean: Float[AnyArray, " unknowns"]
    singular_values: Float[AnyArray, " values"]
    field_shape: tuple[int, ...] = eqx.field(static=True)
    r: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    variables: Variables = eqx.field(static=True, default=Variables())
    missing: Bool[AnyArray, " unknowns"] | None = None
    noise_floor: float = eqx.field(static=True, default=0.0)
    sources: Sources = eqx.field(static=True, default=NO_SOURCES)

    def stored(self) -> dict[str, Any]:
        return {name: part for name, part in super().stored().items() if name != "sources"}

    @property
    def width(self) -> int:
        return self.wide_modes.shape[1]

    @property
    def modes(self) -> Float[AnyArray, "unknowns r"]:
        return self.wide_modes if self.r == self.width else self.wide_modes[:, : self.r]

    @property
    def duals(self) -> Float[AnyArray, "unknowns r"]:
        return self.wide_duals if self.r == self.width else self.wide_duals[:, : self.r]

    def truncate(self, r: int) -> "Basis":
        """The first r modes. The others become spare."""
        if whole_number(r, "r") > self.r:
            raise InputError(f"r = {r}, but the basis has {self.r} modes. Lower r.")
        return replace(self, r=r)

    def resolved(self, r: int | None = None) -> "Basis":
        """With no spare modes. Up to `r` modes are resolved, spare ones included."""
        r = min(r or self.r, self.width)
        modes, duals = self.wide_modes[:, :r], self.wide_duals[:, :r]
        return replace(self, wide_modes=modes, wide_duals=duals, r=r)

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
        if self.missing is not None:
            u = namespace(u, self.missing).where(self.missing, 0, u)
        return (u - self.mean) @ self.duals

    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The states of one set of coefficients or many, in the field's shape."""
        a = as_array(coefficients, "the coefficients")
        if a.shape[-1:] != (self.r,):
            raise InputError(f"The coefficients have shape {a.shape}. End it with r = {self.r}.")
        states = a @ self.modes.T
        states += self.mean
        return self.as_fields(states)

    def as_fields(self, flat: Float[AnyArray, "*batch unknowns"]) -> Float[AnyArray, "..."]:
        """In the field's shape, with NaN where unknowns are missing."""
        if self.missing is not None:
            flat = namespace(flat, self.missing).where(self.missing, np.nan, flat)
        return flat.reshape((*flat.shape[:-1], *self.field_shape))


def default_spare(r: int) -> int:
    return min(r, 20)


def as_array(values: Any, name: str) -> AnyArray:
    """Float64, in NumPy unless the values are being traced."""
    if is_traced(values):
        return jnp.asarray(values, float)
    return real_array(values, name)


def identity_basis(r: int) -> Basis:
    """For problems that come as coefficients, with no full states."""
    return Basis(np.eye(r), np.eye(r), np.zeros(r), np.empty(0), (r,), r)
