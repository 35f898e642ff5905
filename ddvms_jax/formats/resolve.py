"""Decide which arrays of a file are the states and the times, or say what would settle it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import AmbiguousError, InputError
from ddvms_jax.formats import clock
from ddvms_jax.formats.contents import TIME_NAME, Contents, say


@dataclass(frozen=True)
class Choices:
    """What the caller has settled. See `load_snapshots`."""

    states: str | Sequence[str] | None = None
    times: Any = None
    dt: float | None = None
    time_axis: int | None = None
    run: int | None = None
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Timed:
    """An array with time first. Its snapshots `rows` are at `times`."""

    array: StoredArray
    times: np.ndarray
    rows: np.ndarray

    def at(self, times: np.ndarray) -> StoredArray:
        """At some of its times."""
        rows, array = self.rows[np.searchsorted(self.times, times - _slack(self.times))], self.array
        if len(rows) == array.shape[0]:
            return array

        def read(slab: Slab) -> np.ndarray:
            runs = np.split(own := rows[slab[0]], np.flatnonzero(np.diff(own) != 1) + 1)
            return np.concatenate([array.read((slice(x[0], x[-1] + 1), *slab[1:])) for x in runs])

        return replace(array, shape=(len(rows), *array.shape[1:]), read=read)


def state_names(
    contents: Contents, choices: Choices, source: str, taken: Sequence[str] = ()
) -> list[str]:
    """`taken` are arrays that have another use."""
    if choices.states is not None:
        given = [choices.states] if isinstance(choices.states, str) else choices.states
        return [find(contents, name, source) for name in given]
    names = [n for n in contents.arrays if not contents.of(n).aside and n not in taken]
    if contents.table:
        return names
    fixed = [
        n for n in names if contents.of(n).axis is not None and len(contents.arrays[n].shape) > 1
    ]
    loose = [n for n in names if contents.of(n).axis is None]
    loose = [n for n in loose if sum(length > 1 for length in contents.arrays[n].shape) > 1]
    count = None
    if loose and not fixed and (times := _stamps(contents, None, choices, source)) is not None:
        count = len(times)
    names = fixed or [n for n in loose if count in (None, *contents.arrays[n].shape)]
    if len(names) == 1 or "states" in names:
        return names if len(names) == 1 else ["states"]
    if not names:
        raise InputError(
            f"No array in {source} can be the states{f' for {count} times' if count else ''}. "
            f"It holds: {contents.listing() or 'no numeric arrays'}."
        )
    raise AmbiguousError(
        f"Several arrays in {source} could be the states: {contents.listing(names)}. "
        "Name one or more with states= (--states)."
    )


def timed(contents: Contents, name: str, choices: Choices, source: str) -> Timed:
    about, stamps = contents.of(name), _stamps(contents, name, choices, source)
    if about.note:
        say(about.note)
    array, axis = contents.arrays[name], choices.time_axis if about.axis is None else about.axis
    axis = _time_axis(array.shape, name, None if stamps is None else len(stamps), axis)
    array = with_time_first(array, axis)
    before, after = (
        math.prod(part) for part in (array.shape[1 : axis + 1], array.shape[axis + 1 :])
    )
    if choices.run is not None:
        array = _one_run(array, choices.run, axis, name)
    elif min(before, after) > 1:
        say(
            f"Time is a middle axis of {name!r} {contents.arrays[name].shape}, which was read as "
            "one run. If it is a batch of runs, load each with run= (--run)."
        )
    if stamps is not None:
        return Timed(array, *clock.repaired(stamps))
    if array.shape[0] > clock.MAX_TIMES:
        raise InputError(f"{source} declares {array.shape[0]:,} times, above the limits. Check it.")
    steps = rows = np.arange(array.shape[0])
    if about.steps is not None:
        steps, gap = about.steps, int(np.argmax(np.diff(about.steps) > 1))
        say(
            f"The numbers of {source} skip after snapshot {gap}, so the times have a gap there too."
        )
    elif contents.extras.get("uneven"):
        say(f"The numbers of {source} are uneven, unlike dt. To use them, give times='file names'.")
    return Timed(array, steps * float(choices.dt or 0), rows)


def shared_times(parts: dict[str, Timed]) -> np.ndarray:
    """Fields that were saved at different rates are read where they meet."""
    first, *others = parts.values()
    times = first.times
    for other in others:
        nearest = np.searchsorted(other.times, times - _slack(times)).clip(max=len(other.times) - 1)
        times = times[np.abs(other.times[nearest] - times) <= _slack(first.times)]
    if len(times) == 0:
        raise InputError(f"{', '.join(parts)} have no time in common. Read them apart.")
    if any(len(part.times) > len(times) for part in parts.values()):
        counts = ", ".join(f"{name} at {len(part.times)}" for name, part in parts.items())
        say(f"The fields were saved at different times ({counts}). Shared ones are read.")
    return times


def matches(contents: Contents, name: str) -> list[str]:
    wanted = name.strip("/")
    if wanted in contents.arrays:
        return [wanted]
    nested = [key for key in contents.arrays if key.endswith("/" + wanted)]
    return [key for key in nested if not contents.of(key).aside] or nested


def find(contents: Contents, name: str, source: str) -> str:
    if len(found := matches(contents, name)) != 1:
        raise InputError(f"{source} has no variable {name!r}. Choose from: {contents.listing()}.")
    return found[0]


def named_clocks(contents: Contents) -> list[str]:
    """Arrays that are named as times, and have at most one long axis."""
    flat = [n for n, x in contents.arrays.items() if math.prod(x.shape) == max(x.shape, default=1)]
    return [name for name in flat if TIME_NAME.fullmatch(name.rpartition("/")[2])]


def with_time_first(array: StoredArray, axis: int) -> StoredArray:
    others = (other for other in range(len(array.shape)) if other != axis)
    return array.transposed((axis, *others)) if axis else array


def _slack(times: np.ndarray) -> float:
    return 1e-3 * float(np.diff(times).min(initial=np.inf)) if len(times) > 1 else 0.0


def _stamps(
    contents: Contents, name: str | None, choices: Choices, source: str
) -> np.ndarray | None:
    """The times as the file or the caller gives them, or None if they are to come from `dt`."""
    values = choices.times
    if choices.dt is not None:
        return None
    if isinstance(values, str):
        values = contents.arrays[find(contents, values, source)].load(values)
    elif values is None and name is not None:
        values = contents.of(name).times
    array = checks.finite_array(
        _own_clock(contents, source) if values is None else values, "the times"
    )
    if not _is_vector(array.shape):
        raise InputError(f"The times have shape {array.shape}. Give a vector of two or more.")
    return array.ravel()


def _own_clock(contents: Contents, source: str) -> np.ndarray:
    vectors = [name for name, array in contents.arrays.items() if _is_vector(array.shape)]
    named = [name for name in named_clocks(contents) if name in vectors]
    clocks = [contents.arrays[name].load(name).ravel() for name in named]
    if (
        not clocks
        and "T" in vectors
        and np.all(np.diff(own := contents.arrays["T"].load("T").ravel()) > 0)
    ):
        say(f"T in {source} was taken for the times. If it is a temperature, give dt= or times=.")
        return own
    if not clocks or not all(np.array_equal(other, clocks[0]) for other in clocks):
        options = f" Vectors in it: {contents.listing(named or vectors)}." if vectors else ""
        raise AmbiguousError(
            f"Cannot tell the times of {source}.{options} Name them with times= (--times), "
            "or give their spacing with dt= (--dt)."
        )
    return clocks[0]


def _is_vector(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) == max(shape, default=0) > 1


def _time_axis(shape: tuple[int, ...], name: str, count: int | None, axis: int | None) -> int:
    if axis is None:
        axes = range(len(shape))
        possible = [a for a in axes if shape[a] == count or (count is None and shape[a] > 1)]
        if not possible:
            raise InputError(
                f"No axis of {name!r} {shape} has the length of the {count} times. Check both."
            )
        if len(possible) > 1:
            choices = " or ".join(map(str, possible))
            raise AmbiguousError(
                f"Time could be axis {choices} of {name!r} {shape}. Settle it with time_axis= "
                "(--time-axis)."
            )
        axis = possible[0]
    if not -len(shape) <= axis < len(shape) or count not in (None, shape[axis]):
        times = f" with the length of the {count} times" if count else ""
        raise InputError(f"{name!r} {shape} has no axis {axis}{times}. Check both.")
    return axis % len(shape)


def _one_run(array: StoredArray, run: int, time_axis: int, name: str) -> StoredArray:
    """Runs lie along the file's first axis, which follows time here."""
    if time_axis == 0 or len(array.shape) < 3:
        raise InputError(f"{name!r} has no axis of runs before its time axis. Leave run out.")
    if checks.whole_number(run, "run", minimum=0) >= array.shape[1]:
        raise InputError(f"run is {run}, but {name!r} holds {array.shape[1]} runs. Count from 0.")

    def read(slab: Slab) -> np.ndarray:
        return array.read((slab[0], slice(run, run + 1), *slab[1:]))[:, 0]

    return replace(array, shape=(array.shape[0], *array.shape[2:]), read=read)
