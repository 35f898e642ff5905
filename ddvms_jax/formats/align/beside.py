"""Inputs and outputs: in the states' own file or in another, and at the states' times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.resolve import Timed


def shared_times(parts: Mapping[str, Timed]) -> np.ndarray:
    """Fields that were saved at different rates are read where they meet."""
    first, *others = parts.values()
    times = first.times
    for other in others:
        times = times[other.holds(times)]
    if len(times) == 0:
        raise InputError(f"{', '.join(parts)} have no time in common. Read them apart.")
    if len(times) < len(first.times) or any(_within(x, times) > len(times) for x in others):
        counts = ", ".join(f"{name} at {len(part.times):,}" for name, part in parts.items())
        say(
            f"The fields were saved at different times ({counts}). The {len(times):,} shared ones "
            "are read."
        )
    return times


def as_input_at(part: Timed, times: np.ndarray, name: str) -> Timed:
    """A logger has its own clock. Between its samples, an input is taken to be straight."""
    held = part.holds(times)
    inside = held | ((times > part.times[0]) & (times < part.times[-1]))
    if not inside.any():
        return part
    values = part.at(part.times).load(name)
    if not np.array_equal(held, inside):
        say(f"{name} lacks {np.sum(inside & ~held):,} of the states' times, and was interpolated.")
    at = np.where(held, part.times[part.nearest(times)], times)[inside]
    table = [np.interp(at, part.times, column) for column in values.reshape(len(values), -1).T]
    array = StoredArray.of(np.column_stack(table).reshape(len(at), *values.shape[1:]))
    return replace(part, array=array, times=times[inside], rows=np.arange(len(at)))


def _within(part: Timed, times: np.ndarray) -> int:
    return int(np.sum((part.times >= times[0]) & (part.times <= times[-1])))
