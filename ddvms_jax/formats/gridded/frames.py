"""xarray objects and pandas frames, given directly."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.checks import number_array
from ddvms_jax.data.dates import Epoch, is_dates
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align import tables
from ddvms_jax.formats.contents import TIME_NAME, Contents
from ddvms_jax.formats.gridded.variables import Gridded, contents_of


def is_frame(source: Any) -> bool:
    names = {kind.__name__ for kind in type(source).__mro__}
    return bool(names & {"Dataset", "DataArray", "DataFrame", "Series"}) and hasattr(
        source, "to_dict"
    )


def read(source: Any) -> Contents:
    if not hasattr(source, "iloc"):
        return _xarray(source)
    return _pandas(source if source.ndim == 2 else source.to_frame())


def _xarray(source: Any) -> Contents:
    data = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "u")
    variables, epoch = {}, None
    # The axis of time comes first, so that its dates give the epoch.
    for name, own in sorted(data.variables.items(), key=lambda item: item[0] not in data.dims):
        attributes, dimensions = dict(own.attrs), tuple(map(str, own.dims))
        if own.dtype.kind in "fiuc":
            array = StoredArray(own.shape, partial(_values, own))
        elif own.ndim < 2 and own.size and is_dates(own.values) and (own.ndim or epoch is None):
            dates = data.indexes[name] if name in data.dims else np.atleast_1d(own.values)
            stored = Epoch.parse(own.encoding.get("units", "seconds").split()[0])
            epoch = epoch or Epoch.starting(dates, stored.unit if stored else "seconds")
            if not epoch.has_dates and dates.dtype.kind != "m":
                continue
            array, attributes = StoredArray.of(epoch.times(dates).reshape(own.shape)), {"axis": "T"}
        else:
            continue
        attributes["coordinates"] = " ".join(map(str, data.coords))
        variables[str(name)] = Gridded(array, dimensions, attributes)
    contents = contents_of(variables, epoch)
    about = {k: replace(x, aside=x.aside or k in data.coords) for k, x in contents.about.items()}
    origins = [own.encoding.get("source") for own in (data, *data.variables.values())]
    return replace(
        contents, about=about, files=tuple(map(Path, filter(None, origins))), kind="xarray"
    )


def _values(variable: Any, slab: Slab) -> np.ndarray:
    return np.asarray(variable[slab].values)


def _pandas(frame: Any) -> Contents:
    """The index is the times, unless it only counts the rows, or a column is named as them."""
    columns = [(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    index, named = frame.index, tables.time_column([name for name, _ in columns]) is not None
    counts = index.dtype.kind in "iu" and not TIME_NAME.fullmatch(str(index.name))
    if not named and not counts and (index.dtype.kind in "fiu" or is_dates(index)):
        name = str(index.name) if TIME_NAME.fullmatch(str(index.name)) else "time"
        columns.insert(0, (name, index))
        named = True
    kept, epoch = [], None
    for name, values in columns:
        if is_dates(values) and epoch is None and (not named or TIME_NAME.fullmatch(name)):
            epoch = Epoch.starting(values, "seconds")
            kept.append((name if named else "time", epoch.times(values)))
        elif (numbers := _numbers(values)) is not None:
            kept.append((name, numbers))
        else:
            say(f"The column {name!r} does not hold numbers, and was left out.")
    table = np.column_stack([values for _, values in kept] or [np.empty((len(frame), 0))])
    headings = tuple(name for name, _ in kept)
    return Contents(
        {"frame": StoredArray.of(table)}, table=True, headings=headings, epoch=epoch, kind="pandas"
    )


def _numbers(column: Any) -> np.ndarray | None:
    with suppress(InputError):
        return None if column.dtype.kind in "Mm" else number_array(column, "a column")
    return None
