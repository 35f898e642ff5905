"""Snapshots from other people's files."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.limits import memory_limit
from ddvms_jax.data.sources import Sources
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.errors import InputError, ReadWarning
from ddvms_jax.formats import frames, openfoam, resolve, series, steps, tables
from ddvms_jax.formats.clock import MAX_TIMES
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.fields import joined
from ddvms_jax.formats.matrices import load_matrix, matrix_file
from ddvms_jax.formats.registry import read_contents
from ddvms_jax.formats.resolve import Choices
from ddvms_jax.snapshots import Snapshots

#: Larger states stay on disk.
IN_MEMORY_BYTES = 2**28
MAX_UNKNOWNS, MAX_VALUES = 10**8, 10**12


def load_snapshots(
    source: Any,
    *,
    states: str | Sequence[str] | None = None,
    times: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    run: int | None = None,
    parameters: Any = None,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Snapshots:
    """Read one trajectory. Where the file is ambiguous, the error lists the choices.

    A guess that could be wrong is reported once, as a `ReadWarning`.

    Args:
        source: a file; an OpenFOAM case; a folder, a pattern or a list of files of one run; an
            xarray object; or a pandas frame.
        states: the variable that holds the states. Several become the state's variables.
        times: the variable, column or file that holds the times, or the times themselves.
        dt: the spacing of the snapshots, from t = 0, in place of any times.
        time_axis: which axis of the states is time, if the length of the times does not tell.
        run: which run to read, if the first axis of the states is a batch of them.
        parameters: the physical parameters of this run, for a parametric model.
        inputs: the variables or columns that drive the run. Each may also be FILE or FILE:NAME.
        outputs: those that a model should give beside the states, named in the same ways.
        delimiter: the character between the values of a text file.
        decimal: the decimal mark of a text file, "." or ",".
        header: whether a text file's first row of numbers is its heading.
    """
    named = ([x] if isinstance(x, str | os.PathLike) else x or [] for x in (inputs, outputs))
    driving, given = (list(map(str, names)) for names in named)
    choices = Choices(states, times, dt, time_axis, run, driving, given)
    options = ReadOptions(delimiter, decimal, header, times if isinstance(times, str) else None)
    guesses: list[str] = []
    try:
        with collected(guesses):
            return to_snapshots(*open_source(source, options), choices, parameters)
    finally:
        for guess in guesses:
            warnings.warn(guess, ReadWarning, stacklevel=2)


@contextmanager
def collected(guesses: list[str]) -> Iterator[None]:
    """Gather the guesses that readers report, each once, in place of warning of them."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=ReadWarning) as caught:
            yield
    finally:
        guesses += dict.fromkeys(str(x.message) for x in caught if x.category is ReadWarning)
        for other in (x for x in caught if x.category is not ReadWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def open_source(source: Any, options: ReadOptions) -> tuple[Contents, str]:
    """What the source holds, and a name for it in messages."""
    if frames.is_frame(source):
        return frames.read(source), f"the {type(source).__name__}"
    if isinstance(source, str | os.PathLike):
        path, name = Path(source), str(source)
        paths = None if openfoam.is_case(path) else series.members(path)
    elif isinstance(source, Sequence) and source and isinstance(source[0], str | os.PathLike):
        paths = series.listed([Path(member) for member in source])
        name = f"the series from {paths[0]}"
    else:
        raise InputError(
            "Give a path or a list of paths. For arrays, use Snapshots(states, times)."
        )
    if paths is not None and len(paths) > 1:
        return series.read(paths, options), name
    path = path if paths is None else paths[0]
    contents = read_contents(path, options)
    return replace(contents, files=(path, *contents.files)), name


def to_snapshots(
    contents: Contents, name: str, choices: Choices, parameters: Any = None, lazy: bool = False
) -> Snapshots:
    """With `lazy`, a series is left in its files however small it is."""
    sources, times = Sources.of(contents.files), choices.times
    if choices.dt is not None:
        checks.positive_number(choices.dt, "dt")
        if times is not None:
            raise InputError("Give either times or dt, not both.")
    if (
        isinstance(times, str | os.PathLike)
        and times not in contents.arrays
        and Path(times).is_file()
    ):
        sources += Sources.of([matrix_file(str(times))[0]])
        choices = replace(choices, times=np.ravel(load_matrix(str(times))))
    for key, declared in contents.arrays.items():
        if math.prod(declared.shape) > MAX_VALUES:
            _check_declared_size(declared, f"{name}, in {key!r},")
    wanted = [
        [*own] or contents.extras.get(kind, [])
        for kind, own in (("inputs", choices.inputs), ("outputs", choices.outputs))
    ]
    elsewhere = {key: _side_file(key) for key in chain(*wanted) if _is_side_file(key, contents)}
    inside = [key for key in chain(*wanted) if key not in elsewhere]
    if contents.table:
        contents, choices = _by_columns(contents, choices, name, inside)
    found = {key: resolve.find(contents, key, name) for key in inside}
    names = resolve.state_names(contents, choices, name, list(found.values()))
    parts = {
        key: resolve.timed(contents, found.get(key, key), choices, name)
        for key in [*names, *inside]
    }
    parts |= elsewhere
    stamps, about = resolve.shared_times(parts), contents.of(names[0])
    array, variables = joined({key: parts[key].at(stamps) for key in names})
    if len(array.shape) < 2:
        raise InputError(
            f"{names[0]!r} has shape {array.shape}. States need a time and a space axis."
        )
    _check_declared_size(array, name)
    beside = {key: parts[key].at(stamps) for key in chain(*wanted)}
    states, *others = _held([array, *beside.values()], lazy)
    held = dict(zip(beside, others, strict=True))
    inputs = [np.asarray(held[key]).reshape(len(stamps), -1) for key in wanted[0]]
    snapshots = Snapshots(
        states,
        stamps,
        parameters=contents.extras.get("parameters") if parameters is None else parameters,
        inputs=np.hstack(inputs) if inputs else None,
        mesh=about.mesh(),
        variables=variables or about.variables,
        outputs={_output_name(key, key in elsewhere): held[key] for key in wanted[1]},
    )
    snapshots.sources = sources + Sources.of(matrix_file(key)[0] for key in elsewhere)
    return snapshots


def _is_side_file(key: str, contents: Contents) -> bool:
    own = key in contents.headings or resolve.matches(contents, key)
    return not own and matrix_file(key)[0].is_file()


def _side_file(key: str) -> resolve.Timed:
    """FILE or FILE:NAME, with times of its own."""
    path, column = matrix_file(key)
    contents, own = read_contents(path, ReadOptions()), Choices(column)
    if contents.table:
        contents, own = _by_columns(contents, own, str(path), [])
    (name,) = resolve.state_names(contents, own, str(path))
    part = resolve.timed(contents, name, own, str(path))
    if column is not None and part.array.shape[1:] == (1,):
        return replace(part, array=StoredArray.of(part.array.load(key)[:, 0]))
    return part


def _output_name(key: str, elsewhere: bool) -> str:
    path, column = matrix_file(key)
    return (column or path.stem) if elsewhere else key.removeprefix("outputs/")


def _by_columns(
    contents: Contents, choices: Choices, name: str, others: Sequence[str]
) -> tuple[Contents, Choices]:
    split = tables.split(
        contents, choices.states, choices.times, choices.dt, choices.time_axis, name, others
    )
    if split is contents:
        return contents, choices
    times = None if isinstance(choices.times, str | int) else choices.times
    states = None if "columns" in split.arrays else choices.states
    return split, replace(choices, times=times, states=states)


def _held(arrays: Sequence[StoredArray], lazy: bool) -> list[Any]:
    """Each as an array, or as states on disk. Fields of one series are read in one pass."""
    most = min(IN_MEMORY_BYTES, memory_limit())
    small = [8 * math.prod(x.shape) <= most or len(x.shape) == 1 for x in arrays]
    stepwise = [
        i
        for i, x in enumerate(arrays)
        if x.by_step and small[i] and not (lazy and len(x.shape) > 1)
    ]
    held: dict[int, Any] = dict(
        zip(stepwise, steps.in_memory([arrays[i] for i in stepwise]), strict=True)
    )
    for index, array in enumerate(arrays):
        if len(array.shape) == 1 and index not in held:
            held[index] = array.load("A series")
        elif index not in held:
            stored = StoredStates.of(
                steps.spooled(array) if array.by_step else array, np.arange(array.shape[0])
            )
            whole = small[index] and not array.by_step
            held[index] = np.ascontiguousarray(stored).reshape(array.shape) if whole else stored
    return [held[index] for index in range(len(arrays))]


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
