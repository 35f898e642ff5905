"""The search's inner loop: run candidates along a tape until they cannot win."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.model import VectorField
from ddvms_jax.dynamics.operators import AnyArray, Layout, Operators, PackedOperators
from ddvms_jax.selection.tape import Tape


class Shared(NamedTuple):
    """What all candidates of a call have in common. They go no further than row `stop`."""

    galerkin: Operators | PackedOperators
    pool: Float[AnyArray, "entries r monomials"]
    tape: Tape
    stop: Int[AnyArray, ""]
    limit: Float[AnyArray, ""]


class Outcome(NamedTuple):
    """`cost` is inf if |a| passed the limit, and partial if it passed the allowance."""

    cost: Float[AnyArray, "*candidates"]
    steps: Int[AnyArray, "*candidates"]
    mean_error: Float[AnyArray, "*candidates r"]


def run_candidate(
    stepper: diffrax.AbstractSolver, shared: Shared, triple: Int[Array, " 3"], allowance: Array
) -> Outcome:
    pool, tape = jnp.asarray(shared.pool), shared.tape
    is_large = jnp.arange(pool.shape[1])[:, None] < triple[0]
    closure = jnp.where(is_large, pool[triple[1]], pool[triple[2]])
    operators: Layout
    if isinstance(shared.galerkin, PackedOperators):
        operators = PackedOperators(shared.galerkin.weights + closure)
    else:
        operators = stepping.for_loop(stepper, shared.galerkin + Operators.from_weights(closure))
    first = jnp.asarray(tape.start[0])
    fresh = stepping.first_state(stepper, VectorField(operators), first)

    def step(carry: tuple[Outcome, Array, Any]) -> tuple[Outcome, Array, Any]:
        (cost, index, mean_error), a, state = carry
        row = jax.tree.map(
            lambda column: jax.lax.dynamic_index_in_dim(column, index, 0, False), tape
        )
        a = jnp.where(row.restart, row.start, a)
        a, state = stepping.take_step(
            stepper, operators, None, a, state, row.dt, row.forcing, row.restart
        )
        error = a - row.reference
        squared = error @ error
        cost += row.squared_weight * squared + row.absolute_weight * jnp.sqrt(squared)
        # Written so that NaN fails the test too.
        cost = jnp.where(a @ a <= shared.limit**2, cost, jnp.inf)
        return Outcome(cost, index + 1, mean_error + row.mean_weight * error), a, state

    def in_the_race(carry: tuple[Outcome, Array, Any]) -> Array:
        cost, index, _ = carry[0]
        return jnp.asarray((index < shared.stop) & (cost <= allowance) & (cost < jnp.inf))

    start = Outcome(jnp.zeros((), first.dtype), jnp.zeros((), jnp.int32), jnp.zeros_like(first))
    return jax.lax.while_loop(in_the_race, step, (start, first, fresh))[0]


def run_batch(
    stepper: diffrax.AbstractSolver,
    lanes: int,
    shared: Shared,
    triples: Int[Array, "candidates 3"],
    allowances: Float[Array, " candidates"],
) -> Outcome:
    """`lanes` candidates at a time under vmap. A negative allowance marks padding."""

    def one(row: tuple[Array, Array]) -> Outcome:
        return run_candidate(stepper, shared, *row)

    if lanes > 1:
        return jax.lax.map(one, (triples, allowances), batch_size=lanes)
    zero = jnp.zeros_like(allowances[0])
    idle = Outcome(zero, jnp.zeros((), jnp.int32), jnp.zeros_like(shared.tape.start[0]))
    return jax.lax.map(
        lambda row: jax.lax.cond(row[1] >= 0, one, lambda _: idle, row), (triples, allowances)
    )
