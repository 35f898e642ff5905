"""Runs along one axis of an array, or one after another along its times."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import say
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.clock import run_starts
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import RUN_NAME, TIME_NAME, About, Contents
from ddvms_jax.formats.study.run import LazyRun, load_named_parameters, parameter_names, row_of


@dataclass(frozen=True, eq=False)
class _StackedRuns:
    """The states have this `shape`. `dimension` names their axis of runs, if the format does.

    The `clocks` and each of the `parameters` have a row for each run.
    """

    shape: tuple[int, ...]
    run_axis: int
    time_axis: int
    dimension: str | None
    clocks: Float[np.ndarray, "runs times"] | None
    parameters: dict[str, np.ndarray]

    def open(self, contents: Contents, choices: Choices, index: int) -> tuple[Contents, Choices]:
        arrays, about, times, rows = dict(contents.arrays), dict(contents.about), None, None
        if self.clocks is not None:
            # The times of a shorter run are padded with NaN.
            rows = np.flatnonzero(np.isfinite(self.clocks[index]))
            times = self.clocks[index, rows]
        for name, array in contents.arrays.items():
            run_axis, time_axis = self._find_axes(contents, name)
            if run_axis is None:
                continue
            arrays[name] = _take(array, run_axis, index)
            about[name] = _without(contents.of(name), name, self.dimension)
            if time_axis is not None:
                part = resolve.with_time_first(arrays[name], time_axis - (time_axis > run_axis))
                arrays[name] = part if rows is None else part.taking(rows)
                aside = about[name].aside or _is_clock(name, choices)
                about[name] = replace(about[name], axis=0, aside=aside)
        parameters = contents.parameters | row_of(self.parameters, index)
        return (
            replace(contents, arrays=arrays, about=about, table=False, parameters=parameters),
            replace(choices, time_axis=None, times=choices.times if times is None else times),
        )

    def _find_axes(self, contents: Contents, name: str) -> tuple[int | None, int | None]:
        """Those of the runs and of time, in any array of the file."""
        shape, length = contents.arrays[name].shape, self.shape[self.time_axis]
        time_axis = self.time_axis if shape == self.shape else contents.of(name).axis
        if time_axis is None and length in shape[1:]:
            time_axis = shape.index(length, 1)
        if self.dimension is not None and (names := _axis_names(contents, name)):
            return names.index(self.dimension) if self.dimension in names else None, time_axis
        if shape == self.shape:
            return self.run_axis, time_axis
        is_batch = shape[:1] == (self.shape[self.run_axis],) and bool(time_axis)
        return 0 if is_batch else None, time_axis


def split_batch(contents: Contents, choices: Choices, source: str, wanted: bool) -> list[LazyRun]:
    """Unless runs are `wanted`, only a row of times for each tells them from a field's axis."""
    if (main := _main_array(contents, choices, source)) is None:
        return []
    shape, about = contents.arrays[main].shape, contents.of(main)
    clocks = _times_of_each(contents, choices, main)
    if not wanted and (clocks is None or len(shape) < 3):
        return []
    times = resolve.stamps_of(contents, main, choices, source) if clocks is None else clocks[0]
    if clocks is None and times is not None and (count := len(run_starts(times))) > 1:
        return [LazyRun(str(k), partial(_open_stretch, contents, choices, k)) for k in range(count)]
    axes, named = _axis_names(contents, main), parameter_names(choices.parameters)
    of_runs = [k for k, name in enumerate(axes) if RUN_NAME.fullmatch(name) or name in named]
    if len(shape) < 3 and clocks is None and not of_runs:
        return []
    length, tables = None if times is None else len(times), load_named_parameters(contents, choices)
    # A parameter has a row for each run, so its length shows their axis.
    counts = {len(x) for x in tables.values() if x.ndim} - {length}
    run_axis = next(iter(of_runs or [k for k, x in enumerate(shape) if x in counts]), 0)
    time_axis = resolve.find_time_axis(
        shape,
        main,
        length,
        choices.time_axis if about.axis is None else about.axis,
        skip=run_axis if length in (None, *shape[1:]) else None,
    )
    is_position = not of_runs and leading_positions(axes[run_axis : run_axis + 1])
    if run_axis == time_axis or (is_position and choices.run is None):
        return []
    count, dimension = shape[run_axis], axes[run_axis] if axes else None
    parameters = _coordinates_along(about, dimension) if choices.run is None else {}
    parameters |= {
        name: values
        for name, values in tables.items()
        if values.shape[:1] == (count,) and (name == dimension or name not in axes)
    }
    batch = _StackedRuns(shape, run_axis, time_axis, dimension, clocks, parameters)
    words = about.labels.texts.get(dimension or "") if about.labels else None
    labels = range(count) if words is None else words.values
    runs = [
        LazyRun(str(x), partial(batch.open, contents, choices, k)) for k, x in enumerate(labels)
    ]
    if len(of_runs) > 1:  # a grid of runs, over several parameters
        grid = [x for run in runs for x in split_batch(*run.open(), source, wanted)]
        return [LazyRun(str(k), run.open) for k, run in enumerate(grid)] or runs
    for name in (x for x in axes[run_axis + 1 : time_axis] if not leading_positions([x])):
        say(
            f"The axis {name!r} of {source} was kept within each run. If it tells runs apart too, "
            f"give parameters={[dimension, name]}."
        )
    return runs


def _open_stretch(contents: Contents, choices: Choices, index: int) -> tuple[Contents, Choices]:
    return contents, replace(choices, stretch=index)


def _main_array(contents: Contents, choices: Choices, source: str) -> str | None:
    """The first of the states, or else the largest array."""
    if choices.states and not contents.table:
        first = choices.states if isinstance(choices.states, str) else choices.states[0]
        return resolve.find(contents, first, source)
    shapes = {k: x.shape for k, x in contents.arrays.items() if not contents.of(k).aside}
    return max(
        shapes, key=lambda k: (math.prod(shapes[k]), not _is_clock(k, choices)), default=None
    )


def _is_clock(name: str, choices: Choices) -> bool:
    if isinstance(choices.times, str):
        return f"/{name}".endswith(f"/{choices.times.strip('/')}")
    return bool(TIME_NAME.fullmatch(name.rpartition("/")[2]))


def _times_of_each(contents: Contents, choices: Choices, main: str) -> np.ndarray | None:
    """As (runs, times), if the file or the caller has them so."""
    shape, given = contents.arrays[main].shape, choices.times
    if choices.dt is not None or (given is None and contents.of(main).times is not None):
        return None
    if given is None or isinstance(given, str):
        clocks = [x for name, x in contents.arrays.items() if _is_clock(name, choices)]
    else:
        clocks = [StoredArray.of(np.asarray(given))] if np.ndim(given) == 2 else []
    if len(clocks) != 1 or len(found := clocks[0].shape) != 2 or min(found) < 2:
        return None
    return (
        1.0 * clocks[0].load("The times")
        if found[0] == shape[0] and found[1] in shape[1:]
        else None
    )


def _axis_names(contents: Contents, name: str) -> list[str]:
    """One for each axis, or none."""
    about = contents.of(name)
    names = list(about.labels.of(name).dimensions) if about.labels else []
    if about.axis is not None:
        names.insert(about.axis, "time")
    return names if len(names) == len(contents.arrays[name].shape) else []


def _coordinates_along(about: About, dimension: str | None) -> dict[str, np.ndarray]:
    """Those of the runs' axis that can be parameters."""
    return {
        name: x.values
        for name, x in (about.labels.coordinates if about.labels else {}).items()
        if x.dimensions == (dimension,)
        and x.values.dtype.kind in "fiu"
        and not (RUN_NAME.fullmatch(name) or leading_positions([name]))
    }


def _take(array: StoredArray, axis: int, index: int) -> StoredArray:
    def read(slab: Slab) -> np.ndarray:
        return array.read((*slab[:axis], slice(index, index + 1), *slab[axis:])).squeeze(axis)

    return replace(array, shape=array.shape[:axis] + array.shape[axis + 1 :], read=read)


def _without(about: About, name: str, dimension: str | None) -> About:
    if about.labels is None or dimension not in (field := about.labels.of(name)).dimensions:
        return about
    axes = tuple(x for x in field.dimensions if x != dimension)
    along = {k: x for k, x in about.labels.coordinates.items() if dimension not in x.dimensions}
    texts = {k: x for k, x in about.labels.texts.items() if dimension not in x.dimensions}
    fields = {name: replace(field, dimensions=axes)}
    labels = replace(about.labels, fields=fields, coordinates=along, texts=texts)
    if dimension not in field.dimensions[-2:]:
        return replace(about, labels=labels)
    # The mesh was that of the last two axes.
    line = along.get(axes[0]) if len(axes) == 1 else None
    is_line = line is not None and line.values.dtype.kind in "fiu"
    return replace(
        about,
        labels=labels,
        mesh=lambda: Mesh.grid(1.0 * line.values) if line and is_line else None,
    )
