"""Variables with named dimensions, as NetCDF and xarray have them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.labels import Coordinate, Field, Labels, mapping_names
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.formats.arrays.packing import text
from ddvms_jax.formats.contents import TIME_NAME, About, Contents

_LATITUDE, _LONGITUDE = (
    re.compile(r"(nav_)?lat(itude)?", re.I),
    re.compile(r"(nav_)?lon(gitude)?", re.I),
)


@dataclass(frozen=True, eq=False)
class Gridded:
    array: StoredArray
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]

    def says(self, name: str) -> str:
        return text(self.attributes.get(name, ""))


def contents_of(
    variables: Mapping[str, Gridded],
    epoch: Epoch | None = None,
    texts: Mapping[str, Coordinate] | None = None,
) -> Contents:
    """`epoch` is that of the times, if their attributes do not give it.

    `texts` are the variables that hold words.
    """
    variables, clocks = _with_an_axis_of_time(variables), {}
    for name, variable in variables.items():
        axis = (
            variable.dimensions[0]
            if len(variable.dimensions) == 1 and _is_time(name, variable)
            else None
        )
        # A dimension's own coordinate comes before any other clock along it.
        if axis is not None and (_short(name) == axis or axis not in clocks):
            clocks[axis] = name
    epochs = {axis: _epoch(variables[name]) for axis, name in clocks.items()}
    # Beside dates, a span of time is a forecast's lead, or the like.
    dated = [x for x in epochs.values() if x and x.has_origin]
    epoch = epoch or next(iter(dated or filter(None, epochs.values())), None)
    comparable = all(x.decoded for x in dated)
    times = {axis: 1.0 * variables[name].array.load(name) for axis, name in clocks.items()}
    times = {
        axis: epoch.converted(x, epochs[axis]) if epoch and dated and comparable else x
        for axis, x in times.items()
    }
    helpers = {
        word
        for variable in variables.values()
        for key in ("bounds", "coordinates", "climatology")
        for word in variable.says(key).split()
    } | {name for variable in variables.values() for name in mapping_names(variable.attributes)}
    coordinates = {
        name: Coordinate(variable.dimensions, variable.array.load(name), dict(variable.attributes))
        for name, variable in variables.items()
        if (
            _is_coordinate(name, variable, helpers)
            if variable.dimensions
            else _short(name) in helpers
        )
        and not set(variable.dimensions) & set(clocks)
    } | dict(texts or {})
    about, parameters = {}, []
    for name, variable in variables.items():
        timed = [x for x in variable.dimensions if x in clocks or TIME_NAME.fullmatch(x)][:1]
        index, others = (
            variable.dimensions.index(timed[0]) if timed else None,
            [x for x in variable.dimensions if x not in timed],
        )
        aside = (
            _short(name) in helpers
            or name.endswith(("_bnds", "_bounds"))
            or name in clocks.values()
        )
        field = Field(tuple(others) if timed or len(others) > 1 else (), dict(variable.attributes))
        along = _coordinates_of(name, variable, others, coordinates)
        labels = Labels.of_field(name, field, along, (timed or ["time"])[0])
        parameters.append(labels.parameters)
        mesh = partial(_mesh, variables, others)
        about[name] = About(
            index, times.get(timed[0]) if timed else None, mesh=mesh, aside=aside, labels=labels
        )
    arrays = {name: variable.array for name, variable in variables.items()}
    return Contents(arrays, about, epoch=epoch, parameters=_keep_agreed(parameters))


def _coordinates_of(
    name: str, variable: Gridded, axes: list[str], coordinates: Mapping[str, Coordinate]
) -> dict[str, Coordinate]:
    """Those along its axes, and the scalars that it refers to. Its own group's come first."""
    referred = {*variable.says("coordinates").split(), *mapping_names(variable.attributes)}
    in_scope = {k: x for k, x in coordinates.items() if name.startswith(k.removesuffix(_short(k)))}
    return {
        _short(key): x
        for key, x in [*coordinates.items(), *in_scope.items()]
        if (set(x.dimensions) <= set(axes) if x.dimensions else _short(key) in referred)
    }


def _keep_agreed(found: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Groups of one file may be runs, each with its own value. Then the file has none."""
    merged = {name: value for parameters in found for name, value in parameters.items()}
    return {
        name: value
        for name, value in merged.items()
        if not TIME_NAME.fullmatch(name) and all(x.get(name, value) == value for x in found)
    }


def _with_an_axis_of_time(variables: Mapping[str, Gridded]) -> Mapping[str, Gridded]:
    """A file of one snapshot may have its time as a single number."""
    clocks = [name for name, variable in variables.items() if _is_time(name, variable)]
    if not clocks or any(variables[name].dimensions for name in clocks):
        return variables
    clock = min(
        clocks, key=lambda name: (_short(name) not in ("valid_time", "time"), name != "valid_time")
    )
    helpers = {
        word for variable in variables.values() for word in variable.says("coordinates").split()
    }

    def with_axis(variable: Gridded) -> Gridded:
        array = StoredArray(
            (1, *variable.array.shape), lambda slab: variable.array.read(slab[1:])[None]
        )
        return Gridded(array, (_short(clock), *variable.dimensions), variable.attributes)

    return {
        name: with_axis(variable)
        if name == clock or (variable.dimensions and not _is_coordinate(name, variable, helpers))
        else variable
        for name, variable in variables.items()
    }


def _is_coordinate(name: str, variable: Gridded, helpers: set[str]) -> bool:
    place = _LATITUDE.fullmatch(_short(name)) or _LONGITUDE.fullmatch(_short(name))
    bounds = name.endswith(("_bnds", "_bounds"))
    named = variable.dimensions == (_short(name),) or _short(name) in helpers or bool(place)
    return named and bool(variable.dimensions) and not bounds


def _epoch(clock: Gridded) -> Epoch | None:
    return Epoch.parse(clock.says("units"), clock.says("calendar"))


def _short(name: str) -> str:
    return name.rpartition("/")[2]


def _is_time(name: str, variable: Gridded) -> bool:
    marked = variable.says("axis") == "T" or variable.says("standard_name") == "time"
    return marked or " since " in variable.says("units") or bool(TIME_NAME.fullmatch(_short(name)))


def _mesh(variables: Mapping[str, Gridded], dimensions: list[str]) -> Mesh | None:
    """The grid of the last two dimensions, or of the only one."""
    last, by_axes = tuple(dimensions[-2:]), {}
    for name, variable in variables.items():
        if _LATITUDE.fullmatch(_short(name)) or variable.says("units").startswith(
            ("degrees_n", "degrees_N")
        ):
            by_axes["north", variable.dimensions] = variable
        elif _LONGITUDE.fullmatch(_short(name)) or variable.says("units").startswith(
            ("degrees_e", "degrees_E")
        ):
            by_axes["east", variable.dimensions] = variable
    east, north = (
        next(
            (
                x
                for (key, axes), x in by_axes.items()
                if key == side and axes and set(axes) <= set(last)
            ),
            None,
        )
        for side in ("east", "north")
    )
    if len(last) == 2 and east and north and {*east.dimensions, *north.dimensions} == set(last):
        x, y = np.broadcast_arrays(*(_along(variable, last) for variable in (east, north)))
        cells = Mesh.grid(np.arange(x.shape[0]), np.arange(x.shape[1])).cells
        x = np.unwrap(np.unwrap(x, period=360, axis=1), period=360, axis=0)
        return Mesh(np.column_stack([x.ravel(), y.ravel()]), cells, geographic=True)
    axis_variables = {
        _short(name): x for name, x in variables.items() if x.dimensions == (_short(name),)
    }
    if not 0 < len(dimensions) <= 2 or not set(dimensions) <= axis_variables.keys():
        return None
    grid = Mesh.grid(*(axis_variables[name].array.load(name).astype(float) for name in dimensions))
    return Mesh(grid.points[:, ::-1] if dimensions[-1].lower() == "x" else grid.points, grid.cells)


def _along(variable: Gridded, dimensions: tuple[str, ...]) -> np.ndarray:
    values = variable.array.load("A coordinate").astype(float)
    if values.ndim == 2:
        return values if variable.dimensions == dimensions else values.T
    return values[:, None] if variable.dimensions[0] == dimensions[0] else values[None]
