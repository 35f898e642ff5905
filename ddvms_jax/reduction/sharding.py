"""Share sums over the unknowns among processes, and among the devices of each."""

import jax
import numpy as np
from jax.experimental import multihost_utils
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
    return np.sum(multihost_utils.process_allgather(part), axis=0)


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
