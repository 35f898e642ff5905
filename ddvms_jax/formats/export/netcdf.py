"""NetCDF, with the axes, the coordinates and the dates of the data's source."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.labels import Coordinate, Field, mapping_names
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import spans
from ddvms_jax.data.variables import Variable, Variables
from ddvms_jax.formats.export.fields import name_of, real_parts
from ddvms_jax.progress import counted
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

_GEOGRAPHIC = (("lon", "degrees_east"), ("lat", "degrees_north"))


def write(series: Snapshots, path: Path, name: str | None, timed: bool = True) -> None:
    """A single snapshot that is not `timed` gets no axis of time."""
    # xarray would need all the states in memory at once.
    import netCDF4

    clock, epoch = series.labels.clock, series.epoch
    with files.atomic(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        about = {"axis": "T"} | ({"units": str(epoch)} if epoch else {})
        # CF demands that time is counted from a date.
        if epoch and epoch.has_origin:
            file.Conventions = "CF-1.8"
            about |= {"calendar": epoch.calendar, "standard_name": "time"}
        if timed:
            _create(file, clock, (clock,), series.times.shape, about)[:] = series.times
        scalars, fields = _scalars(series), []
        for key, snapshots in {name_of(series, name): series, **series.output_series}.items():
            targets = list(_variables(file, snapshots, key, (clock,) * timed))
            fields += [target for target, *_ in targets]
            for rows in counted(
                "Writing", list(spans(0, len(snapshots), snapshots.states.shape[1]))
            ):
                block = snapshots.states[rows]
                for target, variable, part in targets:
                    shape = (-1, *target.shape[1:]) if timed else target.shape
                    target[rows if timed else ...] = part(variable.of(block)).reshape(shape)
        # Last, so that it is a scalar that yields if its name is taken.
        names = [_write_coordinate(file, key, x, shared=False) for key, x in scalars.items()]
        for target in fields:
            if listed := [*getattr(target, "coordinates", "").split(), *names]:
                target.coordinates = " ".join(listed)


def _scalars(series: Snapshots) -> dict[str, Coordinate]:
    """The source's scalar coordinates, and the run's named parameters."""
    labels = series.labels
    scalars = {k: x for k, x in (labels.coordinates | labels.texts).items() if not x.dimensions}
    for index, name in enumerate(series.parameter_names):
        about = scalars[name].attributes if name in scalars else {}
        scalars[name] = Coordinate((), np.asarray(series.parameters)[index, ...], about)
    return scalars


def _variables(
    file: Any, series: Snapshots, name: str, clock: tuple[str, ...]
) -> Iterator[tuple[Any, Variable, Any]]:
    layout, labels = series.layout, series.layout.labels
    parts = Variables.blocks(dict.fromkeys(layout.columns, ())).members or layout.parts
    for variable in parts:
        key = variable.name if layout.columns or len(parts) > 1 else name
        field, shape = labels.of(variable.name), variable.shape
        coordinates = labels.coordinates | labels.texts
        if len(field.dimensions) != len(shape):
            dimensions, coordinates = _axes_of(layout.mesh, shape)
            field = Field(dimensions, field.attributes)
        along = {
            key: x
            for key, x in coordinates.items()
            if x.dimensions and set(x.dimensions) <= set(field.dimensions)
        }
        written = {key: _write_coordinate(file, key, x) for key, x in along.items()}
        further = " ".join(written[key] for key, x in along.items() if x.dimensions != (key,))
        about = field.attributes | ({"coordinates": further} if further else {})
        # A field that was taken out of its dataset may refer to a mapping that stayed behind.
        if not set(mapping_names(about)) <= set(labels.mappings):
            del about["grid_mapping"]
        for mapping in mapping_names(about):
            _write_coordinate(file, mapping, Coordinate((), np.zeros(()), labels.mappings[mapping]))
        for label, part in real_parts(series, key).items():
            axes, lengths = clock + field.dimensions, (len(series),) * len(clock) + shape
            yield _create(file, label, axes, lengths, about, np.nan), variable, part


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


def _write_coordinate(file: Any, name: str, coordinate: Coordinate, shared: bool = True) -> str:
    """Gives its name in the file. One that fields share is written once."""
    axes, values = coordinate.dimensions, coordinate.values
    # The attribute that lists a field's coordinates parts them by blanks.
    name = _legal(name if axes == (name,) else "_".join(name.split()))
    if shared and name in file.variables:
        return name
    kind = str if values.dtype.kind == "U" else "f8"
    variable = _create(file, name, axes, values.shape, coordinate.attributes, kind=kind)
    variable[...] = values
    return variable.name


def _legal(name: str) -> str:
    return re.sub(r"^(?=\W)", "_", re.sub(r"[/\x00-\x1f]", "_", name)).rstrip() or "_"


def _create(
    file: Any,
    name: str,
    axes: tuple[str, ...],
    shape: tuple[int, ...],
    about: dict[str, Any],
    fill: Any = False,
    kind: Any = "f8",
) -> Any:
    for axis, length in zip(axes, shape, strict=True):
        if axis not in file.dimensions:
            file.createDimension(axis, length)
    legal = _legal(name)
    while legal in file.variables or (not axes and legal in file.dimensions):
        legal += "_"
    variable = file.createVariable(legal, kind, axes, fill_value=fill)
    variable.setncatts(about)
    return variable
