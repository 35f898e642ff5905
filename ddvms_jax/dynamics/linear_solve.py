"""A small dense solve in plain JAX operations.

LAPACK calls would keep the time loop from being compiled as one kernel (see `fusion`).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " n"]


def solve(matrix: Float[Array, "n n"], right: Vector) -> Vector:
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: _gauss_jordan(matrix, b),
        transpose_solve=lambda _, b: _gauss_jordan(matrix.T, b),
    )


def _gauss_jordan(matrix: Float[Array, "n n"], right: Vector) -> Vector:
    """Partial pivoting on the transpose, so that the pivot search reads contiguous memory."""
    index = jnp.arange(len(right), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, solved_for = carry
        column = jax.lax.dynamic_index_in_dim(columns, k, keepdims=False)
        pivot = jax.lax.argmax(jnp.where(solved_for < 0, jnp.abs(column), -1), 0, jnp.int32)
        row = jax.lax.dynamic_index_in_dim(columns, pivot, axis=1, keepdims=False)
        factors = (column - (index == pivot)) / column[pivot]
        row, factors = jax.lax.optimization_barrier((row, factors))
        return columns - jnp.outer(row, factors), jnp.where(index == pivot, k, solved_for)

    start = (jnp.vstack([matrix.T, right]), jnp.full_like(index, -1))
    columns, solved_for = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(right)), eliminate, start)
    return (solved_for == index[:, None]).astype(right.dtype) @ columns[-1]
