"""Tie a verdict to the weights that earned it, so that an edited model does not keep it."""

import hashlib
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


def take_fingerprint(weights: Any) -> bytes:
    """A hash of all the numbers in a pytree, which no cast to float32 and no move changes."""
    digest = hashlib.sha256()
    for leaf in filter(eqx.is_inexact_array_like, jax.tree.leaves(weights)):
        values = np.atleast_1d(np.asarray(leaf))
        rows = max(_CHUNK * len(values) // max(values.size, 1), 1)
        for first in range(0, len(values), rows):
            digest.update(_round_to_single(values[first : first + rows]).data)
    return digest.digest()


def _round_to_single(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        kind = np.complex64 if np.iscomplexobj(values) else np.float32
        single = values.astype(kind, order="C").view(np.float32)
    # JAX flushes the tiniest numbers to zero, and NumPy keeps them.
    single[np.abs(single) < 2 * np.finfo(np.float32).tiny] = 0
    return single
