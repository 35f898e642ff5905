"""Data that comes one time step at once, as arrays with time first."""

import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from ddvms_jax.data.checks import real_array
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import About, Contents, say
from ddvms_jax.progress import progress_bar
from ddvms_jax.storage.files import check_free_space, writing

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Step:
    """`points` are compared from step to step, to see a mesh that moves."""

    fields: Mapping[str, np.ndarray]
    mesh: Callable[[], Mesh | None] = lambda: None
    points: np.ndarray | None = None
    time: float | None = None
    about: Mapping[str, About] = field(default_factory=dict)


def named_apart(
    on_points: Mapping[str, T], on_cells: Mapping[str, T]
) -> tuple[dict[str, T], dict[str, About]]:
    """One name for each field. A name that both have means the points, and says so."""
    fields = {**on_cells, **on_points}
    about: dict[str, About] = {}
    for name in sorted(on_points.keys() & on_cells.keys()):
        fields |= {f"points/{name}": on_points[name], f"cells/{name}": on_cells[name]}
        about |= {f"points/{name}": About(aside=True), f"cells/{name}": About(aside=True)}
        about[name] = About(
            note=f"{name!r} is on both the points and the cells, and the points were taken. "
            f"Settle it with states='points/{name}' or states='cells/{name}'."
        )
    return fields, about


def placed(
    on_points: Mapping[str, np.ndarray], on_cells: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, About]]:
    """The same for arrays, where a scalar has no axis of components."""
    fields, about = named_apart(on_points, on_cells)
    return {k: v[:, 0] if v.shape[1:] == (1,) else v for k, v in fields.items()}, about


def stepwise(
    load: Callable[[int], Step],
    labels: Sequence[str],
    times: np.ndarray | None = None,
    present: Mapping[str, Sequence[int]] | None = None,
) -> Contents:
    """`present` lists the steps that hold each field, if some do not hold all."""
    moved: list[int] = []

    # The first step is asked for again and again, and any other by one field after another.
    @lru_cache(maxsize=1)
    def later(index: int) -> Step:
        step = load(index)
        if not moved and _differ(first.points, step.points):
            moved.append(index)
            say(
                f"The mesh moves: it differs in {labels[index]}. The states are the values at the "
                "moving points, and exports show them on the first mesh."
            )
        return step

    def frame(index: int, name: str) -> np.ndarray:
        fields = (later(index) if index else first).fields
        if name not in fields:
            raise InputError(f"{labels[index]} has no field {name!r}. It has: {', '.join(fields)}.")
        return fields[name]

    first = load(0)
    arrays, about, mesh = {}, {}, cache(first.mesh)
    for name, steps in (present or dict.fromkeys(first.fields, range(len(labels)))).items():
        frames = [partial(frame, index, name) for index in steps]
        arrays[name] = stacked(frames, frames[0]().shape, [labels[index] for index in steps])
        own = None if times is None else times[list(steps)]
        about[name] = replace(first.about.get(name, About()), axis=0, times=own, mesh=mesh)
    return Contents(arrays, about)


def _differ(first: np.ndarray | None, other: np.ndarray | None) -> bool:
    if first is None or other is None or first.shape != other.shape or first.size == 0:
        return False
    return bool(np.abs(other - first).max() > 1e-6 * np.ptp(first, axis=0).max())


def stacked(
    frames: Sequence[Callable[[], np.ndarray]], shape: tuple[int, ...], names: Sequence[str]
) -> StoredArray:
    """One array (times, *shape) from one reader for each time. `names` are for messages."""

    def read(slab: Slab) -> np.ndarray:
        parts = []
        for index in range(len(frames))[slab[0]]:
            frame = frames[index]()
            if frame.shape != shape:
                raise InputError(
                    f"{names[index]} holds a field of shape {frame.shape}, but the first has "
                    f"{shape}. All snapshots must be on one mesh."
                )
            within: Any = (*slab[1:], ...)
            parts.append(real_array(frame[within], names[index]).copy())
        return np.array(parts)

    return StoredArray((len(frames), *shape), read, by_step=True)


def in_memory(arrays: Sequence[StoredArray]) -> list[np.ndarray]:
    """Read each step once, and all its fields together."""
    held, count = (
        [np.empty(array.shape) for array in arrays],
        max((x.shape[0] for x in arrays), default=0),
    )
    with progress_bar("Reading", count) as advance:
        for index in range(count):
            for values, array in zip(held, arrays, strict=True):
                values[index] = _step(array, index)[0]
            advance(1)
    return held


def spooled(array: StoredArray) -> StoredArray:
    """For steps that do not fit in memory. The POD reads a few unknowns at all times, which would
    parse every file again for each block. So the first such read copies them to a temporary file.
    """

    @cache
    def spool() -> IO[bytes]:
        folder = Path(tempfile.gettempdir())
        check_free_space(8 * math.prod(array.shape), folder / "a copy of the series (see TMPDIR)")
        file = tempfile.TemporaryFile()  # noqa: SIM115
        with writing(folder), progress_bar("Reading", array.shape[0]) as advance:
            for index in range(array.shape[0]):
                file.write(_step(array, index).astype(float).tobytes())
                advance(1)
            file.flush()
        return file

    def read(slab: Slab) -> np.ndarray:
        if len(range(array.shape[0])[slab[0]]) == 1 and not spool.cache_info().currsize:
            return array.read(slab)
        # Mapped afresh for each step, so that pages already read do not stay in the process.
        size, shape = 8 * math.prod(array.shape[1:]), array.shape[1:]
        steps = (
            np.memmap(spool(), float, "r", i * size, shape) for i in range(array.shape[0])[slab[0]]
        )
        return np.array([np.array(step[slab[1:]]) for step in steps])

    return StoredArray(array.shape, read)


def _step(array: StoredArray, index: int) -> np.ndarray:
    return array.read((slice(index, index + 1), *[slice(None)] * (len(array.shape) - 1)))
