"""Data that comes one time step at once, as arrays with time first."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from ddvms_jax.data.cells import cell_centres
from ddvms_jax.data.checks import number_array
from ddvms_jax.data.matching import ElsewhereError, Order, point_order
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.contents import About, Contents
from ddvms_jax.progress import progress_bar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Step:
    """Its `points` and `topology` are compared with the first step's, to match them to those.

    Fields lie on the points, unless they are among those `on_cells`.
    """

    fields: Mapping[str, np.ndarray]
    mesh: Callable[[], Mesh | None] = lambda: None
    points: np.ndarray | None = None
    time: float | None = None
    about: Mapping[str, About] = field(default_factory=dict)
    on_cells: frozenset[str] = frozenset()
    topology: Callable[[], np.ndarray | None] = lambda: None


@dataclass(frozen=True, eq=False)
class LazyFields(Mapping[str, np.ndarray]):
    """Each is read only when it is asked for."""

    names: Collection[str]
    read: Callable[[str], np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.read(name)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def name_apart(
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


def cell_names(on_points: Collection[str], on_cells: Collection[str]) -> frozenset[str]:
    """Among those that `name_apart` gives."""
    return frozenset(f"cells/{name}" if name in on_points else name for name in on_cells)


def placed(
    on_points: Mapping[str, np.ndarray], on_cells: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, About]]:
    """The same for arrays, where a scalar has no axis of components."""
    fields, about = name_apart(on_points, on_cells)
    return {k: v[:, 0] if v.shape[1:] == (1,) else v for k, v in fields.items()}, about


def stepwise(
    load: Callable[[int], Step],
    labels: Sequence[str],
    times: np.ndarray | None = None,
    present: Mapping[str, Sequence[int]] | None = None,
) -> Contents:
    """`present` lists the steps that hold each field, if some do not hold all."""

    # The first step is asked for again and again, and any other by one field after another.
    later = lru_cache(maxsize=1)(load)

    def frame(index: int, name: str) -> np.ndarray:
        step = later(index) if index else first
        if name not in step.fields:
            raise InputError(
                f"{labels[index]} has no field {name!r}. It has: {', '.join(step.fields)}."
            )
        return places.arranged(step, name, labels[index]) if index else step.fields[name]

    first = load(0)
    places = _Places(first)
    arrays, about, mesh = {}, {}, cache(first.mesh)
    for name, steps in (present or dict.fromkeys(first.fields, range(len(labels)))).items():
        frames = [partial(frame, index, name) for index in steps]
        arrays[name] = stacked(frames, frames[0]().shape, [labels[index] for index in steps])
        field_times = None if times is None else times[list(steps)]
        about[name] = replace(first.about.get(name, About()), axis=0, times=field_times, mesh=mesh)
    return Contents(arrays, about)


class _Places:
    """A restart on other processors lists the same points and cells in another order.

    A mesh that moves may come upon its own points, so once it has moved nothing is rearranged.
    """

    def __init__(self, first: Step) -> None:
        self._first, self._moved = first, False
        self._known: dict[bool, tuple[list[Any], Order, int]] = {}

    def arranged(self, step: Step, name: str, who: str) -> np.ndarray:
        values, on_cells = step.fields[name], name in step.on_cells
        marks = [step.points, step.topology() if on_cells else None]
        if on_cells not in self._known or not all(map(_equal, marks, self._known[on_cells][0])):
            self._known[on_cells] = marks, *self._order(step, on_cells, who)
        _, order, count = self._known[on_cells]
        if order is None or count not in (values.size, *values.shape[:1]):
            return values
        return (
            values[order] if len(values) == count else values.ravel()[order].reshape(values.shape)
        )

    def _order(self, step: Step, on_cells: bool, who: str) -> tuple[Order, int]:
        first, order, count = self._first, None, 0
        try:
            if not (self._moved or step.points is None or first.points is None):
                order, count = point_order(step.points, first.points, who), len(step.points)
            if not on_cells:
                return order, count
            same = order is None and _equal(step.topology(), first.topology())
            if (
                same
                or self._moved
                or (mesh := step.mesh()) is None
                or (wanted := first.mesh()) is None
            ):
                return None, 0
            return point_order(cell_centres(mesh), cell_centres(wanted), who), mesh.cell_count
        except ElsewhereError:
            self._moved = True
            say_moving(who)
            return None, 0


def _equal(first: np.ndarray | None, other: np.ndarray | None) -> bool:
    return first is other if first is None or other is None else np.array_equal(first, other)


def say_moving(where: str) -> None:
    say(
        f"The mesh moves: it differs in {where}. The states are the values at the moving points, "
        "and exports show them on the first mesh."
    )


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
            parts.append(number_array(frame[within], names[index]).copy())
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
            for which, array in enumerate(arrays):
                if (step := array.step(index)).dtype.kind == "c":
                    held[which] = held[which].astype(complex, copy=False)
                held[which][index] = step
            advance(1)
    return held
