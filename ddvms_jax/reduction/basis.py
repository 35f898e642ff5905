"""A reduced basis, and the maps to and from its coefficients."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from ddvms_jax.arrays import AnyArray, Coefficients, cast, is_traced, joined, namespace, updated
from ddvms_jax.coordinates.interface import Coordinates, Encoded, Flat
from ddvms_jax.data.checks import number_array, real_array, whole_number
from ddvms_jax.data.labels import NO_LABELS, Labels
from ddvms_jax.data.layout import Layout, unknown_order
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.origins import note_origin
from ddvms_jax.data.sources import NO_SOURCES, Sources
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError

#: A combination of modes that shows less than this share of its energy would be mostly noise.
_FAINT = 1e-2


@final
class Basis(Coordinates, tag="Basis"):
    """Orthonormal modes, and their duals, which are the modes times the inner product's matrix.

    The first `r` are resolved: a state is `mean + modes @ a`. The others are spare, for testing
    forecasts and for a decoder. `singular_values` may go on beyond them all. The `missing`
    unknowns are zero in these arrays, and NaN in a reconstruction. For complex data they are
    `paired`: first the real parts of all unknowns, and then the imaginary ones.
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
    sources: Sources = eqx.field(
        static=True, default=NO_SOURCES, converter=Sources.add_fingerprints
    )
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    paired: bool = eqx.field(static=True, default=False)

    @property
    def layout(self) -> Layout:
        """Of the states that it takes and gives."""
        stored = Layout(self.field_shape, self.variables, self.mesh, self.labels)
        return stored.unpaired() if self.paired else stored

    @property
    def basis(self) -> "Basis":
        return self

    @property
    def field_dtype(self) -> np.dtype:
        """That of the states that it gives."""
        return np.promote_types(self.mean.dtype, np.complex64) if self.paired else self.mean.dtype

    @property
    def width(self) -> int:
        return self.wide_modes.shape[1]

    @property
    def modes(self) -> Float[AnyArray, "unknowns r"]:
        return self.wide_modes if self.r == self.width else self.wide_modes[:, : self.r]

    @property
    def duals(self) -> Float[AnyArray, "unknowns r"]:
        return self.wide_duals if self.r == self.width else self.wide_duals[:, : self.r]

    def add_sources(self, sources: Iterable[Sources]) -> "Basis":
        """For a model that is fitted to more files than its basis was."""
        joint = sum(sources, self.sources)
        return self if joint is self.sources else replace(self, sources=joint)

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

    def project(self, states: Inexact[ArrayLike, "..."]) -> Float[AnyArray, "*batch r"]:
        """The coefficients of one state or many, in the field's shape or flattened.

        Those of a state with gaps are fitted to the values that it has.
        """
        return self.encode(self.flattened(states))

    def encode(self, u: Flat) -> Encoded:
        """Gaps are only filled in states that JAX is not tracing. In others they give NaN."""
        a = (self.zero_missing(u) - self.mean) @ self.duals
        if is_traced(u) or not np.isnan(u if is_traced(a) else a).any():
            return a
        return (self.fill_gaps(np.asarray(u)) - self.mean) @ self.duals

    def decode(self, a: Encoded) -> Flat:
        return a @ self.modes.T + self.mean

    def at_unknowns(self, rows: Int[np.ndarray, " rows"]) -> "Basis":
        arrays = self.modes[rows], self.duals[rows], self.mean[rows], self.singular_values[:0]
        return Basis(*arrays, (len(rows),), self.r)

    def slopes(self, a: Coefficients) -> Float[Any, "unknowns r"]:
        return self.modes

    def flattened(self, states: Inexact[ArrayLike, "..."]) -> Float[AnyArray, "*batch unknowns"]:
        """The inverse of `as_fields`. A pandas or xarray object is matched by its names."""
        layout, u = self.layout, as_array(states, "the state", self.paired)
        if hasattr(states, "iloc") or hasattr(states, "coords"):
            timed = u.ndim > len(layout.shape)
            given = Layout(u.shape[timed:], labels=Labels.of_array(states, timed))
            if (order := unknown_order(given, layout, "The state")) is not None:
                u = u.reshape(*u.shape[:timed], -1)[..., order]
        if (axes := len(layout.shape)) and u.shape[-axes:] == layout.shape:
            u = u.reshape(*u.shape[:-axes], layout.size)
        elif u.shape[-1:] != (layout.size,):
            raise InputError(
                f"The state has shape {u.shape}, but the field has shape {layout.shape}. "
                "Give one state, or many with time first."
            )
        u = cast(joined(u.real, u.imag + 0 * u.real) if self.paired else u, self.mean.dtype)
        return u

    def zero_missing(self, u: Flat) -> Flat:
        """With zeros at the unknowns that are missing, whatever was there."""
        return u if self.missing is None else namespace(u, self.missing).where(self.missing, 0, u)

    def fill_gaps(self, flat: Float[np.ndarray, "*batch unknowns"]) -> Flat:
        """With its gaps filled by the modes. A state that shows too little of them stays NaN."""
        xp, states = namespace(*jax.tree.leaves(self)), []
        identity = np.eye(self.r, dtype=flat.dtype)
        for u in flat.reshape(-1, len(self.mean)):
            # Modes are zero at unknowns that are missing, so those may count as gaps.
            if (gaps := np.isnan(u)).any():
                seen = identity - self.duals[gaps].T @ self.modes[gaps]
                shows_enough = xp.linalg.svd(seen, compute_uv=False)[-1] > _FAINT
                partial = (u[~gaps] - self.mean[~gaps]) @ self.duals[~gaps]
                a = xp.linalg.solve(xp.where(shows_enough, seen, identity), partial)
                filled = xp.where(shows_enough, self.mean[gaps] + self.modes[gaps] @ a, np.nan)
                u = updated(xp.asarray(u), gaps, filled)
            states.append(u)
        return self.zero_missing(xp.stack(states).reshape(flat.shape))

    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Inexact[AnyArray, "..."]:
        """The states of one set of coefficients or many, in the field's shape."""
        return self.as_fields(self.decode(self.as_coefficients(coefficients)))

    def as_coefficients(self, given: Float[ArrayLike, "*batch r"]) -> Encoded:
        """One set of coefficients or many, checked, and in the precision of the modes."""
        a = as_array(given, "the coefficients")
        if a.shape[-1:] != (self.r,):
            raise InputError(f"The coefficients have shape {a.shape}. End it with r = {self.r}.")
        return cast(a, self.mean.dtype)

    def as_fields(self, flat: Float[AnyArray, "*batch unknowns"]) -> Inexact[AnyArray, "..."]:
        """In the field's shape, with NaN where unknowns are missing."""
        if self.missing is not None:
            flat = namespace(flat, self.missing).where(self.missing, np.nan, flat)
        if self.paired:
            flat = flat[..., : len(self.mean) // 2] + 1j * flat[..., len(self.mean) // 2 :]
        note_origin(flat, self.sources)
        return flat.reshape((*flat.shape[:-1], *self.field_shape[self.paired :]))


def default_spare(r: int) -> int:
    return min(r, 20)


def as_array(values: Any, name: str, may_be_complex: bool = False) -> AnyArray:
    """In NumPy and in double precision, unless the values are being traced."""
    if is_traced(values):
        array = jnp.asarray(values)
        if jnp.iscomplexobj(array) and not may_be_complex:
            raise InputError(f"There are complex values in {name}, where real ones are expected.")
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    return (number_array if may_be_complex else real_array)(values, name)


def identity_basis(r: int) -> Basis:
    """For problems that come as coefficients, with no full states."""
    return Basis(np.eye(r), np.eye(r), np.zeros(r), np.empty(0), (r,), r)
