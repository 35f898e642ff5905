"""One array code for NumPy, which needs no compilation, and JAX, which traces and runs on GPUs."""

import os
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.data.checks import one_of

Function = TypeVar("Function", bound=Callable[..., Any])
AnyArray = Array | np.ndarray
Coefficients = Float[AnyArray, " r"]
Matrix = Float[AnyArray, "r r"]
Batch = Float[AnyArray, "batch r"]
Matrices = Float[AnyArray, "batch r r"]
Weights = Float[AnyArray, "r features"]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    for array in arrays:
        # The second test alone would take longer than most of what NumPy is then asked to do.
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def algebra() -> Any:
    """The library that fits are made in. On a CPU that is NumPy, which needs no compilation.

    DDVMS_ALGEBRA=jax takes an accelerator's path on any device.
    """
    choice = os.environ.get("DDVMS_ALGEBRA") or (
        "numpy" if jax.default_backend() == "cpu" else "jax"
    )
    one_of(choice, "DDVMS_ALGEBRA", ("numpy", "jax"))
    return jnp if choice == "jax" else np


def placed(tree: Any) -> Any:
    """With its arrays of real numbers in the library of `algebra`."""
    xp = algebra()
    return jax.tree.map(lambda x: xp.asarray(x) if eqx.is_inexact_array(x) else x, tree)


def compiled(function: Function) -> Function:
    """Jitted when it is given JAX arrays, and left as it is for NumPy's."""
    jitted = eqx.filter_jit(function)

    @wraps(function)
    def either(*arguments: Any) -> Any:
        return (function if namespace(*jax.tree.leaves(arguments)) is np else jitted)(*arguments)

    return cast(Function, either)


def mapped(function: Callable[..., AnyArray], *stacks: AnyArray) -> AnyArray:
    """`function` of each row: under one vmap in JAX, and in a loop in NumPy."""
    if namespace(*stacks) is np:
        return np.array(list(map(function, *stacks)))
    return jax.vmap(function)(*stacks)


def in_blocks(function: Callable[..., Any], size: int, *rows: Any) -> Any:
    """`function` of trees with a row for each item, `size` items at a time, as NumPy arrays.

    The last block repeats its last item, so one compilation serves any number of them.
    """
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for first in range(0, count, size):
        some = np.minimum(np.arange(first, first + size), count - 1)
        parts.append(function(*jax.tree.map(lambda x, some=some: np.asarray(x)[some], rows)))
    return jax.tree.map(lambda *own: np.concatenate(own)[:count], *parts)


def joined(*parts: AnyArray) -> AnyArray:
    return namespace(*parts).concatenate(parts, axis=-1)


def as_rows(a: AnyArray, inputs: AnyArray | None) -> AnyArray:
    """The coefficients, and then the inputs."""
    return a if inputs is None else joined(a, inputs)


def with_one(*parts: AnyArray) -> AnyArray:
    return joined(*parts, _ones(parts[0].shape[:-1]))


@lru_cache(8)
def _ones(batch: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(1.0, (*batch, 1))


def updated(array: AnyArray, index: Any, values: Any) -> AnyArray:
    """A copy with `values` at `index`."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def accumulated(array: AnyArray, index: Any, values: Any) -> AnyArray:
    """`array` with `values` added at `index`, which repeats no entry. NumPy's is changed."""
    if isinstance(array, jax.Array):
        return array.at[index].add(values)
    array[index] += values
    return array


def scanned(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`jax.lax.scan`, which is a loop in NumPy. `rows` and the outputs are arrays, or tuples."""
    if namespace(*jax.tree.leaves((carry, rows))) is not np:
        return jax.lax.scan(step, carry, rows)
    outputs = []
    for row in zip(*rows, strict=True) if isinstance(rows, tuple) else rows:
        carry, output = step(carry, row)
        outputs.append(output)
    if isinstance(outputs[0], tuple):
        return carry, tuple(map(np.array, zip(*outputs, strict=True)))
    return carry, np.array(outputs)
