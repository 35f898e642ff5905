"""Snapshots from other people's files."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.dates import moment, on_clock
from ddvms_jax.data.labels import Labels
from ddvms_jax.data.limits import IN_MEMORY_BYTES, memory_limit
from ddvms_jax.data.named import numbered
from ddvms_jax.data.rows import window
from ddvms_jax.data.sources import Sources
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats import series
from ddvms_jax.formats.align import resolve, sensors, steps, stretches, tables
from ddvms_jax.formats.align.beside import as_input_at, shared_times
from ddvms_jax.formats.align.clock import MAX_TIMES
from ddvms_jax.formats.align.fields import join_fields
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.formats.gridded import frames
from ddvms_jax.formats.guesses import say_each_once, with_plain_dates
from ddvms_jax.formats.matrices import load_matrix, matrix_file
from ddvms_jax.formats.openfoam import case as openfoam
from ddvms_jax.formats.registry import read_contents
from ddvms_jax.formats.study.run import find_parameters, parameter_names
from ddvms_jax.formats.study.split import pick_run
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage.ownership import Fresh
from ddvms_jax.storage.spool import spool_array

MAX_UNKNOWNS, MAX_VALUES = 10**8, 10**12


def load_snapshots(
    source: Any,
    *,
    states: str | Sequence[str] | None = None,
    times: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    run: int | str | None = None,
    parameters: Any = None,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    start: Any = -math.inf,
    stop: Any = math.inf,
) -> Snapshots:
    """Read one trajectory. Where the file is ambiguous, the error lists the choices.

    A guess that could be wrong is reported once, as a `ReadWarning`.

    Args:
        source: a file; an OpenFOAM case; a folder, a pattern or a list of files of one run; an
            xarray object or a frame of pandas or polars, or a list of them.
        states: the variable that holds the states. Several become the state's variables.
        times: the variable, column or file that holds the times, or the times or dates themselves.
        dt: the spacing of the snapshots, from t = 0, in place of any times.
        time_axis: which axis of the states is time, if the length of the times does not tell.
        run: which run to read, if there are several: its place, from 0, or the name of its group,
            sheet or rows.
        parameters: the physical parameters of this run, for a parametric model: their values, or
            the names of the columns, variables or attributes that hold them.
        inputs: the variables or columns that drive the run. Each may also be FILE or FILE:NAME.
        outputs: those that a model should give beside the states, named in the same ways.
        delimiter: the character between the values of a text file.
        decimal: the decimal mark of a text file, "." or ",".
        header: whether a text file's first row of numbers is its heading.
        dayfirst: whether 3/1/2024 is in January.
        timezone: that of dates which state none, such as "Europe/Paris".
        start, stop: the times or dates between which to read.
    """
    choices, options = settle(
        states=states,
        times=times,
        dt=dt,
        time_axis=time_axis,
        run=run,
        parameters=parameters,
        inputs=inputs,
        outputs=outputs,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        dayfirst=dayfirst,
        timezone=timezone,
        start=start,
        stop=stop,
    )

    def read(options: ReadOptions) -> list[Snapshots]:
        return [to_snapshots(*open_source(source, options), options, choices)]

    with say_each_once():
        return with_plain_dates(read, options)[0]


def settle(
    inputs: Any = None,
    outputs: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    dayfirst: bool | None = None,
    **others: Any,
) -> tuple[Choices, ReadOptions]:
    """Sort the options of `load_snapshots` into what to take from a file, and how to read it."""
    named = ([x] if isinstance(x, str | os.PathLike) else x or [] for x in (inputs, outputs))
    driving, given = (list(map(str, names)) for names in named)
    choices = Choices(inputs=driving, outputs=given, **others)
    if choices.dt is not None:
        checks.positive_number(choices.dt, "dt")
        if choices.times is not None:
            raise InputError("Give either times or dt, not both.")
    return choices, reading_options(choices, delimiter, decimal, header, dayfirst)


def reading_options(
    choices: Choices,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    dayfirst: bool | None,
) -> ReadOptions:
    times = str(choices.times) if isinstance(choices.times, str | int) else None
    given = choices.times is not None or choices.dt is not None
    return ReadOptions(
        delimiter, decimal, header, times, dayfirst, choices.time_axis in (1, -1), given
    )


def open_source(source: Any, options: ReadOptions) -> tuple[Contents, str]:
    """What the source holds, and a name for it in messages."""
    if frames.is_frame(source):
        return frames.read(source, options), f"the {type(source).__name__}"
    if isinstance(source, list | tuple) and source and all(map(frames.is_frame, source)):
        parts = [(f"Item {index}", frames.read(item, options)) for index, item in enumerate(source)]
        return stretches.join_stretches(parts, options), "the list"
    if isinstance(source, str | os.PathLike):
        path, name = Path(source), str(source)
        paths = None if openfoam.is_case(path) else series.members(path)
    elif isinstance(source, Sequence) and source and isinstance(source[0], str | os.PathLike):
        paths = series.order_listed([Path(member) for member in source])
        name = f"the series from {paths[0]}"
    else:
        raise InputError(
            "Give a path, a list of paths, an xarray object, or a frame of pandas or polars. For "
            "arrays, use Snapshots(states, times)."
        )
    if paths is not None and len(paths) > 1:
        return series.read(paths, options), name
    path = path if paths is None else paths[0]
    contents = read_contents(path, options)
    return replace(contents, files=(path, *contents.files)), name


def to_snapshots(
    contents: Contents, name: str, options: ReadOptions, choices: Choices, lazy: bool = False
) -> Snapshots:
    """With `lazy`, a series is left in its files however small it is."""
    contents, choices = pick_run(*with_times_of_file(contents, choices), name)
    return assemble(contents, name, options, choices, lazy)


def with_times_of_file(contents: Contents, choices: Choices) -> tuple[Contents, Choices]:
    """If `times` names a file, its values take the name's place."""
    times = choices.times
    if (
        not isinstance(times, str | os.PathLike)
        or times in contents.arrays
        or not Path(times).is_file()
    ):
        return contents, choices
    values = np.squeeze(load_matrix(str(times)))
    return replace(contents, files=(*contents.files, Path(times))), replace(choices, times=values)


def assemble(
    contents: Contents, name: str, options: ReadOptions, choices: Choices, lazy: bool = False
) -> Snapshots:
    """The snapshots of contents that hold one run."""
    sources, parameters = Sources.of(contents.files), find_parameters(contents, choices, name)
    for key, declared in contents.arrays.items():
        if math.prod(declared.shape) > MAX_VALUES:
            _check_declared_size(declared, f"{name}, in {key!r},")
    wanted = [
        [*asked] or contents.extras.get(kind, [])
        for kind, asked in (("inputs", choices.inputs), ("outputs", choices.outputs))
    ]
    elsewhere = {
        key: _side_file(key, options, choices)
        for key in chain(*wanted)
        if _is_side_file(key, contents)
    }
    inside = [key for key in chain(*wanted) if key not in elsewhere]
    if contents.table:
        contents, choices = _by_columns(contents, choices, name, inside)
    found = {key: resolve.find(contents, key, name) for key in inside}
    names = resolve.state_names(
        contents, choices, name, [*found.values(), *parameter_names(choices.parameters)]
    )
    parts = {
        key: resolve.attach_times(contents, found.get(key, key), choices, name)
        for key in [*names, *inside]
    }
    epoch, about = parts[names[0]].epoch, contents.of(names[0])
    parts |= {key: part.on_clock(epoch) for key, part in elsewhere.items()}
    parts[names[0]] = _in_window(parts[names[0]], choices)
    for key in set(wanted[0]) - set(names):
        parts[key] = as_input_at(parts[key], parts[names[0]].times, key)
    stamps = shared_times(parts)
    for caveat in chain.from_iterable(part.caveats(stamps) for part in parts.values()):
        say(caveat)
    array, variables, labels = join_fields(
        {key: (parts[key].at(stamps), parts[key].about) for key in names}
    )
    _check_declared_size(array, name)
    beside = {key: parts[key].at(stamps) for key in chain(*wanted)}
    states, *others = _held([array, *beside.values()], lazy)
    held = dict(zip(beside, others, strict=True))
    inputs = {key: np.asarray(held[key]).reshape(len(stamps), -1) for key in wanted[0]}
    snapshots = Snapshots(
        _hand_over(states if len(array.shape) > 1 else states[:, None]),
        stamps,
        parameters=parameters,
        inputs=np.hstack(list(inputs.values())) if inputs else None,
        mesh=about.mesh(),
        variables=variables or about.variables,
        outputs={_short_name(key, key in elsewhere): _hand_over(held[key]) for key in wanted[1]},
    )
    input_names = [
        _column_names(_short_name(key, key in elsewhere), parts[key].about, samples.shape[1])
        for key, samples in inputs.items()
    ]
    return snapshots.changed(
        epoch=epoch,
        labels=labels,
        input_names=Labels.of_columns(chain(*input_names)).columns if all(input_names) else (),
        sources=sources + Sources.of(matrix_file(key)[0] for key in elsewhere),
    )


def _hand_over(values: Any) -> Any:
    """What was just read needs no copy."""
    return Fresh(values) if isinstance(values, np.ndarray) and values.ndim > 1 else values


def _in_window(part: resolve.Timed, choices: Choices) -> resolve.Timed:
    start, stop = (float(on_clock(end, part.epoch)) for end in (choices.start, choices.stop))
    if not len(times := part.times[rows := window(part.times, start, stop)]):
        first, last = (moment(float(x), part.epoch) for x in part.times[[0, -1]])
        raise InputError(
            f"There are no snapshots from start to stop, only from {first} to {last}. Widen it."
        )
    return replace(part, times=times, rows=part.rows[rows])


def _column_names(name: str, about: About, count: int) -> Sequence[str]:
    """Of an input. A table's have their own, or none."""
    return (
        numbered(name, count)
        if about.labels is None or about.labels.fields
        else about.labels.columns
    )


def _is_side_file(key: str, contents: Contents) -> bool:
    is_inside = key in contents.headings or resolve.matches(contents, key)
    return not is_inside and matrix_file(key)[0].is_file()


def _side_file(key: str, options: ReadOptions, choices: Choices) -> resolve.Timed:
    """FILE or FILE:NAME, with times of its own."""
    path, column = matrix_file(key)
    contents, side_choices = (
        read_contents(path, ReadOptions(dayfirst=options.dayfirst)),
        Choices(column, timezone=choices.timezone),
    )
    contents, side_choices = pick_run(contents, side_choices, str(path))
    if contents.table:
        contents, side_choices = _by_columns(contents, side_choices, str(path), [])
    (name,) = resolve.state_names(contents, side_choices, str(path))
    part = resolve.attach_times(contents, name, side_choices, str(path))
    if column is not None and part.array.shape[1:] == (1,):
        return replace(part, array=StoredArray.of(part.array.load(key)[:, 0]))
    return part


def _short_name(key: str, elsewhere: bool) -> str:
    path, column = matrix_file(key)
    return (column or path.stem) if elsewhere else key.removeprefix("outputs/")


def _by_columns(
    contents: Contents, choices: Choices, name: str, others: Sequence[str]
) -> tuple[Contents, Choices]:
    contents, choices = sensors.widen(contents, choices, name)
    split = tables.split(contents, choices, name, others)
    if split.table:
        return split, choices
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
            stored = spool_array(array) if array.by_step else array
            whole = small[index] and not array.by_step
            held[index] = (
                np.ascontiguousarray(array.load("The data")) if whole else StoredStates.of(stored)
            )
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
