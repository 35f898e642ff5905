"""NetCDF, with the axes, the coordinates and the dates of the data's source."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.labels import Coordinate, Field
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import spans
from ddvms_jax.data.variables import Variable, Variables
from ddvms_jax.formats.export.fields import name_of, real_parts
from ddvms_jax.progress import counted
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

_GEOGRAPHIC = (("lon", "degrees_east"), ("lat", "degrees_north"))


def write(series: Snapshots, path: Path, name: str | None) -> None:
    # xarray would need all the states in memory at once.
    import netCDF4

    clock, epoch = series.labels.clock, series.epoch
    with files.atomic(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        file.Conventions = "CF-1.8"
        about = {"axis": "T"} | ({"units": str(epoch)} if epoch else {})
        about |= (
            {"calendar": epoch.calendar, "standard_name": "time"}
            if epoch and epoch.has_dates
            else {}
        )
        _create(file, clock, (clock,), series.times.shape, about)[:] = series.times
        for key, own in {name_of(series, name): series, **series.output_series}.items():
            targets = list(_variables(file, own, key, clock))
            for rows in counted("Writing", list(spans(0, len(own), own.states.shape[1]))):
                block = own.states[rows]
                for target, variable, part in targets:
                    target[rows] = part(variable.of(block)).reshape(-1, *target.shape[1:])


def _variables(
    file: Any, series: Snapshots, name: str, clock: str
) -> Iterator[tuple[Any, Variable, Any]]:
    layout = series.layout
    parts = Variables.blocks(dict.fromkeys(layout.columns, ())).members or layout.parts
    for variable in parts:
        key = variable.name if layout.columns or len(parts) > 1 else name
        field, coordinates, shape = (
            layout.labels.of(variable.name),
            layout.labels.coordinates,
            variable.shape,
        )
        if len(field.dimensions) != len(shape):
            dimensions, coordinates = _axes_of(layout.mesh, shape)
            field = Field(dimensions, field.attributes)
        along = {k: x for k, x in coordinates.items() if set(x.dimensions) <= set(field.dimensions)}
        for axis, own in along.items():
            if axis not in file.variables:
                _create(file, axis, own.dimensions, own.values.shape, own.attributes)[:] = (
                    own.values
                )
        further = " ".join(axis for axis, own in along.items() if own.dimensions != (axis,))
        about = field.attributes | ({"coordinates": further} if further else {})
        for label, part in real_parts(series, key).items():
            axes = (clock, *field.dimensions)
            yield _create(file, label, axes, (len(series), *shape), about, np.nan), variable, part


def _axes_of(
    mesh: Mesh | None, shape: tuple[int, ...]
) -> tuple[tuple[str, ...], dict[str, Coordinate]]:
    """For a field whose axes have no names. Those that its mesh's points span get coordinates."""
    names = [f"axis_{index}_of_{length}" for index, length in enumerate(shape)]
    coordinates: dict[str, tuple[list[int], np.ndarray, dict[str, str]]] = {}
    if mesh is not None and len(mesh.points) in (sizes := np.cumprod(shape).tolist()):
        count = sizes.index(len(mesh.points)) + 1
        described = _GEOGRAPHIC if mesh.geographic else (("x", ""), ("y", ""), ("z", ""))
        for (name, units), values in zip(described, mesh.points.T, strict=False):
            values = values.reshape(shape[:count])
            varying = [axis for axis in range(count) if np.ptp(values, axis=axis).any()]
            line = values[tuple(slice(None) if axis in varying else 0 for axis in range(count))]
            steps = np.diff(line) if len(varying) == 1 else np.zeros(1)
            if (
                varying
                and names[varying[0]].startswith("axis")
                and (np.all(steps > 0) or np.all(steps < 0))
            ):
                names[varying[0]] = name
            coordinates |= (
                {name: (varying, line, {"units": units} if units else {})} if varying else {}
            )
    found = {
        k: Coordinate(tuple(names[axis] for axis in axes), line, about)
        for k, (axes, line, about) in coordinates.items()
    }
    return tuple(names), found


def _create(
    file: Any,
    name: str,
    axes: tuple[str, ...],
    shape: tuple[int, ...],
    about: dict[str, Any],
    fill: Any = False,
) -> Any:
    for axis, length in zip(axes, shape, strict=True):
        if axis not in file.dimensions:
            file.createDimension(axis, length)
    legal = re.sub(r"^(?=\W)", "_", re.sub(r"[/\x00-\x1f]", "_", name)).rstrip() or "_"
    while legal in file.variables:
        legal += "_"
    variable = file.createVariable(legal, "f8", axes, fill_value=fill)
    variable.setncatts(about)
    return variable
