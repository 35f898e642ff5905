"""Share sums over the unknowns among processes, and among the devices of each."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float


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


def inner_products(
    left: Float[np.ndarray, "a unknowns"], right: Float[np.ndarray, "b unknowns"]
) -> Float[np.ndarray, "a b"]:
    """left @ right.T, with the unknowns split over this process's devices."""
    devices = jax.local_devices()
    if len(devices) == 1 and devices[0].platform == "cpu":
        return left @ right.T
    sharding = NamedSharding(Mesh(devices, ("unknowns",)), PartitionSpec(None, "unknowns"))
    padding = ((0, 0), (0, -left.shape[1] % len(devices)))
    operands = [jax.device_put(np.pad(side, padding), sharding) for side in (left, right)]
    return np.asarray(_product(*operands))


@jax.jit
def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return left @ right.T
