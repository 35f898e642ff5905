"""Where and in what batches the search's kernel runs: threads, devices and processes."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ddvms_jax.arrays import AnyArray, accumulated, namespace
from ddvms_jax.closure.candidates import Pool, Triples
from ddvms_jax.data import checks
from ddvms_jax.dynamics import fusion
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.precision import in_float64
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.search.kernel import Lane, Outcome, Shared, run_batch
from ddvms_jax.search.tape import Stage, Tape
from ddvms_jax.threads import cores

_AXIS = "candidates"
_CPU_BATCH, _UNFUSED_LANES = 256, 32
_FIRST_LANES = 64
_MIN_TAPE_ROWS, _POOL_BYTES = 4096, 2**24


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
    """Runs candidates through stages. Arrays are padded to few shapes, so little is compiled.

    A candidate's weights times `features` are added to `base` of a stage's model. `example` and
    `parameters` are like those of the stages. Runners of one precision may share what is `placed`.
    """

    def __init__(
        self,
        scheme: Scheme,
        base: Callable[[Model], Model],
        example: Model,
        parameters: Parameters,
        features: Features,
        execution: Execution,
        placed: dict[Any, Any] | None = None,
    ) -> None:
        devices, r = jax.devices(), example.r
        self._base, self._features = base, features
        terms = features.terms(np.zeros((r, len(features.degrees(r))))).values()
        dynamics = Equation(base(example), scheme).at(parameters).plus(terms)
        self._takes_inputs = dynamics.needs.inputs
        # The kernel also sums the blocks that the steps no longer see.
        fusible = dynamics.is_fusible(devices[0].platform) and features.fusible()
        self._scheme, self._dtype = scheme, np.dtype(execution.precision)
        own = jax.local_devices()[0]
        self._lanes = execution.lanes or default_lanes(own, r, self._dtype.itemsize, fusible)
        self._fused = fusible and self._lanes == 1
        self._mesh = Mesh(devices, (_AXIS,)) if len(devices) > 1 else None
        one_cpu = self._mesh is None and devices[0].platform == "cpu"
        self._threads = (execution.threads or cores()) if one_cpu else 1
        self._devices = len(devices)
        self._batch = self._devices * (_CPU_BATCH if self._lanes == 1 else self._lanes)
        self._placed = {} if placed is None else placed
        self._pools: dict[Fold, tuple[AnyArray, AnyArray]] = {}

    @property
    def capacity(self) -> int:
        """How many candidates keep every worker busy."""
        return self._threads * self._batch

    @property
    def width(self) -> int:
        """How many are worth running at once, even if the first makes the rest needless."""
        return self._threads * self._devices * min(self._lanes, _FIRST_LANES)

    def run(
        self, stage: Stage, pool: Pool, triples: Triples, allowances: np.ndarray, limit: float
    ) -> Outcome:
        shifts = pool.start_shifts(triples, stage.origin)
        lanes = Lane(triples.astype(np.int32), allowances, shifts)
        if stage.nudges is None:
            return self._run(stage, pool, lanes, limit)
        starts = len(stage.nudges)
        lanes = Lane(*(rows.repeat(starts, axis=0) for rows in lanes))
        lanes = lanes._replace(shift=lanes.shift + np.tile(stage.nudges, (len(triples), 1)))
        outcome = self._run(stage, pool, lanes, limit)
        worst = outcome.cost.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(triples))
        return Outcome(*(rows[worst] for rows in outcome))

    def _run(self, stage: Stage, pool: Pool, lanes: Lane, limit: float) -> Outcome:
        tape = self._remember((stage.tape, self._takes_inputs), partial(self._placed_tape, stage))
        known = self._remember(
            (stage.model, stage.parameters, self), partial(self._placed_known, stage)
        )
        placed, (count, r) = self._placed_pool(pool.weights, stage.fold), lanes.shift.shape
        outcome = Outcome(np.zeros(count), np.zeros(count, int), np.zeros((count, r)))
        alive = np.arange(count)
        for stop in self._stops(len(stage), count):
            scalars = self._passed((np.int32(stop), np.float64(stage.room * limit)))
            shared = Shared(known, placed, tape, *scalars)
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
        count = len(lanes.triple)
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
            batch = Lane(lanes.triple[safe], allowances, lanes.shift[safe])
            arrays = shared, self._passed(batch, PartitionSpec(_AXIS))
            outcome = fusion.try_fused(
                lambda fused: _launch(self._features, width, fused, self._mesh, *arrays),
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

    def _placed_tape(self, stage: Stage) -> Tape:
        # An array that the loop never reads makes XLA abort on the single kernel.
        tape = stage.tape if self._takes_inputs else stage.tape._replace(inputs=None)
        return self._place(jax.tree.map(lambda x: _padded(x, _MIN_TAPE_ROWS, grow=True), tape))

    def _placed_known(self, stage: Stage) -> Equation:
        return self._place(
            Equation(self._base(stage.model), self._scheme).at(stage.parameters).strip()
        )

    def _placed_pool(self, weights: AnyArray, fold: Fold) -> AnyArray:
        """A space never goes back to an earlier pool, so only each fold's latest is kept."""
        if fold not in self._pools or self._pools[fold][0] is not weights:
            entries = max(1, min(512, _POOL_BYTES // weights[0].nbytes))
            self._pools[fold] = weights, self._place(_padded(weights, entries, grow=False))
        return self._pools[fold][1]

    def _remember(self, owners: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        """Keep the device copies of the most recently used tapes and models."""
        key = tuple(map(id, owners))
        entry = self._placed.pop(key) if key in self._placed else (owners, make())
        self._placed[key] = entry
        if len(self._placed) > 128:
            del self._placed[next(iter(self._placed))]
        return entry[1]

    def _place(self, tree: Any) -> Any:
        """For what serves many calls."""
        return jax.device_put(self._passed(tree)) if self._mesh is None else self._passed(tree)

    def _passed(self, tree: Any, spec: PartitionSpec | None = None) -> Any:
        """As a call can take it. With one device, the call itself moves it most cheaply."""

        def ready(leaf: Any) -> Any:
            stays = isinstance(leaf, jax.Array) and self._mesh is None
            array: Any = leaf if stays else np.asarray(leaf)
            array = array.astype(self._dtype, copy=False) if array.dtype.kind == "f" else array
            if self._mesh is None:
                return array
            sharding = NamedSharding(self._mesh, spec or PartitionSpec())
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(ready, tree)


def _padded(rows: AnyArray, unit: int, grow: bool) -> AnyArray:
    """Pad to a multiple of `unit`: if `grow`, a multiple that is a power of four."""
    multiple = -(-len(rows) // unit)
    if grow:
        multiple = 4 ** int(np.ceil(np.log2(multiple) / 2))
    shape = (multiple * unit, *rows.shape[1:])
    return accumulated(namespace(rows).zeros(shape, rows.dtype), np.s_[: len(rows)], rows)


@partial(jax.jit, static_argnums=range(4))
def _launch(
    features: Features,
    width: int,
    fused: bool,
    mesh: Mesh | None,
    shared: Shared,
    lanes: Lane,
) -> Outcome:
    def on_one_device(shared: Shared, lanes: Lane) -> Outcome:
        work = partial(run_batch, features, width, shared, lanes)
        # Or an NVIDIA card would take float32 products in TF32, which has 10 bits.
        with jax.default_matmul_precision("highest"):
            return fusion.as_one_kernel(work) if fused else work()

    if mesh is None:
        return on_one_device(shared, lanes)

    def gathered(*local: Any) -> Outcome:
        # Every process gets every cost, and so all of them prune with the same bound.
        return jax.lax.all_gather(on_one_device(*local), _AXIS, tiled=True)

    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(
        gathered, mesh=mesh, in_specs=(everywhere, split), out_specs=everywhere, check_vma=False
    )(shared, lanes)
