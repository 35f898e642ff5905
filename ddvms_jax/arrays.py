"""One array code for NumPy, which needs no compilation, and JAX, which traces and runs on GPUs."""

import math
import os
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ddvms_jax.data.checks import one_of
from ddvms_jax.placement import Algebra, find_devices, note_launch, placing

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


def scipy_linalg(*arrays: Any) -> Any:
    """`jax.scipy.linalg` if any of these is a JAX array, and otherwise `scipy.linalg`."""
    return scipy.linalg if namespace(*arrays) is np else jax.scipy.linalg


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(tree: Any) -> Any:
    """The tree with its JAX arrays in NumPy. Those that are being traced stay as they are."""

    def fetch(x: Any) -> Any:
        concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x) if concrete else x

    return jax.tree.map(fetch, tree)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its real arrays in this precision, each in the library that it was in."""

    def convert(x: Any) -> Any:
        if not (eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)):
            return x
        wanted = dtype if namespace(x) is np else jax.dtypes.canonicalize_dtype(dtype)
        return x if x.dtype == wanted else x.astype(wanted)

    return jax.tree.map(convert, tree)


def algebra() -> Any:
    """The library that the fit at hand is made in: NumPy, unless it was given to an accelerator.

    DDVMS_ALGEBRA names one for all fits, on any device.
    """
    choice = os.environ.get("DDVMS_ALGEBRA") or ("jax" if find_devices().away else "numpy")
    one_of(choice, "DDVMS_ALGEBRA", ("numpy", "jax"))
    return jnp if choice == "jax" else np


def solve_where_quickest(multiplications: float, work: Callable[[], Any]) -> Any:
    """`work` passes its arrays through `placed`. An accelerator's result comes back to the host."""
    with placing(Algebra(multiplications)) as away:
        note_launch(0, 0, 0, result := work())
    return on_host(result) if away and algebra() is np else result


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

    return either  # type: ignore[return-value]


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
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *parts)


def joined(*parts: AnyArray | None) -> AnyArray:
    """Side by side, without those that are None."""
    return namespace(*parts).concatenate([x for x in parts if x is not None], axis=-1)


def each_times(rows: AnyArray, matrix: AnyArray) -> AnyArray:
    """rows @ matrix. NumPy would make a small product for each index of the first batch axes."""
    if type(rows) is not np.ndarray or rows.ndim < 3:
        return rows @ matrix
    *batch, width = rows.shape
    return (rows.reshape(math.prod(batch), width) @ matrix).reshape(*batch, matrix.shape[1])


def as_rows(a: AnyArray, inputs: AnyArray | None) -> AnyArray:
    """The coefficients, and then the inputs."""
    return a if inputs is None else joined(a, inputs)


def with_one(first: AnyArray, *rest: AnyArray | None) -> AnyArray:
    return joined(first, *rest, _ones(first.shape[:-1], first.dtype))


@lru_cache(8)
def _ones(batch: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.ones((), np.promote_types(dtype, np.float32)), (*batch, 1))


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
