"""The one solution that a run of a steady study left in its file, as a single snapshot."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ddvms_jax.data.labels import Labels
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats import load
from ddvms_jax.formats.align.columns import ColumnRoles
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.steps import stepwise
from ddvms_jax.formats.contents import About, Contents, ReadOptions, say_left_out
from ddvms_jax.formats.study.evidence import count_steps, counts_iterations
from ddvms_jax.formats.study.places import Places, find_fields, long_axes
from ddvms_jax.formats.study.run import find_parameters, parameter_names
from ddvms_jax.snapshots import Snapshots

_NO_TIME = np.zeros(1)


def read_last(contents: Contents, choices: Choices, name: str, options: ReadOptions) -> Snapshots:
    """The last snapshot of a series. Its steps need no times."""
    if not (contents.table or contents.sheets):
        fields = find_fields(contents, choices, name)
        if fields and all(contents.of(x).axis is not None for x in fields):
            choices = replace(choices, states=fields)
            is_timed = contents.of(fields[0]).times is not None
        else:
            is_timed = count_steps(contents) > 1
    else:
        is_timed = bool(contents.headings or contents.sheets) and not counts_iterations(contents)
    if not is_timed and choices.times is None and choices.dt is None:
        by_rows = counts_iterations(contents) and choices.time_axis is None
        choices = replace(choices, dt=1.0, time_axis=0 if by_rows else choices.time_axis)
    return load.to_snapshots(contents, name, options, choices, lazy=True).rows(slice(-1, None))


def read_whole(
    contents: Contents,
    choices: Choices,
    name: str,
    options: ReadOptions,
    other: Callable[[], Contents],
) -> Snapshots:
    """All that the file holds, as one snapshot. `other` opens another run's file."""
    parameters = find_parameters(contents, choices, name)
    if contents.table:
        timed, fields = _from_table(contents, choices, name, other)
    else:
        timed, fields = _from_arrays(contents, choices, name)
    extras = {"outputs": contents.extras.get("outputs", [])}
    timed = replace(timed, files=contents.files, extras=extras, epoch=None)
    plain = Choices(fields, outputs=choices.outputs, parameters=parameters)
    return load.assemble(timed, name, options, plain)


def _from_arrays(contents: Contents, choices: Choices, name: str) -> tuple[Contents, list[str]]:
    if not (fields := find_fields(contents, choices, name)):
        raise InputError(
            f"No array in {name} can be the solution. Name one with states= (--states). It holds: "
            f"{contents.listing() or 'no numeric arrays'}."
        )
    first = contents.of(fields[0])
    if first.axis is None and first.labels is None and choices.states is None and len(fields) > 1:
        say(
            f"The arrays {', '.join(map(repr, fields))} were all taken for the solution. To choose "
            "among them, give states= (--states)."
        )
    places = Places.of(contents, fields) if first.axis is None else Places([])
    arrays, about = dict(contents.arrays), {}
    for key, array in contents.arrays.items():
        entry = contents.of(key)
        if entry.axis is None and entry.labels is None:
            arrays[key] = _with_time(array, long_axes(array.shape))
            entry = replace(entry, mesh=cache(partial(places.make_mesh, long_axes(array.shape))))
        elif entry.axis is None:
            arrays[key], entry = _with_time(array, array.shape), _with_named_axis(entry, key)
        about[key] = replace(entry, axis=entry.axis or 0, times=_NO_TIME)
    return replace(contents, arrays=arrays, about=about), fields


def _with_time(array: StoredArray, shape: tuple[int, ...]) -> StoredArray:
    def read(slab: Slab) -> np.ndarray:
        return array.load("A solution").reshape(1, *shape)[slab]

    return StoredArray((1, *shape), read, array.written)


def _with_named_axis(about: About, name: str) -> About:
    """NetCDF's reader leaves the axis of a vector unnamed, since it may be time."""
    assert about.labels is not None
    field, along = about.labels.of(name), about.labels.coordinates | about.labels.texts
    axes = field.dimensions or next((x.dimensions for x in along.values() if x.dimensions), ())
    labels = replace(about.labels, fields={name: replace(field, dimensions=axes)})
    return replace(about, labels=labels)


def _from_table(
    contents: Contents, choices: Choices, name: str, other: Callable[[], Contents]
) -> tuple[Contents, list[str]]:
    say_left_out(contents.texts, name)
    table, headings = contents.only().load(name), contents.headings
    wanted = [choices.states] if isinstance(choices.states, str) else [*(choices.states or ())]
    taken = (*choices.outputs, *parameter_names(choices.parameters))
    if headings and len(table) == 1:
        return _from_row(table, headings, wanted or [x for x in headings if x not in taken], name)
    if headings and table.shape[1] == 1:
        roles = ColumnRoles(headings, [], [0])
    elif headings:
        roles = ColumnRoles.of([table], headings, name)
    elif contents.extras.get("printed") and (second := other()).table:
        # With no heading, the columns that two runs share are the coordinates.
        roles = ColumnRoles.of([table, second.only().load(name)], (), "one run's file")
    else:
        roles = ColumnRoles((), [], [])
    if headings:
        values = [k for k in roles.values if headings[k] not in taken]
        roles = replace(roles, values=values or roles.values)
    step = roles.step(table)
    if wanted == list(contents.arrays) and wanted[0] not in step.fields:
        wanted = []
    return stepwise(lambda _: step, [name], _NO_TIME), wanted or ["all"]


def _from_row(
    table: np.ndarray, headings: tuple[str, ...], states: list[str], name: str
) -> tuple[Contents, list[str]]:
    """A solution that is a few named numbers."""
    for missing in (x for x in states if x not in headings):
        raise InputError(f"{name} has no column {missing!r}. Choose from: {', '.join(headings)}.")
    arrays = {heading: StoredArray.of(table[:, k]) for k, heading in enumerate(headings)}
    about = dict.fromkeys(arrays, About(0, _NO_TIME))
    arrays["columns"] = StoredArray.of(table[:, [headings.index(x) for x in states]])
    about["columns"] = About(0, _NO_TIME, labels=Labels.of_columns(states))
    return Contents(arrays, about), ["columns"]
