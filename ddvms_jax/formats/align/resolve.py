"""Decide which arrays of a file are the states and the times, or say what would settle it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, is_dates, with_epoch
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import AmbiguousError, InputError, say
from ddvms_jax.formats.align import clock
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.contents import TIME_NAME, About, Contents


@dataclass(frozen=True)
class Choices:
    """What the caller has settled. See `load_snapshots`."""

    states: str | Sequence[str] | None = None
    times: Any = None
    dt: float | None = None
    time_axis: int | None = None
    run: int | str | None = None
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    timezone: str | None = None
    start: Any = -math.inf
    stop: Any = math.inf
    parameters: Any = None
    #: Which of the runs to take, where the times start again for each.
    stretch: int | None = None


@dataclass(frozen=True, eq=False)
class Timed:
    """An array with time first. Its snapshots `rows` are at `times`."""

    array: StoredArray
    times: np.ndarray
    rows: np.ndarray
    about: About
    epoch: Epoch | None = None

    def nearest(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times - self._slack(times)).clip(max=len(self.times) - 1)

    def holds(self, times: np.ndarray) -> np.ndarray:
        return np.abs(self.times[self.nearest(times)] - times) <= self._slack(times)

    def at(self, times: np.ndarray) -> StoredArray:
        """At some of its times."""
        return self.array.taking(self.rows[self.nearest(times)])

    def on_clock(self, epoch: Epoch | None) -> "Timed":
        return (
            replace(self, times=epoch.converted(self.times, self.epoch), epoch=epoch)
            if epoch
            else self
        )

    def caveats(self, times: np.ndarray) -> list[str]:
        rows = self.rows[self.nearest(times)]
        return [text for row, text in self.about.caveats.items() if row in rows]

    def _slack(self, times: np.ndarray) -> float:
        steps = np.concatenate([np.diff(self.times), np.diff(times)])
        return 1e-3 * float(steps.min()) if len(steps) else 0.0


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
    if loose and not fixed and (times := stamps_of(contents, None, choices, source)) is not None:
        count = len(times)
    names = fixed or [n for n in loose if count in (None, *contents.arrays[n].shape)]
    if not names:
        # Single sensors, each along the axis of time.
        names = [n for n, x in contents.about.items() if x.axis is not None and not x.aside]
        names = [n for n in names if n not in (*taken, *named_clocks(contents))]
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


def attach_times(contents: Contents, name: str, choices: Choices, source: str) -> Timed:
    about, stamps = contents.of(name), stamps_of(contents, name, choices, source)
    epoch = contents.epoch if choices.dt is None else None
    if stamps is not None and is_dates(choices.times):
        epoch = Epoch.starting(choices.times)
    if about.note:
        say(about.note)
    array, axis = contents.arrays[name], choices.time_axis if about.axis is None else about.axis
    axis = find_time_axis(array.shape, name, None if stamps is None else len(stamps), axis)
    array = with_time_first(array, axis)
    about = _without_axis(about, name, axis, len(array.shape))
    before, after = (
        math.prod(part) for part in (array.shape[1 : axis + 1], array.shape[axis + 1 :])
    )
    if choices.stretch is not None and stamps is not None:
        rows = np.split(np.arange(len(stamps)), clock.run_starts(stamps)[1:])[choices.stretch]
        array, stamps = array.taking(rows), stamps[rows]
    elif min(before, after) > 1 and not leading_positions(
        about.labels.of(name).dimensions if about.labels else ()
    ):
        say(
            f"Time is a middle axis of {name!r} {contents.arrays[name].shape}, which was read as "
            "one run. If it is a batch of runs, read one with run= (--run), or all with "
            "load_runs."
        )
    if stamps is not None:
        stamps, epoch = clock.in_zone(stamps, epoch, choices.timezone)
        repairs = clock.SourceClock(source, epoch, partial(_distance, array))
        return Timed(array, *repairs.repaired(stamps), about, epoch)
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
    return Timed(array, steps * float(choices.dt or 0), rows, about)


def _distance(array: StoredArray, first: int, second: int) -> float:
    return float(np.sqrt(np.nansum(np.abs(1.0 * array.step(first) - array.step(second)) ** 2)))


def matches(contents: Contents, name: str) -> list[str]:
    wanted = name.strip("/")
    # VTK calls the vector of Exodus's U_X and U_Y by what they share, U_.
    for spelling in (wanted, f"{wanted}_"):
        if spelling in contents.arrays:
            return [spelling]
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


def stamps_of(
    contents: Contents, name: str | None, choices: Choices, source: str
) -> np.ndarray | None:
    """The times as the file or the caller gives them, or None if they are to come from `dt`."""
    values = choices.times
    if choices.dt is not None:
        return None
    if is_dates(values):
        values = with_epoch(values)[0]
    elif isinstance(values, str):
        values = contents.arrays[find(contents, values, source)].load(values)
    elif values is None:
        values = contents.of(name or next(iter(contents.arrays))).times
    array = checks.finite_array(
        _find_clock(contents, source) if values is None else values, "the times"
    )
    if not (
        _is_vector(array.shape) or (array.size == 1 and contents.of(name or "").times is values)
    ):
        raise InputError(f"The times have shape {array.shape}. Give a vector of two or more.")
    return array.ravel()


def _find_clock(contents: Contents, source: str) -> np.ndarray:
    vectors = [name for name, array in contents.arrays.items() if _is_vector(array.shape)]
    named = [name for name in named_clocks(contents) if name in vectors]
    clocks = [contents.arrays[name].load(name).ravel() for name in named]
    if (
        not clocks
        and "T" in vectors
        and np.all(np.diff(values := contents.arrays["T"].load("T").ravel()) > 0)
    ):
        say(f"T in {source} was taken for the times. If it is a temperature, give dt= or times=.")
        return values
    if not clocks or not all(np.array_equal(other, clocks[0]) for other in clocks):
        options = f" Vectors in it: {contents.listing(named or vectors)}." if vectors else ""
        raise AmbiguousError(
            f"Cannot tell the times of {source}.{options} Name them with times= (--times), "
            "or give their spacing with dt= (--dt)."
        )
    return clocks[0]


def _is_vector(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) == max(shape, default=0) > 1


def find_time_axis(
    shape: tuple[int, ...], name: str, count: int | None, axis: int | None, skip: int | None = None
) -> int:
    """Of an array with `count` times. The axis `skip` is that of its runs."""
    if axis is None:
        axes = [a for a in range(len(shape)) if a != skip]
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


def _without_axis(about: About, name: str, axis: int, count: int) -> About:
    """If its labels name so many axes, one has turned out to be that of time."""
    if about.labels is None or len(axes := (field := about.labels.of(name)).dimensions) != count:
        return about
    along = {k: x for k, x in about.labels.coordinates.items() if axes[axis] not in x.dimensions}
    fields = {name: replace(field, dimensions=axes[:axis] + axes[axis + 1 :])}
    return replace(about, labels=replace(about.labels, fields=fields, coordinates=along))
