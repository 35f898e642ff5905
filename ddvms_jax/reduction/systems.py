"""The ways to describe a full-order model."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ddvms_jax.arrays import namespace
from ddvms_jax.errors import InputError


@runtime_checkable
class System(Protocol):
    """A solver for `mass du/dt = residual(u)`.

    Two further attributes are used if present. `bilinear(wind, u)` is the quadratic term with its
    advecting state apart. `input_matrix` (unknowns, inputs) adds `input_matrix @ v(t)`.
    """

    @property
    def mass(self) -> Any:
        """None, weights, or a symmetric positive definite matrix."""

    def residual(self, u: Any) -> Any:
        """Takes one state, in the shape of the field."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Assembled:
    """mass du/dt = forcing + linear @ u + bilinear(u, u) + pointwise(u) + input_matrix @ v(t).

    Each piece is optional. The matrices may be sparse, and act on the flattened state.
    `pointwise` acts on each unknown by itself, and is hyper-reduced.
    """

    mass: Any = None
    linear: Any = None
    forcing: Any = None
    bilinear: Callable[[Any, Any], Any] | None = None
    input_matrix: Any = None
    pointwise: Callable[[Any], Any] | None = None

    def residual(self, u: np.ndarray) -> np.ndarray:
        for name, expected in (("linear", (u.size, u.size)), ("forcing", (u.size,))):
            piece = getattr(self, name)
            if piece is not None and np.shape(piece) not in (expected, u.shape):
                raise InputError(
                    f"`{name}` has shape {np.shape(piece)}, but the states have {u.size} "
                    f"unknowns. Give it the shape {expected}."
                )
        terms = [np.zeros(u.size)]
        if self.forcing is not None:
            terms.append(self.forcing)
        if self.linear is not None:
            terms.append(self.linear @ u.ravel())
        if self.bilinear is not None:
            terms.append(self.bilinear(u, u))
        if self.pointwise is not None:
            terms.append(self.pointwise(u))
        return sum(namespace(term).ravel(term) for term in terms)  # type: ignore[return-value]


@dataclass(frozen=True)
class Parametric:
    """A family of systems: `build(*parameters)` gives one. It must be smooth in them.

    Named parameters go to the arguments of the same names, if `build` has those.
    """

    build: Callable[..., Any]


@dataclass(frozen=True)
class _RightHandSide:
    residual: Callable[[Any], Any]
    mass: None = None


def as_system(system: Any) -> Any:
    if isinstance(system, System):
        return system
    if callable(system):
        return _RightHandSide(system)
    raise InputError(
        f"The system is a {type(system).__name__}. Give a function u -> du/dt, an object with "
        "`mass` and `residual`, Assembled(...), Parametric(...), or None."
    )


def bind_by_name(system: Any, names: Sequence[str]) -> Any:
    """A family that takes its parameters in the order of `names`. Other systems stay."""
    if not (isinstance(system, Parametric) and names):
        return system
    signature = inspect.signature(system.build)
    if any(x.kind is x.VAR_POSITIONAL for x in signature.parameters.values()):
        return system
    with suppress(TypeError):
        signature.bind(**dict.fromkeys(names))
        return Parametric(lambda *values: system.build(**dict(zip(names, values, strict=True))))
    arguments = [name.casefold() for name in signature.parameters]
    for place, name in enumerate(map(str.casefold, names)):
        if name in arguments and arguments[place : place + 1] != [name]:
            raise InputError(
                f"The runs have the parameters {', '.join(names)}, but the system is built from "
                f"{', '.join(signature.parameters)}. Give both the same names."
            )
    return system


def natural_inner_product(system: Any, parameters: np.ndarray | None) -> Any:
    """The system's own mass matrix, if it has one."""
    if isinstance(system, Parametric):
        system = None if parameters is None else system.build(*map(float, parameters))
    return None if system is None else as_system(system).mass
