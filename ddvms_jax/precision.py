"""Our own work is done in float64, even where the user has set JAX to float32."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(function: Function) -> Function:
    """Under jit, vmap or grad the caller's precision stays: JAX cannot mix two in one trace."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if jax.enable_x64.value or is_tracing(arguments, options):
            return function(*arguments, **options)
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return cast(Function, call)


def is_tracing(*trees: Any) -> bool:
    """Whether JAX would trace work on these trees. Under jit it traces even a new constant."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((trees, jax.device_put(0))))


def detach(tree: Any) -> Any:
    """The tree with a new view of each NumPy array.

    JAX remembers in which precision it has read an array, and would later mix the two up.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)
