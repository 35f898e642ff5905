"""The search's inner loop: run candidates along a tape until they cannot win."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import History, State
from ddvms_jax.search.stack import Picker
from ddvms_jax.search.tape import Tape


class Shared(NamedTuple):
    """What all candidates of a call have in common. They go no further than row `stop`."""

    picker: Picker
    tape: Tape
    stop: Int[AnyArray, ""]
    limit: Float[AnyArray, ""]


class Lane(NamedTuple):
    """A candidate, the most that it may cost, and how far it moves the tape's first start."""

    row: Int[AnyArray, "*candidates columns"]
    allowance: Float[AnyArray, "*candidates"]
    shift: Float[AnyArray, "*candidates r"]


class Outcome(NamedTuple):
    """`cost` is inf if |a| passed the limit, and partial if it passed the allowance."""

    cost: Float[AnyArray, "*candidates"]
    steps: Int[AnyArray, "*candidates"]
    mean_error: Float[AnyArray, "*candidates r"]


def run_candidate(shared: Shared, lane: Lane) -> Outcome:
    dynamics, tape = shared.picker.pick(lane.row).prepare(), shared.tape
    _, allowance, shift = lane

    def row_at(index: Any) -> Tape:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), tape)

    def start_at(row: Tape, shift: Any) -> State:
        inputs = None if row.inputs is None else row.inputs[0]
        return dynamics.start(History.of_one(row.start + shift, inputs))

    def step(carry: tuple[Outcome, State]) -> tuple[Outcome, State]:
        (cost, index, mean_error), state = carry
        row = row_at(index)
        state = jax.tree.map(partial(jnp.where, row.restart & (index > 0)), start_at(row, 0), state)
        state = dynamics.advance(state, row.inputs, row.dt)
        a = dynamics.observe(state)
        error = a - row.reference
        squared = error @ error
        cost += row.weights.squared * squared + row.weights.absolute * jnp.sqrt(squared)
        # Written so that NaN fails the test too.
        cost = jnp.where(a @ a <= shared.limit**2, cost, jnp.inf)
        return Outcome(cost, index + 1, mean_error + row.weights.signed * error), state

    def can_win(carry: tuple[Outcome, State]) -> Array:
        cost, index, _ = carry[0]
        return jnp.asarray((index < shared.stop) & (cost <= allowance) & (cost < jnp.inf))

    start = Outcome(jnp.zeros((), shift.dtype), jnp.zeros((), jnp.int32), jnp.zeros_like(shift))
    return jax.lax.while_loop(can_win, step, (start, start_at(row_at(0), shift)))[0]


def run_batch(width: int, shared: Shared, lanes: Lane) -> Outcome:
    """`width` candidates at a time under vmap. A negative allowance marks padding."""

    def one(lane: Lane) -> Outcome:
        return run_candidate(shared, lane)

    if width > 1:
        return jax.lax.map(one, lanes, batch_size=width)
    zero = jnp.zeros_like(lanes.allowance[0])
    idle = Outcome(zero, jnp.zeros((), jnp.int32), jnp.zeros_like(shared.tape.start[0]))
    return jax.lax.map(lambda x: jax.lax.cond(x.allowance >= 0, one, lambda _: idle, x), lanes)
