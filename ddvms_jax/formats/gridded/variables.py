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
    for name, own in variables.items():
        axis = own.dimensions[0] if len(own.dimensions) == 1 and _is_time(name, own) else None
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
        for own in variables.values()
        for key in ("bounds", "coordinates", "climatology")
        for word in own.says(key).split()
    } | {name for own in variables.values() for name in mapping_names(own.attributes)}
    coordinates = {
        name: Coordinate(own.dimensions, own.array.load(name), dict(own.attributes))
        for name, own in variables.items()
        if (_is_coordinate(name, own, helpers) if own.dimensions else _short(name) in helpers)
        and not set(own.dimensions) & set(clocks)
    } | dict(texts or {})
    about, parameters = {}, []
    for name, own in variables.items():
        timed = [x for x in own.dimensions if x in clocks or TIME_NAME.fullmatch(x)][:1]
        index, others = (
            own.dimensions.index(timed[0]) if timed else None,
            [x for x in own.dimensions if x not in timed],
        )
        aside = (
            _short(name) in helpers
            or name.endswith(("_bnds", "_bounds"))
            or name in clocks.values()
        )
        field = Field(tuple(others) if timed or len(others) > 1 else (), dict(own.attributes))
        along = _coordinates_of(name, own, others, coordinates)
        labels = Labels.of_field(name, field, along, (timed or ["time"])[0])
        parameters.append(labels.parameters)
        mesh = partial(_mesh, variables, others)
        about[name] = About(
            index, times.get(timed[0]) if timed else None, mesh=mesh, aside=aside, labels=labels
        )
    arrays = {name: own.array for name, own in variables.items()}
    return Contents(arrays, about, epoch=epoch, parameters=_agreed(parameters))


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


def _agreed(found: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Groups of one file may be runs, each with its own value. Then the file has none."""
    merged = {name: value for parameters in found for name, value in parameters.items()}
    return {
        name: value
        for name, value in merged.items()
        if not TIME_NAME.fullmatch(name) and all(x.get(name, value) == value for x in found)
    }


def _with_an_axis_of_time(variables: Mapping[str, Gridded]) -> Mapping[str, Gridded]:
    """A file of one snapshot may have its time as a single number."""
    clocks = [name for name, own in variables.items() if _is_time(name, own)]
    if not clocks or any(variables[name].dimensions for name in clocks):
        return variables
    clock = min(
        clocks, key=lambda name: (_short(name) not in ("valid_time", "time"), name != "valid_time")
    )
    helpers = {word for own in variables.values() for word in own.says("coordinates").split()}

    def with_axis(own: Gridded) -> Gridded:
        array = StoredArray((1, *own.array.shape), lambda slab: own.array.read(slab[1:])[None])
        return Gridded(array, (_short(clock), *own.dimensions), own.attributes)

    return {
        name: with_axis(own)
        if name == clock or (own.dimensions and not _is_coordinate(name, own, helpers))
        else own
        for name, own in variables.items()
    }


def _is_coordinate(name: str, own: Gridded, helpers: set[str]) -> bool:
    place = _LATITUDE.fullmatch(_short(name)) or _LONGITUDE.fullmatch(_short(name))
    bounds = name.endswith(("_bnds", "_bounds"))
    named = own.dimensions == (_short(name),) or _short(name) in helpers or bool(place)
    return named and bool(own.dimensions) and not bounds


def _epoch(clock: Gridded) -> Epoch | None:
    return Epoch.parse(clock.says("units"), clock.says("calendar"))


def _short(name: str) -> str:
    return name.rpartition("/")[2]


def _is_time(name: str, own: Gridded) -> bool:
    marked = own.says("axis") == "T" or own.says("standard_name") == "time"
    return marked or " since " in own.says("units") or bool(TIME_NAME.fullmatch(_short(name)))


def _mesh(variables: Mapping[str, Gridded], dimensions: list[str]) -> Mesh | None:
    """The grid of the last two dimensions, or of the only one."""
    last, by_axes = tuple(dimensions[-2:]), {}
    for name, own in variables.items():
        if _LATITUDE.fullmatch(_short(name)) or own.says("units").startswith(
            ("degrees_n", "degrees_N")
        ):
            by_axes["north", own.dimensions] = own
        elif _LONGITUDE.fullmatch(_short(name)) or own.says("units").startswith(
            ("degrees_e", "degrees_E")
        ):
            by_axes["east", own.dimensions] = own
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
        x, y = np.broadcast_arrays(*(_along(own, last) for own in (east, north)))
        cells = Mesh.grid(np.arange(x.shape[0]), np.arange(x.shape[1])).cells
        x = np.unwrap(np.unwrap(x, period=360, axis=1), period=360, axis=0)
        return Mesh(np.column_stack([x.ravel(), y.ravel()]), cells, geographic=True)
    own_axes = {_short(name): x for name, x in variables.items() if x.dimensions == (_short(name),)}
    if not 0 < len(dimensions) <= 2 or not set(dimensions) <= own_axes.keys():
        return None
    grid = Mesh.grid(*(own_axes[name].array.load(name).astype(float) for name in dimensions))
    return Mesh(grid.points[:, ::-1] if dimensions[-1].lower() == "x" else grid.points, grid.cells)


def _along(own: Gridded, dimensions: tuple[str, ...]) -> np.ndarray:
    values = own.array.load("A coordinate").astype(float)
    if values.ndim == 2:
        return values if own.dimensions == dimensions else values.T
    return values[:, None] if own.dimensions[0] == dimensions[0] else values[None]
