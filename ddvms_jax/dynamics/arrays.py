"""One array code for NumPy, which needs no compilation, and JAX, which traces and runs on GPUs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

AnyArray = Array | np.ndarray
Coefficients = Float[AnyArray, " r"]
Matrix = Float[AnyArray, "r r"]
Batch = Float[AnyArray, "batch r"]
Matrices = Float[AnyArray, "batch r r"]
Weights = Float[AnyArray, "r features"]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
