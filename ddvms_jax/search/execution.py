"""Where and in what batches the search's kernel runs: threads, devices and processes."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ddvms_jax.data import checks
from ddvms_jax.dynamics import fusion
from ddvms_jax.precision import in_float64
from ddvms_jax.search.kernel import Lane, Outcome, Shared, run_batch
from ddvms_jax.search.stack import Picker, Stack
from ddvms_jax.search.tape import Tape
from ddvms_jax.threads import cores

_AXIS = "candidates"
_CPU_BATCH, _UNFUSED_LANES = 256, 32
_FIRST_LANES = 64


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How the search runs. Only `precision` can change the winner.

    Args:
        precision: that of the three-scale search. With "float32" its finalists are scored again in
            float64, so the winner is never worse than the best two-scale model. A three-scale one
            whose terms cancel to below float32's precision can be missed.
        lanes: the most candidates under one vmap on each device. Default: by its memory.
        threads: for the search on a single CPU device, and for fits that are made side by side.
            Default: every core that the process may use.
        prune: False runs every candidate to the end, so that all scores are on record.
    """

    precision: Literal["float64", "float32"] = "float64"
    lanes: int | None = None
    threads: int | None = None
    prune: bool = True

    def __post_init__(self) -> None:
        checks.one_of(self.precision, "precision", ("float64", "float32"))
        for name in ("lanes", "threads"):
            if getattr(self, name) is not None:
                checks.whole_number(getattr(self, name), name)


def default_lanes(device: Any, r: int, itemsize: int, fused: bool) -> int:
    """One candidate's operators fit a core's first cache. A GPU needs thousands at once."""
    if device.platform == "cpu":
        return 1 if fused or r > fusion.MAX_FUSED_R else _UNFUSED_LANES
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # A quarter of the memory, with four tensors of r^3 numbers for each candidate.
    affordable = memory // (16 * itemsize * (r + 1) ** 3)
    return int(2 ** np.floor(np.log2(np.clip(affordable, 2, 16_384))))


@cache
def _workers(threads: int, process: int) -> ThreadPoolExecutor:
    """For each process, since a forked one inherits no threads."""
    return ThreadPoolExecutor(threads)


class Runner:
    """Runs candidates along tapes. Batches are padded to few shapes, so little is compiled."""

    def __init__(self, execution: Execution, stack: Stack, r: int) -> None:
        devices, self._dtype = jax.devices(), np.dtype(execution.precision)
        fusible, local = stack.is_fusible(devices[0].platform), jax.local_devices()[0]
        self._lanes = execution.lanes or default_lanes(local, r, self._dtype.itemsize, fusible)
        self._fused = fusible and self._lanes == 1
        self._mesh = Mesh(devices, (_AXIS,)) if len(devices) > 1 else None
        one_cpu = self._mesh is None and devices[0].platform == "cpu"
        self._threads = (execution.threads or cores()) if one_cpu else 1
        self._devices = len(devices)
        self._batch = self._devices * (_CPU_BATCH if self._lanes == 1 else self._lanes)

    @property
    def capacity(self) -> int:
        """How many candidates keep every worker busy."""
        return self._threads * self._batch

    @property
    def width(self) -> int:
        """How many are worth running at once, even if the first makes the rest needless."""
        return self._threads * self._devices * min(self._lanes, _FIRST_LANES)

    def run(self, picker: Picker, lanes: Lane, tape: Tape, steps: int, limit: float) -> Outcome:
        """Through the first `steps` rows, or until a lane's |a| passes the limit."""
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

    def _lanes_for(self, count: int) -> int:
        """A power of four, so that few shapes are compiled, of which at least half is filled."""
        if self._lanes <= _UNFUSED_LANES:
            return self._lanes
        each = -(-count // self._devices)
        return min(self._lanes, 4 ** ((2 * each).bit_length() - 1 >> 1))

    def _in_batches(self, shared: Shared, lanes: Lane) -> Outcome:
        count = len(lanes.row)
        width = self._lanes_for(count)
        size = self._batch if self._lanes == 1 else self._devices * width
        calls = -(-count // size)
        if self._lanes == 1:
            calls = min(count, -(-calls // self._threads) * self._threads)
        # Neighbours cost alike, so they are dealt out in turn to calls, and then to devices.
        slots = np.arange(calls * size).reshape(-1, self._devices, calls)
        order = slots.transpose(2, 1, 0).reshape(calls, -1)

        @in_float64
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
            array = array.astype(self._dtype, copy=False) if array.dtype.kind == "f" else array
            if self._mesh is None:
                return array
            sharding = NamedSharding(self._mesh, spec or PartitionSpec())
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(convert, tree)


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
        # Or an NVIDIA card would take float32 products in TF32, which has 10 bits.
        with jax.default_matmul_precision("highest"):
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
