"""Where a stepper other than RK4 takes each interval.

A stepper may start up differently from how it goes on, as BDF2 does. So it is run over the
intervals before, and only then over the one in question.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver

from ddvms_jax.arrays import Batch, in_blocks
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.smoothing.knots import Grid

#: Intervals go through in batches of one size, so that one compilation serves every run.
_BATCH = 256
#: What BDF2's first step leaves behind falls to a third in each later one: to 2e-5 in so many.
_WARM_UP = 10


def cross_intervals(
    stepper: AbstractSolver, field: VectorField, starts: Batch, live: Any, grid: Grid
) -> tuple[Batch, Batch]:
    """For each interval, a state near its start, and where the stepper takes that state."""
    follows = np.append(False, np.asarray(live)[:-1] > 0)

    def from_before(fresh: np.ndarray, reached: np.ndarray) -> np.ndarray:
        return np.where(follows.reshape(-1, *[1] * (fresh.ndim - 1)), np.roll(reached, 1, 0), fresh)

    warm = cold = _in_batches(_start, stepper, field, starts, grid.at(0, 0))
    warm_up = _WARM_UP if jax.tree.leaves(cold[1]) else 0
    for _ in range(0, warm_up, len(grid.lengths)):
        warm = jax.tree.map(from_before, cold, _cross(stepper, field, warm, grid))
    return warm[0], _cross(stepper, field, warm, grid)[0]


def cross_afresh(stepper: AbstractSolver, field: VectorField, starts: Batch, grid: Grid) -> Batch:
    """Where it takes each of the starts themselves, starting up at each."""
    cold = _in_batches(_start, stepper, field, starts, grid.at(0, 0))
    return _cross(stepper, field, cold, grid)[0]


def _cross(stepper: AbstractSolver, field: VectorField, states: Any, grid: Grid) -> Any:
    for step, lengths in enumerate(grid.lengths):
        inputs = None if grid.drive.inputs is None else grid.drive.inputs[step].swapaxes(0, 1)
        drive = grid.at(step, 0)._replace(inputs=inputs)
        states = _in_batches(_step, stepper, field, (states, lengths), drive)
    return states


def _start(stepper: AbstractSolver, field: VectorField, a: Any, inputs: Any) -> Any:
    return a, stepping.first_state(stepper, field, a, inputs)


def _step(stepper: AbstractSolver, field: VectorField, row: Any, inputs: Any) -> Any:
    state, dt = row
    after = stepping.take_step(
        stepper, stepping.prepare_field(stepper, field), state[0], state[1], dt, inputs
    )
    return jax.tree.map(lambda new, old: jnp.where(dt > 0, new, old), after, state)


def _in_batches(
    function: Any, stepper: AbstractSolver, field: VectorField, rows: Any, drive: Any
) -> Any:
    return in_blocks(partial(_map_rows, function, stepper, field), _BATCH, rows, drive)


@eqx.filter_jit
def _map_rows(
    function: Any, stepper: AbstractSolver, field: VectorField, rows: Any, drive: Any
) -> Any:
    def one(row: Any, drive: Any) -> Any:
        summed = replace(field, others=(), parameters=drive.parameters).plus(field.others)
        return function(stepper, summed, row, drive.inputs)

    return jax.vmap(one)(rows, drive)
