"""The random numbers of an ensemble, all made from one JAX key."""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ddvms_jax.arrays import AnyArray, in_blocks, is_traced
from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.placement import is_on_accelerator
from ddvms_jax.precision import is_tracing

#: A whole number, or one JAX key of the new kind or the old.
Seed = int | AnyArray

#: Numbers are made in blocks of this size, each with a key that says whose and which it is.
BLOCK = 128
#: Plain calls make so many blocks at a time, so that one compilation serves them all.
_BLOCKS_AT_ONCE = 96


class Purpose(IntEnum):
    """Each member has an endless stream of numbers for each of these."""

    START = 0
    EARLIER_KICKS = 1
    DRIFT = 2
    KICKS = 3
    FILLED = 4


class Draws(NamedTuple):
    """Standard normal numbers. Those of a member do not depend on what else is drawn.

    If `paired`, each odd member mirrors the one before. The mean of such pairs is exact as far as
    the model is linear.
    """

    seed: Seed
    paired: bool = False

    def normal(
        self, purpose: Purpose, members: Int[np.ndarray, " members"], count: int, skip: int = 0
    ) -> Float[AnyArray, "members count"]:
        """`count` numbers for each member, after `skip` blocks of its stream.

        They are float32, so that a model gets the same ones in either precision.
        """
        if not count:
            return np.empty((len(members), 0), np.float32)
        streams, rows = np.unique(members // 2 if self.paired else members, return_inverse=True)
        blocks = len(Purpose) * (skip + np.arange(-(-count // BLOCK))) + purpose
        labels = [x.ravel().astype(np.uint32) for x in np.meshgrid(streams, blocks, indexing="ij")]
        draw = partial(_draw_blocks, key_words(self.seed))
        at_once = is_tracing(self) or is_on_accelerator()
        white = draw(*labels) if at_once else in_blocks(draw, _BLOCKS_AT_ONCE, *labels)
        white = white.reshape(len(streams), -1)[rows, :count]
        return white * np.float32(1 - 2 * (members[:, None] % 2)) if self.paired else white


def key_words(seed: Any) -> UInt32[AnyArray, " 2"]:
    """The two words of a key. A whole number stands for `jax.random.key` of it."""
    if isinstance(seed, jax.Array | np.ndarray):
        if is_traced(seed) and not seed.ndim and jnp.issubdtype(seed.dtype, jnp.integer):
            seed = jax.random.key(seed, impl="threefry2x32")
        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        words = jax.random.key_data(seed) if is_key else seed
        if words.shape in ((2,), (4,)) and words.dtype == np.uint32:
            return words if len(words) == 2 else words[:2]
        if words.ndim or is_traced(words):
            raise InputError(
                "seed must be a whole number or one JAX key. For several keys, use jax.vmap."
            )
        seed = words.item()
    number = checks.whole_number(seed, "seed, unless it is one JAX key,", minimum=0)
    return np.array(divmod(number % 2**64, 2**32), np.uint32)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def _draw_blocks(words: Array, stream: Array, block: Array) -> Float[Array, " block"]:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    key = jax.random.fold_in(jax.random.fold_in(key, stream), block)
    return jax.random.normal(key, (BLOCK,), np.float32)
