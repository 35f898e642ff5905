"""Runs that each have a group, or an array, of their own."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial

from ddvms_jax.data.dates import Epoch
from ddvms_jax.errors import say
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.numbering import find_numbering, in_order, skeleton
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import RUN_NAME, About, Contents
from ddvms_jax.formats.study.run import LazyRun, load_named_parameters, row_of


def split_groups(contents: Contents, choices: Choices, wanted: bool) -> list[LazyRun]:
    """Groups that hold the same array. Unless runs are `wanted`, they may also be time steps."""
    # Arrays that are read by step were put together from others, such as these very groups.
    stored = replace(contents, arrays={k: x for k, x in contents.arrays.items() if not x.by_step})
    named = [choices.states] if isinstance(choices.states, str) else choices.states or []
    found = [resolve.matches(stored, name) for name in named]
    if not stored.arrays or (found and len(found[0]) < 2):
        return []
    clocks = [x for x in resolve.named_clocks(stored) if math.prod(stored.arrays[x].shape) > 1]
    families = defaultdict(list)
    for name in found[0] if found else stored.arrays:
        families[name.rpartition("/")[2], name.count("/")].append(name)

    def rank(names: list[str]) -> tuple[bool, int]:
        return names[0] not in clocks, sum(math.prod(stored.arrays[x].shape) for x in names)

    members = max(families.values(), key=rank)
    if len(members) < 2 and not any("/" not in name for name in clocks):
        # What lies beside the groups with no times of its own, such as a mesh, may be larger.
        members = max(families.values(), key=lambda names: (len(names) > 1, rank(names)))
    if len(members) < 2:
        return []
    paths = [name.split("/") for name in members]
    last = max(k for k in range(len(paths[0])) if len({path[k] for path in paths}) > 1)
    groups = in_order(["/".join(path[: last + 1]) + "/" for path in paths])
    timed = {"/".join(name.split("/")[: last + 1]) + "/" for name in clocks}
    words = (re.sub(r"[\d.]+$", "", path[last]) for path in paths)
    are_named = all(map(RUN_NAME.fullmatch, words)) and len(stored.arrays[members[0]].shape) > 1
    if not (wanted or timed >= set(groups) or are_named):
        return []
    for group in sorted(timed - set(groups)) if timed >= set(groups) else ():
        if any(name.startswith(group) for name in clocks):
            say(f"The group {group[:-1]!r} has times but no {paths[0][-1]!r}, and was left out.")
    outside = {k: x for k, x in stored.arrays.items() if not k.startswith(tuple(groups))}
    each = _share_out(stored, choices, groups, replace(stored, arrays=outside))
    return [
        LazyRun(group.rstrip("/"), partial(_open_group, share, choices, group, tuple(groups)))
        for group, share in zip(groups, each, strict=True)
    ]


def split_arrays(contents: Contents, choices: Choices) -> list[LazyRun]:
    """Arrays whose names differ only in a number, such as run1 and run2."""
    arrays = {k: x for k, x in contents.arrays.items() if not x.by_step}
    fields = [k for k, x in arrays.items() if sum(length > 1 for length in x.shape) > 1]
    if choices.states is not None or len(fields) < 2 or len(set(map(skeleton, fields))) > 1:
        return []

    def open_array(name: str, share: Contents) -> tuple[Contents, Choices]:
        shared = {key: x for key, x in arrays.items() if key not in fields}
        about = contents.about | {"states": _rename(contents.of(name), name, "states")}
        return replace(share, arrays={"states": arrays[name]} | shared, about=about), choices

    names = in_order(fields)
    each = _share_out(contents, choices, names, contents)
    return [LazyRun(x, partial(open_array, x, share)) for x, share in zip(names, each, strict=True)]


def _share_out(
    contents: Contents, choices: Choices, runs: list[str], beside: Contents
) -> list[Contents]:
    """The contents for each run, with its row of the parameters that lie `beside` the runs."""
    tables = {
        name: values
        for name, values in load_named_parameters(beside, choices).items()
        if values.shape[:1] == (len(runs),)
        and set(resolve.matches(contents, name)) <= {*beside.arrays}
    }
    if tables and find_numbering(runs) is None:
        say(f"The values of {', '.join(tables)} were given to {', '.join(runs)}, in this order.")
    return [
        replace(contents, parameters=contents.parameters | row_of(tables, index))
        for index in range(len(runs))
    ]


def _open_group(
    contents: Contents, choices: Choices, group: str, groups: tuple[str, ...]
) -> tuple[Contents, Choices]:
    """With what lies outside all groups, such as times that they share."""
    inside = {x.removeprefix(group): x for x in contents.arrays if x.startswith(group)}
    names = {x: x for x in contents.arrays if not x.startswith(groups)} | inside
    about = {name: _rename(contents.of(path), path, name) for name, path in names.items()}
    about |= {name: replace(about[name], aside=True) for name in names.keys() - inside.keys()}
    attributes = {k: x for k, x in contents.attributes.items() if not k.startswith(groups)}
    attributes |= {
        key.removeprefix(group): x
        for key, x in contents.attributes.items()
        if key.startswith(group)
    }
    arrays = {name: contents.arrays[path] for name, path in names.items()}
    parameters = dict(contents.parameters)
    for labels in filter(None, (about[name].labels for name in inside)):
        parameters |= labels.parameters
    run = replace(
        contents, arrays=arrays, about=about, attributes=attributes, parameters=parameters
    )
    for clock in [name for name in resolve.named_clocks(run) if name in inside][:1]:
        # Axes of one name in different groups need not have the same times.
        times, described = 1.0 * arrays[clock].load(clock).ravel(), about[clock].labels
        units = described.of(clock).attributes.get("units", "") if described else ""
        epoch = run.epoch and (Epoch.parse(units, run.epoch.calendar) or run.epoch)
        timed = {k: replace(x, times=times) for k, x in about.items() if x.times is not None}
        run = replace(run, about=about | timed, epoch=epoch)
    return run, choices


def _rename(about: About, path: str, name: str) -> About:
    """Its name must be the same in every run."""
    if about.labels is None:
        return replace(about, aside=False)
    return replace(about, labels=replace(about.labels, fields={name: about.labels.of(path)}))
