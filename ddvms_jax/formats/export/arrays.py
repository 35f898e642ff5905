"""Plain arrays and tables: .npy, .csv and .mat."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ddvms_jax.data.named import numbered
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export.fields import frames, name_of
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

_MATLAB_BYTES = 2**31
#: With the times, as many as a spreadsheet opens.
_MOST_COLUMNS = 2**14 - 1


def write_array(series: Snapshots, path: Path, name: str | None) -> None:
    write_npy(path, (len(series), *series.field_shape), series.dtype, frames(series))


def write_npy(path: Path, shape: Iterable[int], dtype: type, pieces: Iterable[np.ndarray]) -> None:
    kind = np.dtype(dtype).newbyteorder("<")
    header = {"descr": kind.str, "fortran_order": False, "shape": tuple(shape)}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in pieces:
            file.write(piece.astype(kind).tobytes())


def write_csv(series: Snapshots, path: Path, name: str | None) -> None:
    write_table(path, headings_of(series, name), series, (row.tolist() for row in frames(series)))


def headings_of(series: Snapshots, name: str | None) -> list[str]:
    if (count := series.states.shape[1]) > _MOST_COLUMNS:
        raise InputError(f"A table of {count:,} columns is of no use. Use .h5 or .npy.")
    if series.labels.columns or not series.variables:
        return list(series.labels.columns) or numbered(name_of(series, name), count)
    headings = [""] * count
    for variable in series.variables.members:
        headings[variable.unknowns] = numbered(variable.name, variable.size)
    return headings


def without_formulas(headings: Iterable[str]) -> list[str]:
    """A spreadsheet would run a heading that starts as a formula does."""
    return [f"'{name}" if name[:1] in "=+-@" else name for name in headings]


def write_table(
    path: Path, headings: Iterable[str], clock: Snapshots, rows: Iterable[Sequence[Any]]
) -> None:
    """At the times or dates of `clock`, again and again if there are more rows."""
    names, epoch = without_formulas(headings), clock.epoch
    times = epoch.texts(clock.times) if epoch and epoch.has_dates else clock.times.tolist()
    with files.atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(
            [
                "time"
                if epoch is None or epoch.has_dates or epoch.unit == "seconds"
                else f"time [{epoch}]",
                *names,
            ]
        )
        table.writerows([time, *row] for row, time in zip(rows, cycle(times)))


def check_matlab_size(series: Snapshots) -> None:
    if np.dtype(series.dtype).itemsize * len(series) * series.states.shape[1] >= _MATLAB_BYTES:
        raise InputError("A .mat variable holds under 2 GB. Use .h5, which MATLAB's h5read opens.")


def write_mat(series: Snapshots, path: Path, name: str | None) -> None:
    check_matlab_size(series)
    states = np.asarray(series.states).reshape(len(series), *series.field_shape)
    arrays: dict[str, Any] = {"states": states, "times": series.times}
    if series.epoch and series.epoch.has_dates:
        arrays["dates"] = np.array(series.epoch.texts(series.times), object)
    if series.variables:
        flat = states.reshape(len(series), -1)
        arrays["variables"] = {
            name_for_matlab(x.name): x.of(flat) for x in series.variables.members
        }
    if series.output_series:
        arrays["outputs"] = {name_for_matlab(k): np.asarray(x) for k, x in series.outputs.items()}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, arrays, long_field_names=True)


def name_for_matlab(name: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:63]
