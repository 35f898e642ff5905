"""Where and in what batches the search's kernel runs: threads, devices and processes."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ddvms_jax.arrays import cast
from ddvms_jax.data import checks
from ddvms_jax.dynamics import fusion
from ddvms_jax.placement import Loop, cores, count_lanes, entry_point, find_devices, using
from ddvms_jax.search.kernel import Lane, Outcome, Shared, run_batch
from ddvms_jax.search.lockstep import run_in_lockstep, spread_over
from ddvms_jax.search.stack import Picker, Stack
from ddvms_jax.search.tape import Tape

_AXIS = "candidates"
_CPU_BATCH, _UNFUSED_LANES = 256, 32
_FIRST_LANES = 64
#: Of its steps, about the share that a candidate with an allowance takes before it is dropped.
_PRUNED = 1 / 8


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how a fit runs. Only `precision` can change the winner.

    Args:
        device: a JAX device, or a platform such as "cpu" or "gpu", for all of POD, the closures'
            regressions and the time loops. Default: the CPU, and JAX's default for wide work.
        precision: that of the three-scale search. With "float32" its finalists are scored again in
            float64, so the winner is never worse than the best two-scale model. A three-scale one
            whose terms cancel to below float32's precision can be missed.
        lanes: the most candidates under one vmap on each device. Default: by its memory.
        threads: for the search on a single CPU device, and for fits that are made side by side.
            Default: every core that the process may use.
        prune: False runs every candidate to the end, so that all scores are on record.
    """

    device: Any = None
    precision: Literal["float64", "float32"] = "float64"
    lanes: int | None = None
    threads: int | None = None
    prune: bool = True

    def __post_init__(self) -> None:
        checks.one_of(self.precision, "precision", ("float64", "float32"))
        find_devices(self.device)
        for name in ("lanes", "threads"):
            if getattr(self, name) is not None:
                checks.whole_number(getattr(self, name), name)


@cache
def _workers(threads: int, process: int) -> ThreadPoolExecutor:
    """For each process, since a forked one inherits no threads."""
    return ThreadPoolExecutor(threads)


class Runner:
    """Runs candidates along tapes. Batches are padded to few shapes, so little is compiled."""

    def __init__(self, execution: Execution, stack: Stack, r: int) -> None:
        self._place, self._dtype = (
            find_devices()._replace(away=False),
            np.dtype(execution.precision),
        )
        cpus, fusible = self._place.cpus, stack.is_fusible()
        # One candidate's operators fit a core's first cache.
        self._lanes = 1 if fusible or r > fusion.MAX_FUSED_R else _UNFUSED_LANES
        if execution.lanes and not self._place.accelerators:
            self._lanes = execution.lanes
        self._fused = fusible and self._lanes == 1
        self._mesh = Mesh(cpus, (_AXIS,)) if len(cpus) > 1 else None
        alone = self._mesh is None and jax.process_count() == 1
        self._threads, self._devices = (execution.threads or cores()) if alone else 1, len(cpus)
        self._batch = self._devices * (_CPU_BATCH if self._lanes == 1 else self._lanes)
        self._loop, self._device_lanes = Loop.of(stack.example, 0, 0, self._threads), 0
        if self._place.accelerators:
            device = self._place._replace(away=True).local
            self._device_lanes = execution.lanes or count_lanes(device, self._loop.numbers)

    @property
    def capacity(self) -> int:
        """How many candidates keep every worker busy."""
        return max(self._threads * self._batch, self._device_lanes * len(self._place.accelerators))

    @property
    def width(self) -> int:
        """How many are worth running at once, even if the first makes the rest needless."""
        return self._threads * self._devices * min(self._lanes, _FIRST_LANES)

    def run(self, picker: Picker, lanes: Lane, tape: Tape, steps: int, limit: float) -> Outcome:
        """Through the first `steps` rows, or until a lane's |a| passes the limit."""
        if not self._place.accelerators:
            return self._run_on_cpus(picker, lanes, tape, steps, limit)
        firsts = np.flatnonzero(np.asarray(tape.restart)[:steps])
        likely = steps / len(firsts) * (_PRUNED if np.isfinite(lanes.allowance).all() else 1)
        if not self._suits(len(lanes.row) * len(firsts), likely, started=False):
            return self._run_on_cpus(picker, lanes, tape, steps, limit)
        shared = Shared(picker, tape, np.array(steps, np.int32), np.array(limit, float))
        with using(self._place._replace(away=True)):
            shared, given = cast(jax.tree.map(np.asarray, (shared, lanes)), self._dtype)
            outcome, left = run_in_lockstep(shared, given, firsts, self._device_lanes, self._suits)
        outcome = cast(outcome, np.float64)
        if left.any():  # they start again, so that the CPU's kernel needs no state from outside
            rest = self._run_on_cpus(picker, Lane(*(x[left] for x in lanes)), tape, steps, limit)
            for whole, part in zip(outcome, rest, strict=True):
                whole[left] = part
        return outcome

    def _suits(self, width: int, steps: float, started: bool = True) -> bool:
        return self._place.suit(self._loop._replace(width=width, steps=steps), started)

    def _run_on_cpus(
        self, picker: Picker, lanes: Lane, tape: Tape, steps: int, limit: float
    ) -> Outcome:
        (picker, tape), (count, r) = self._convert((picker, tape)), lanes.shift.shape
        outcome = Outcome(np.zeros(count), np.zeros(count, int), np.zeros((count, r)))
        alive = np.arange(count)
        for stop in self._stops(steps, count):
            scalars = self._convert((np.int32(stop), np.float64(limit)))
            shared = Shared(picker, tape, *scalars)
            latest = self._in_batches(shared, Lane(*(rows[alive] for rows in lanes)))
            for whole, part in zip(outcome, latest, strict=True):
                whole[alive] = part
            alive = alive[(latest.steps == stop) & np.isfinite(latest.cost)]
            if len(alive) == 0:
                break
        return outcome

    def _stops(self, steps: int, count: int) -> list[int]:
        """Lanes wait for the slowest, so losers are dropped and the rest repacked now and then.

        Each round starts over and goes four times as far: a third more work, but no state to move.
        """
        if self._lanes == 1 or count <= self.width:
            return [steps]
        return [*(4**power for power in range(2, 15) if 2 * 4**power <= steps), steps]

    def _in_batches(self, shared: Shared, lanes: Lane) -> Outcome:
        count = len(lanes.row)
        width, size = self._lanes, self._batch
        calls = -(-count // size)
        if self._lanes == 1:
            calls = min(count, -(-calls // self._threads) * self._threads)
        # Neighbours cost alike, so they are dealt out in turn to calls, and then to devices.
        slots = np.arange(calls * size).reshape(-1, self._devices, calls)
        order = slots.transpose(2, 1, 0).reshape(calls, -1)

        @using(self._place)  # a worker thread has JAX's settings of its own
        @entry_point
        def call(indices: np.ndarray) -> Outcome:
            real, safe = indices < count, np.minimum(indices, count - 1)
            allowances = np.where(real, lanes.allowance[safe], -1)
            batch = Lane(lanes.row[safe], allowances, lanes.shift[safe])
            arrays = shared, self._convert(batch, PartitionSpec(_AXIS))
            outcome = fusion.try_fused(
                lambda fused: _launch(width, fused, self._mesh, *arrays),
                self._fused,
            )
            return Outcome(*map(np.asarray, outcome)) if self._threads > 1 else outcome

        spread = _workers(self._threads, os.getpid()).map
        if self._threads == 1:
            parts = jax.device_get(list(map(call, order)))
        elif calls > self._threads:
            parts = list(spread(call, order))
        else:
            # Waking a thread takes as long as a short call, so this one takes a share too.
            others = spread(call, order[1:])
            parts = [call(order[0]), *others]
        back = np.argsort(order.ravel())[:count]
        return Outcome(*(np.concatenate(arrays)[back] for arrays in zip(*parts, strict=True)))

    def _convert(self, tree: Any, spec: PartitionSpec | None = None) -> Any:
        """As a call can take it. With one device, the call itself moves it most cheaply."""

        def convert(leaf: Any) -> Any:
            stays = isinstance(leaf, jax.Array) and self._mesh is None
            array: Any = leaf if stays else np.asarray(leaf)
            return array.astype(self._dtype, copy=False) if array.dtype.kind == "f" else array

        tree = jax.tree.map(convert, tree)
        return (
            tree if self._mesh is None else spread_over(self._mesh, spec or PartitionSpec(), tree)
        )


@partial(jax.jit, static_argnums=range(3))
def _launch(
    width: int,
    fused: bool,
    mesh: Mesh | None,
    shared: Shared,
    lanes: Lane,
) -> Outcome:
    def on_one_device(shared: Shared, lanes: Lane) -> Outcome:
        work = partial(run_batch, width, shared, lanes)
        return fusion.as_one_kernel(work) if fused else work()

    if mesh is None:
        return on_one_device(shared, lanes)

    def gather(*local: Any) -> Outcome:
        # Every process gets every cost, and so all of them prune with the same bound.
        return jax.lax.all_gather(on_one_device(*local), _AXIS, tiled=True)

    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(
        gather, mesh=mesh, in_specs=(everywhere, split), out_specs=everywhere, check_vma=False
    )(shared, lanes)
