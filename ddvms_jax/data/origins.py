"""Which files lie behind a plain array that a model returned, for as long as that array lives."""

import weakref
from typing import Any

import numpy as np

from ddvms_jax.data.sources import NO_SOURCES, Sources

#: By the identity of the array that holds the memory, so that slices of it are known too.
_ORIGINS: dict[int, Sources] = {}


def note_origin(array: Any, sources: Sources) -> None:
    if sources and isinstance(array, np.ndarray):
        owner = _find_owner(array)
        if id(owner) not in _ORIGINS:
            weakref.finalize(owner, _ORIGINS.pop, id(owner))
        _ORIGINS[id(owner)] = sources


def find_origin(array: np.ndarray) -> Sources:
    return _ORIGINS.get(id(_find_owner(array)), NO_SOURCES)


def _find_owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
