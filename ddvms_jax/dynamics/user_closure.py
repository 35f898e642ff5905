"""A user's own module as a term of the rate, and how it is saved with no code in the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Term
from ddvms_jax.errors import InputError, first_line

Scalar = Float[AnyArray, ""]

#: A plain `eqx.nn.MLP` with one of these is built again from the file alone.
_ACTIVATIONS = {"tanh": jnp.tanh, "sin": jnp.sin} | {
    name: getattr(jax.nn, name) for name in ("relu", "gelu", "silu", "elu", "softplus", "sigmoid")
}
_template: ContextVar[Any] = ContextVar("template", default=None)


@final
class UserClosure(Term, tag="UserClosure"):
    """rate_scale * module(a / state_scale). Both scales are single numbers."""

    module: Any
    state_scale: Scalar
    rate_scale: Scalar
    r: int = eqx.field(static=True)

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        # A module may rely on its arrays being JAX's, and the host works on NumPy's.
        module = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, self.module)
        return self.rate_scale * module(jnp.asarray(a) / self.state_scale)

    def stored(self) -> dict[str, Any]:
        """Its arrays, and some of its values, by which a wrong structure is known at loading."""
        states = self.state_scale * np.random.default_rng(0).standard_normal((8, self.r))
        parts: dict[str, Any] = {
            "arrays": _array_leaves(self.module),
            "scales": (np.asarray(self.state_scale), np.asarray(self.rate_scale)),
            "samples": (np.asarray(states), self.rates(np.asarray(states))),
            "kind": type(self.module).__name__,
            "mlp": None,
        }
        if type(self.module) is eqx.nn.MLP:
            names = [name for name, x in _ACTIVATIONS.items() if x is self.module.activation]
            shape: Any = (self.module.width_size, self.module.depth, *names)
            if names and self._fill(_make_mlp(self.r, *shape), parts):
                parts["mlp"] = shape
        return parts

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        template = _template.get()
        if template is None and parts["mlp"]:
            template = _make_mlp(parts["samples"][0].shape[1], *parts["mlp"])
        advice = (
            "Make one as you did for refine, with any weights, and give it to "
            "load(path, closure=...)."
        )
        if template is None:
            raise InputError(
                f"The file holds the arrays of a {parts['kind']}, and no code. {advice}"
            )
        if (closure := cls._fill(template, parts)) is None:
            raise InputError(f"That closure is not like the {parts['kind']} in the file. {advice}")
        return closure

    @classmethod
    def _fill(cls, template: Any, parts: dict[str, Any]) -> Self | None:
        """With the stored arrays in place of the template's, if that gives the stored values."""
        arrays, (states, rates) = list(map(jnp.asarray, parts["arrays"])), parts["samples"]
        blank, rest = eqx.partition(template, eqx.is_array)
        if not callable(template) or [x.shape for x in _array_leaves(blank)] != [
            x.shape for x in arrays
        ]:
            return None
        module = eqx.combine(jax.tree.unflatten(jax.tree.structure(blank), arrays), rest)
        state_scale, rate_scale = parts["scales"]
        closure = cls(module, state_scale, rate_scale, states.shape[1])
        size = np.abs(np.nan_to_num(rates)).max()
        return closure if np.allclose(closure.rates(states), rates, 0, 1e-5 * size, True) else None


@contextmanager
def closure_like(template: Any) -> Iterator[None]:
    """Within it, the arrays of a stored module are put into this one."""
    token = _template.set(template)
    try:
        yield
    finally:
        _template.reset(token)


def check_module(module: Any, r: int) -> None:
    """Refuse what cannot be trained as a closure of r coefficients."""
    advice = f"Give a module from {r} coefficients to {r} rates, such as eqx.nn.MLP({r}, {r}, ...)."
    arrays = jax.tree.leaves(eqx.filter(module, eqx.is_inexact_array))
    if not (callable(module) and sum(x.size for x in arrays)):
        raise InputError(
            f"The closure is a {type(module).__name__}, not a callable pytree with arrays of "
            f"floats to train. {advice}"
        )
    if not all(np.isfinite(x).all() for x in arrays):
        raise InputError("The closure's arrays hold NaN or inf. Start it from finite numbers.")
    try:
        hash(tuple(jax.tree.leaves(eqx.filter(module, eqx.is_array, inverse=True))))
        rate = eqx.filter_eval_shape(lambda f, a: f(a), module, jnp.zeros(r))
    except Exception as error:
        raise InputError(f"The closure failed under JAX: {first_line(error)}. {advice}") from error
    if getattr(rate, "shape", None) != (r,) or not jnp.issubdtype(rate.dtype, jnp.floating):
        raise InputError(f"The closure gave {eqx.tree_pformat(rate)}, not {r} floats. {advice}")


def _array_leaves(module: Any) -> list[AnyArray]:
    return jax.tree.leaves(eqx.filter(module, eqx.is_array))


def _make_mlp(r: int, width: int, depth: int, activation: str) -> eqx.nn.MLP:
    check_size((depth + 1, max(width, r), max(width, r)), "The closure's network")
    return eqx.nn.MLP(r, r, width, depth, _ACTIVATIONS[activation], key=jax.random.key(0))
