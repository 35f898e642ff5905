"""xarray objects and pandas frames, given directly."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.formats import tables
from ddvms_jax.formats.contents import TIME_NAME, Contents, say
from ddvms_jax.formats.gridded import Gridded, contents_of

_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def is_frame(source: Any) -> bool:
    names = {kind.__name__ for kind in type(source).__mro__}
    return bool(names & {"Dataset", "DataArray", "DataFrame"}) and hasattr(source, "to_dict")


def read(source: Any) -> Contents:
    return _pandas(source) if hasattr(source, "iloc") else _xarray(source)


def _xarray(source: Any) -> Contents:
    data = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "u")
    variables = {}
    for name, own in data.variables.items():
        attributes, dimensions = dict(own.attrs), tuple(map(str, own.dims))
        if own.dtype.kind in "fiuc":
            array = StoredArray(own.shape, partial(_values, own))
        elif (
            own.ndim == 1
            and own.size
            and (own.dtype.kind in "Mm" or hasattr(own.values[0], "calendar"))
        ):
            unit = own.encoding.get("units", "seconds").split()[0].lower()
            array = StoredArray.of(_elapsed(own.values, unit if unit in _SECONDS else "seconds"))
            attributes = {"axis": "T"}
        else:
            continue
        variables[str(name)] = Gridded(array, dimensions, attributes)
    contents = contents_of(variables)
    about = {k: replace(x, aside=x.aside or k in data.coords) for k, x in contents.about.items()}
    origins = [own.encoding.get("source") for own in (data, *data.variables.values())]
    return replace(
        contents, about=about, files=tuple(map(Path, filter(None, origins))), kind="xarray"
    )


def _values(variable: Any, slab: Slab) -> np.ndarray:
    return np.asarray(variable[slab].values)


def _pandas(frame: Any) -> Contents:
    """The index is the times, unless it only counts the rows, or a column is named as them."""
    columns = [(str(name), frame.iloc[:, k].to_numpy()) for k, name in enumerate(frame.columns)]
    index, named = frame.index, tables.time_column([name for name, _ in columns]) is not None
    counts = index.dtype.kind in "iu" and not TIME_NAME.fullmatch(str(index.name))
    if not named and not counts and index.dtype.kind in "fiuMm":
        columns.insert(0, ("time", index.to_numpy()))
    kept = []
    for name, values in columns:
        if values.dtype.kind in "Mm" or hasattr(values[0], "tzinfo"):
            kept.append((name if named else "time", _elapsed(values, "seconds")))
        elif values.dtype.kind in "fiucb":
            kept.append((name, values))
        else:
            say(f"The column {name!r} does not hold numbers, and was left out.")
    table = StoredArray.of(
        np.column_stack([values for _, values in kept] or [np.empty((len(frame), 0))])
    )
    return Contents(
        {"frame": table}, table=True, headings=tuple(name for name, _ in kept), kind="pandas"
    )


def _elapsed(dates: np.ndarray, unit: str) -> np.ndarray:
    say(f"Dates were read as {unit} since the first, {dates[0]}.")
    spans = dates - dates[0]
    if spans.dtype.kind == "m":
        return spans / np.timedelta64(_SECONDS[unit], "s")
    return np.array([span.total_seconds() for span in spans]) / _SECONDS[unit]
