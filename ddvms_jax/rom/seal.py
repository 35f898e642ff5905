"""Tie a verdict to the weights that earned it, so that an edited model does not keep it."""

import hashlib
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ddvms_jax.rom.trust import Trust, Untested

EDITED = Untested(
    "Its weights were changed after it was fitted.",
    "Test it on data that it has not seen, or fit it again.",
)
_CHUNK = 2**20


class Seal(NamedTuple):
    """The `trust` holds for the weights with this `fingerprint`. A fit under way has none yet."""

    trust: Trust | Untested = Untested()
    fingerprint: bytes | None = None


def take_fingerprint(dynamics: Any, *others: Any) -> bytes:
    """A hash of all the numbers in a pytree, and of the static fields of its `dynamics`.

    No cast to float32 changes it, and no move to another device or process.
    """
    digest = hashlib.sha256(
        re.sub(" at 0x[0-9a-f]+", "", str(jax.tree.structure(dynamics))).encode()
    )
    for leaf in filter(_is_number, jax.tree.leaves((dynamics, others))):
        values = np.atleast_1d(np.asarray(leaf))
        rows = max(_CHUNK * len(values) // max(values.size, 1), 1)
        for first in range(0, len(values), rows):
            digest.update(_round_to_single(values[first : first + rows]).data)
    return digest.digest()


def _is_number(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and not jax.dtypes.issubdtype(
        getattr(leaf, "dtype", float), jax.dtypes.prng_key
    )


def _round_to_single(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        kind = np.complex64 if np.iscomplexobj(values) else np.float32
        single = values.astype(kind, order="C").view(np.float32)
    # JAX flushes the tiniest numbers to zero, and NumPy keeps them.
    single[np.abs(single) < 2 * np.finfo(np.float32).tiny] = 0
    return single
