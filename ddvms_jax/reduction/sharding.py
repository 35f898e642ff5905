"""Share sums over the unknowns among processes, and among the devices of each."""

from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from ddvms_jax.placement import Algebra, find_devices, note_launch, using

Block = Float[np.ndarray, "_ unknowns"]

_WORTH_HALVING = 256


def my_share(count: int) -> tuple[int, int]:
    """The part of a range that this process reads."""
    index, processes = jax.process_index(), jax.process_count()
    return count * index // processes, count * (index + 1) // processes


def total(part: np.ndarray) -> np.ndarray:
    """The sum over all processes."""
    if jax.process_count() == 1:
        return part
    # One row on one device of each process, so that the sum is an all-reduce and not a gather.
    devices = list({device.process_index: device for device in jax.devices()[::-1]}.values())
    mesh = Mesh(devices, ("processes",))
    rows = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("processes")), part[None]
    )
    summed = jax.jit(_sum_of_rows, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
    return np.array(summed.addressable_data(0))


def _sum_of_rows(rows: jax.Array) -> jax.Array:
    return rows.sum(axis=0)


class ProductSum:
    """The sum of left @ right.T over blocks of the unknowns. It stays on its devices to the end.

    `job` is all of that work.
    """

    def __init__(self, shape: tuple[int, int], job: Algebra) -> None:
        self._place = find_devices()._replace(away=find_devices().suit(job))
        self._devices = [x for x in self._place.at_hand if x.process_index == jax.process_index()]
        self._sum: Any = np.zeros(shape)

    def add(self, left: Block, right: Block, symmetric: bool = False) -> None:
        """If the whole sum is `symmetric`, the host works out little more than half of it."""
        if len(self._devices) == 1 and not self._place.away:
            halve = symmetric and left is not right and len(left) >= _WORTH_HALVING
            self._sum += _mirror_lower_half(left, right) if halve else left @ right.T
            return
        with using(self._place):
            first = self._send(left)
            second = first if right is left else self._send(right)
            self._sum = _add_product(self._sum, first, second)
            note_launch(0, 0, 0, [left] if right is left else [left, right])

    def total(self) -> Float[np.ndarray, "a b"]:
        """Over all processes."""
        return total(np.asarray(self._sum))

    def _send(self, block: np.ndarray) -> jax.Array:
        if missing := -block.shape[1] % len(self._devices):
            block = np.pad(block, ((0, 0), (0, missing)))
        # Or blocks that the device has not yet reached would pile up in its memory.
        jax.block_until_ready(self._sum)
        mesh = Mesh(self._devices, ("unknowns",))
        return jax.device_put(block, NamedSharding(mesh, PartitionSpec(None, "unknowns")))


@jax.jit
def _add_product(so_far: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    return so_far + left @ right.T


def _mirror_lower_half(left: Block, right: Block) -> Float[np.ndarray, "rows rows"]:
    part = np.empty((len(left), len(left)))
    for start, stop in pairwise(np.linspace(0, len(left), 5).astype(int)):
        part[start:stop, :stop] = left[start:stop] @ right[:stop].T
        part[:start, start:stop] = part[start:stop, :start].T
    return part
