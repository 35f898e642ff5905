"""xarray objects, and frames of pandas or polars, given directly."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.dates import Epoch, is_dates
from ddvms_jax.data.foreign import to_pandas
from ddvms_jax.data.labels import Coordinate, attributes_of
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.formats.contents import TIME_NAME, Contents, ReadOptions
from ddvms_jax.formats.gridded import tabular
from ddvms_jax.formats.gridded.variables import Gridded, contents_of
from ddvms_jax.storage.ownership import copy_array


def is_frame(source: Any) -> bool:
    names = {kind.__name__ for kind in type(source).__mro__}
    kinds = {"Dataset", "DataArray", "DataFrame", "Series", "Table"}
    return bool(names & kinds) and (hasattr(source, "to_dict") or hasattr(source, "to_pandas"))


def read(source: Any, options: ReadOptions) -> Contents:
    if not hasattr(source := to_pandas(source), "iloc"):
        return _xarray(source)
    return tabular.read(source if source.ndim == 2 else source.to_frame(), options)


def _xarray(source: Any) -> Contents:
    data = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "u")
    variables, texts, epoch = {}, {}, None
    timed = any(TIME_NAME.fullmatch(str(axis)) for axis in data.dims)
    # The axis of time comes first, so that its dates give the epoch.
    for name, variable in sorted(data.variables.items(), key=lambda item: item[0] not in data.dims):
        attributes, dimensions = attributes_of(variable), tuple(map(str, variable.dims))
        if variable.dtype.kind in "fiuc" and variable._in_memory:
            # The caller may fill it again. What xarray reads from a file stays there.
            array = StoredArray.of(copy_array(variable.values, variable.dtype))
        elif variable.dtype.kind in "fiuc":
            array = StoredArray(variable.shape, partial(_values, variable))
        elif variable.ndim < 2 and variable.size and is_dates(variable.values):
            # Beside an axis of time, a single date says when the run was made, or the like.
            if not variable.ndim and (epoch or timed):
                continue
            dates = data.indexes[name] if name in data.dims else np.atleast_1d(variable.values)
            stored = Epoch.parse(variable.encoding.get("units", "seconds").split()[0])
            epoch = epoch or Epoch.starting(dates, stored.unit if stored else "seconds")
            if not epoch.has_dates and dates.dtype.kind != "m":
                continue
            array, attributes = (
                StoredArray.of(epoch.times(dates).reshape(variable.shape)),
                {"axis": "T"},
            )
        else:
            if variable.ndim < 2:
                texts[str(name)] = Coordinate(dimensions, variable.values, attributes)
            continue
        attributes["coordinates"] = " ".join(map(str, data.coords))
        variables[str(name)] = Gridded(array, dimensions, attributes)
    contents = contents_of(variables, epoch, texts)
    about = {k: replace(x, aside=x.aside or k in data.coords) for k, x in contents.about.items()}
    origins = [variable.encoding.get("source") for variable in (data, *data.variables.values())]
    return replace(
        contents, about=about, files=tuple(map(Path, filter(None, origins))), kind="xarray"
    )


def _values(variable: Any, slab: Slab) -> np.ndarray:
    return np.asarray(variable[slab].values)
