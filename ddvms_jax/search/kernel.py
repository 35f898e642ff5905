"""The search's inner loop: run candidates along a tape until they cannot win."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import History, State
from ddvms_jax.dynamics.simulator import Simulator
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


class Running(NamedTuple):
    """A candidate on its way. In its outcome, `steps` is the next row of the tape."""

    outcome: Outcome
    state: State


def start_at(dynamics: Simulator, tape: Tape, index: Any, shift: Any) -> State:
    row = _read_row(tape, index)
    inputs = None if row.inputs is None else row.inputs[0]
    return dynamics.start(History.of_one(row.start + shift, inputs))


def take_step(dynamics: Simulator, tape: Tape, limit: Any, running: Running) -> Running:
    """That of its next row, with no regard to a restart there."""
    (cost, index, mean_error), state = running
    row = _read_row(tape, index)
    state = dynamics.advance(state, row.inputs, row.dt)
    a = dynamics.observe(state)
    error = a - row.reference
    squared = error @ error
    cost += row.weights.squared * squared + row.weights.absolute * jnp.sqrt(squared)
    # Written so that NaN fails the test too.
    cost = jnp.where(a @ a <= limit**2, cost, jnp.inf)
    return Running(Outcome(cost, index + 1, mean_error + row.weights.signed * error), state)


def can_win(outcome: Outcome, stop: Any, allowance: Any) -> Any:
    return (outcome.steps < stop) & (outcome.cost <= allowance) & (outcome.cost < jnp.inf)


def _read_row(tape: Tape, index: Any) -> Tape:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), tape)


def run_candidate(shared: Shared, lane: Lane) -> Outcome:
    dynamics, tape = shared.picker.pick(lane.row).prepare(), shared.tape
    _, allowance, shift = lane

    def step(running: Running) -> Running:
        index = running.outcome.steps
        restarts, fresh = _read_row(tape, index).restart, start_at(dynamics, tape, index, 0)
        state = jax.tree.map(partial(jnp.where, restarts & (index > 0)), fresh, running.state)
        return take_step(dynamics, tape, shared.limit, running._replace(state=state))

    blank = Outcome(jnp.zeros((), shift.dtype), jnp.zeros((), jnp.int32), jnp.zeros_like(shift))
    start = Running(blank, start_at(dynamics, tape, 0, shift))
    return jax.lax.while_loop(lambda x: can_win(x.outcome, shared.stop, allowance), step, start)[0]


def run_batch(width: int, shared: Shared, lanes: Lane) -> Outcome:
    """`width` candidates at a time under vmap. A negative allowance marks padding."""

    def one(lane: Lane) -> Outcome:
        return run_candidate(shared, lane)

    if width > 1:
        return jax.lax.map(one, lanes, batch_size=width)
    zero = jnp.zeros_like(lanes.allowance[0])
    idle = Outcome(zero, jnp.zeros((), jnp.int32), jnp.zeros_like(shared.tape.start[0]))
    return jax.lax.map(lambda x: jax.lax.cond(x.allowance >= 0, one, lambda _: idle, x), lanes)
