"""Snapshots from other people's files."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import memory_limit
from ddvms_jax.data.snapshots import Snapshots
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.errors import InputError
from ddvms_jax.formats import clock, resolve, series
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.matrices import load_matrix
from ddvms_jax.formats.registry import read_contents
from ddvms_jax.storage.files import PathLike

Source = PathLike | Sequence[PathLike]

#: Larger states stay on disk.
IN_MEMORY_BYTES = 2**28
MAX_TIMES, MAX_UNKNOWNS, MAX_VALUES = 10**7, 10**8, 10**12


def load_snapshots(
    source: Source,
    *,
    states: str | Sequence[str] | None = None,
    times: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    parameters: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Snapshots:
    """Read one trajectory. Where the file is ambiguous, the error lists the choices.

    Args:
        source: a file; or a folder, a pattern or a list of numbered files with one snapshot each.
        states: the variable that holds the states. Several become the state's variables.
        times: the variable, column or file that holds the times, or the times themselves.
        dt: the spacing of the snapshots, from t = 0, in place of any times.
        time_axis: which axis of the states is time, if the length of the times does not tell.
        parameters: the physical parameters of this run, for a parametric model.
        delimiter: the character between the values of a text file.
        decimal: the decimal mark of a text file, "." or ",".
    """
    contents, name = open_source(source, ReadOptions(delimiter, decimal))
    return to_snapshots(contents, name, states, times, dt, time_axis, parameters)


def to_snapshots(
    contents: Contents,
    name: str,
    states: str | Sequence[str] | None,
    times: Any,
    dt: float | None,
    time_axis: int | None,
    parameters: Any = None,
) -> Snapshots:
    if dt is not None:
        checks.positive_number(dt, "dt")
        if times is not None:
            raise InputError("Give either times or dt, not both.")
    if (
        isinstance(times, str | os.PathLike)
        and times not in contents.arrays
        and Path(times).is_file()
    ):
        times = np.ravel(load_matrix(str(times)))
    for key, declared in contents.arrays.items():
        if math.prod(declared.shape) > MAX_VALUES:
            _check_declared_size(declared, f"{name}, in {key!r},")
    if contents.table and (columns := resolve.split_table(contents, states, times, dt, name)):
        if time_axis not in (None, 0):
            raise InputError(f"{name} is read by columns, so time is axis 0. Leave time_axis out.")
        contents, states = columns, None
        times = None if isinstance(times, str | int) else times
    stamps = resolve.pick_times(contents, times, dt, name)
    count = None if stamps is None else len(stamps)
    array, variables = resolve.pick_states(contents, states, count, time_axis, name)
    _check_declared_size(array, name)
    if stamps is None:
        rows = np.arange(array.shape[0])
        stamps = rows * float(dt or 0)
    else:
        stamps, rows = clock.repaired(stamps)
    stored: Any = StoredStates.of(array, rows)
    if 8 * math.prod(array.shape) <= min(IN_MEMORY_BYTES, memory_limit()):
        stored = np.ascontiguousarray(stored).reshape(len(rows), *array.shape[1:])
    inputs = contents.extras.get("inputs")
    return Snapshots(
        stored,
        stamps,
        parameters=contents.extras.get("parameters") if parameters is None else parameters,
        inputs=None if inputs is None else inputs[rows],
        mesh=contents.mesh,
        variables=variables,
    )


def open_source(source: Source, options: ReadOptions) -> tuple[Contents, str]:
    """What the source holds, and a name for it in messages."""
    if isinstance(source, str | os.PathLike):
        paths = series.members(Path(source))
        if paths is None:
            return read_contents(Path(source), options), str(source)
        return series.read(paths, options), str(source)
    if not (isinstance(source, Sequence) and source):
        raise InputError(
            "Give a path or a list of paths. For arrays, use Snapshots(states, times)."
        )
    paths = series.natural_order([Path(path) for path in source])
    return series.read(paths, options), f"the series from {paths[0]}"


def _check_declared_size(array: StoredArray, name: str) -> None:
    count, unknowns = array.shape[0], math.prod(array.shape[1:])
    if count > MAX_TIMES or unknowns > MAX_UNKNOWNS or count * unknowns > MAX_VALUES:
        raise InputError(
            f"{name} declares states of shape {array.shape}, above the limits of {MAX_TIMES:.0e} "
            f"times, {MAX_UNKNOWNS:.0e} unknowns and {MAX_VALUES:.0e} values. Check the file."
        )
    if not array.written:
        raise InputError(
            f"{name} declares states of shape {array.shape}, but holds no values for them. "
            "Check that the program that wrote it finished."
        )
