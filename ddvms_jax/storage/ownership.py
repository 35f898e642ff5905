"""States of our own, which stay as they are when the caller fills an array again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Inexact

from ddvms_jax.data import checks
from ddvms_jax.data.limits import IN_MEMORY_BYTES, check_size
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.storage.spool import copy_to_disk


@dataclass(frozen=True, eq=False)
class Fresh:
    """An array that nobody else holds, such as one just read from a file. It is not copied."""

    array: np.ndarray


def view_states(given: Any) -> np.ndarray | StoredStates:
    """As numbers, which may still lie in the caller's memory."""
    if isinstance(given, StoredStates):
        return given
    if isinstance(given, Fresh):
        return _as_numbers(given.array)
    if hasattr(given, "shape"):
        check_size(given.shape, "The states", "Open them with load_snapshots")
    is_plain = isinstance(given, np.ndarray) and not np.ma.isMaskedArray(given)
    if is_plain and given.dtype.kind in "fiub" and given.dtype != float and _is_large(given):
        # In double precision, all of it at once would take several times the memory.
        return StoredStates.of(StoredArray.of(given)) if _is_read_only_on_disk(given) else given
    return _as_numbers(given)


def take_states(view: np.ndarray, given: Any) -> Inexact[np.ndarray, "..."]:
    """Copy the view of the given states, unless nobody can change it."""
    if isinstance(given, Fresh | list | tuple) or _is_read_only_on_disk(given):
        return view
    is_converted = isinstance(given, np.ndarray) and not np.may_share_memory(view, given)
    dtype = np.dtype(complex if view.dtype.kind == "c" else float)
    return view if is_converted else copy_array(view, dtype)


def copy_array(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The copy of a large one is on disk."""
    return copy_to_disk(array, dtype) if _is_large(array) else np.array(array, dtype, order="C")


def find_mapping(array: Any) -> np.memmap | None:
    """The mapped file that this array is a view of, if there is one."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            return array
        array = array.base
    return None


def _is_read_only_on_disk(array: Any) -> bool:
    return (mapping := find_mapping(array)) is not None and mapping.mode == "r"


def _as_numbers(given: Any) -> np.ndarray:
    array = checks.number_array(given, "the states")
    return array if checks.is_complex(array) else array.real


def _is_large(array: np.ndarray) -> bool:
    return array.ndim > 1 and max(array.itemsize, 8) * array.size > IN_MEMORY_BYTES
