"""The search's loop on accelerators. One of unknown length would ask the host at every step.

So each window of each candidate is a lane, and a batch of lanes takes a fixed number of steps.
Between these chunks the host drops the candidates that cannot win, and fills the next batch with
the lanes that have the furthest to go.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.placement import choose_width, find_devices, note_launch
from ddvms_jax.search.kernel import Lane, Outcome, Running, Shared, can_win, start_at, take_step

#: Long enough to hide the trip to the host, and short enough that few lanes idle in it.
CHUNK = 32
_AXIS = "lanes"


class Leg(NamedTuple):
    """One window of a candidate: the rows of the tape from `first` up to `stop`."""

    lane: Lane
    first: Int[AnyArray, "*legs"]
    stop: Int[AnyArray, "*legs"]


def run_in_lockstep(
    shared: Shared,
    lanes: Lane,
    firsts: Int[np.ndarray, " windows"],
    most: int,
    is_worthwhile: Callable[[int, float], bool],
) -> tuple[Outcome, Bool[np.ndarray, " candidates"]]:
    """The outcomes, and which candidates were left when too few lanes remained to go on.

    The windows start at these `firsts`. Each device takes up to `most` lanes. `is_worthwhile` is
    given their number, and the steps that they have left.
    """
    devices, count, windows = find_devices().accelerators, len(lanes.row), len(firsts)
    legs = _cut_into_legs(lanes, firsts, int(shared.stop))
    shape = jax.eval_shape(_start, shared, jax.tree.map(lambda x: x[0], legs))
    running = jax.tree.map(lambda x: np.zeros((len(legs.first), *x.shape), x.dtype), shape)
    outcome, shared = running.outcome, _send(shared, devices, PartitionSpec())
    outcome.steps[:] = legs.first

    def add_up(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, windows, *values.shape[1:]).sum(axis=1)

    while True:
        # A candidate's windows share its allowance.
        totals = outcome._replace(cost=add_up(outcome.cost).repeat(windows))
        alive = np.flatnonzero(can_win(totals, legs.stop, legs.lane.allowance))
        left = (legs.stop - outcome.steps)[alive]
        width = len(devices) * choose_width(max(len(alive) // len(devices), 1), most)
        if not len(alive) or not is_worthwhile(width, left.sum() / width):
            break
        used = alive[np.argsort(-left, kind="stable")[:width]]
        batch = jax.tree.map(partial(_take, rows=np.resize(used, width)), (legs, running))
        after = jax.device_get(
            _compile(devices)(shared, *_send(batch, devices, PartitionSpec(_AXIS)))
        )
        note_launch(width, len(used), CHUNK, (batch, after))
        for whole, part in zip(*map(jax.tree.leaves, (running, after)), strict=True):
            whole[used] = part[: len(used)]
    found = Outcome(*map(add_up, outcome._replace(steps=outcome.steps - legs.first)))
    return found, np.isin(np.arange(count), alive // windows)


def _cut_into_legs(lanes: Lane, firsts: np.ndarray, steps: int) -> Leg:
    """A candidate's shift moves only its first start."""
    count, stops = len(lanes.row), np.append(firsts[1:], steps)
    first, stop = (np.tile(x, count).astype(np.int32) for x in (firsts, stops))
    each = Lane(*(x.repeat(len(firsts), axis=0) for x in lanes))
    return Leg(each._replace(shift=each.shift * (first == 0)[:, None]), first, stop)


def _take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array[rows]


def _start(shared: Shared, leg: Leg) -> Running:
    dynamics, shift = shared.picker.pick(leg.lane.row).prepare(), leg.lane.shift
    blank = Outcome(jnp.zeros((), shift.dtype), leg.first, jnp.zeros_like(shift))
    return Running(blank, start_at(dynamics, shared.tape, leg.first, shift))


def run_chunk(shared: Shared, legs: Leg, running: Running) -> Running:
    """`CHUNK` steps of each leg. One that has ended, or cannot win, stays as it is."""

    def choose(condition: Any, first: Running, second: Running) -> Running:
        return jax.tree.map(partial(jnp.where, condition), first, second)

    def run_leg(leg: Leg, now: Running) -> Running:
        dynamics = shared.picker.pick(leg.lane.row).prepare()

        def step(now: Running, _: None) -> tuple[Running, None]:
            later = take_step(dynamics, shared.tape, shared.limit, now)
            return choose(can_win(now.outcome, leg.stop, leg.lane.allowance), later, now), None

        now = choose(now.outcome.steps == leg.first, _start(shared, leg), now)
        return jax.lax.scan(step, now, length=CHUNK)[0]

    # Or an NVIDIA card would take float32 products in TF32, which has 10 bits.
    with jax.default_matmul_precision("highest"):
        return jax.vmap(run_leg)(legs, running)


@cache
def _compile(devices: tuple[Any, ...]) -> Callable[..., Running]:
    if len(devices) == 1:
        return jax.jit(run_chunk)
    # Every process gets every cost, and so all of them drop the same candidates.
    return jax.jit(run_chunk, out_shardings=NamedSharding(Mesh(devices, (_AXIS,)), PartitionSpec()))


def _send(tree: Any, devices: tuple[Any, ...], spec: PartitionSpec) -> Any:
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    return spread_over(Mesh(devices, (_AXIS,)), spec, tree)


def spread_over(mesh: Mesh, spec: PartitionSpec, tree: Any) -> Any:
    """Arrays that every process holds, as arrays on all the devices."""

    def spread(leaf: Any) -> Float[AnyArray, "..."]:
        array, sharding = np.asarray(leaf), NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

    return jax.tree.map(spread, tree)
