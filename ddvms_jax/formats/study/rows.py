"""Runs that share one long table."""

from dataclasses import replace
from functools import partial

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import say
from ddvms_jax.formats.align import keys
from ddvms_jax.formats.align.clock import run_starts
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.times import find_time_column
from ddvms_jax.formats.contents import RUN_NAME, Contents
from ddvms_jax.formats.study.run import LazyRun, numbers_runs, parameter_names, say_numbering

#: Each by its name.
Columns = dict[str, np.ndarray]


def split_rows(contents: Contents, choices: Choices, source: str, wanted: bool) -> list[LazyRun]:
    """By the columns that name runs or parameters, and where the times start again.

    Unless runs are `wanted`, only what could not be one run is split.
    """
    headings = contents.headings
    if choices.time_axis in (1, -1) or not (headings or isinstance(choices.times, str | int)):
        return []
    table, column = contents.only().load(source), find_time_column(contents, choices, source)
    times = None if column is None else table[:, column].real
    labels = keys.find_labels(contents, table, times)
    labels = {name: x for name, x in labels.items() if name not in _used_names(choices)}
    named = [name for name in parameter_names(choices.parameters) if name in headings]
    values = {name: table[:, headings.index(name)].real for name in named}
    columns = _find_run_keys(contents, labels, values, times, wanted)
    whole = blocks = [np.arange(len(table))]
    if columns and (wanted or times is None or not np.all(np.diff(times) > 0)):
        blocks = keys.rows_by_group(keys.number_groups(list(columns.values())))
        if len(blocks) > len(table) / 2:  # they name rows, not runs
            blocks, columns = whole, {}
    if times is not None and (wanted or len(blocks) > 1):
        # With no other sign of runs, run= counts the blocks of times, whatever they hold.
        apart = {} if choices.run is not None and len(blocks) == 1 else labels
        blocks = [x for rows in blocks for x in _split_at_starts(rows, times, apart, contents)]
    if len(blocks) == 1 and not columns:
        return []
    for name in (x for x in columns if len(blocks) == 1 and x not in (*named, *contents.keys)):
        advice = " To read its runs apart, use run= (--run) or load_runs."
        say(
            f"{source} was read as one run, and its column {name!r} was left out."
            + (advice if len(set(columns[name])) > 1 else "")
        )
    fixed = _find_fixed_columns(contents, choices, blocks)
    starts = table[[rows[0] for rows in blocks]].real
    numbers = [x for x in fixed if wanted and numbers_runs(x, starts[:, headings.index(x)])]
    for name in (x for x in numbers if x not in (*columns, *contents.keys)):
        say_numbering(name, source)
    fixed = [name for name in fixed if name not in numbers and not RUN_NAME.fullmatch(name)]
    parameters = _choose_parameters(contents, choices, fixed, labels, source, wanted)
    shared = replace(
        contents,
        texts={name: x for name, x in contents.texts.items() if name not in columns},
        clock=column,
        keys=(*contents.keys, *columns, *numbers, *parameters),
    )
    return [
        LazyRun(
            _label(columns, rows[0]) or str(k), partial(_open, shared, choices, rows, parameters)
        )
        for k, rows in enumerate(blocks)
    ]


def _find_run_keys(
    contents: Contents, labels: Columns, parameters: Columns, times: np.ndarray | None, wanted: bool
) -> Columns:
    others = [x for x in labels if not (keys.SENSOR_NAME.fullmatch(x) or leading_positions([x]))]
    names = [x for x in others if RUN_NAME.fullmatch(x) or x in contents.headings]
    if wanted and not names:
        known = [] if times is None else [times, *parameters.values()]
        found = keys.find_keys(labels, known) if known else contents.keys
        names = [name for name in found if name in others]
    return {k: _fill_down(x) for k, x in ({x: labels[x] for x in names} | parameters).items()}


def _find_fixed_columns(
    contents: Contents, choices: Choices, blocks: list[np.ndarray]
) -> list[str]:
    """Those with no other use that have one value in each run, if only in its first row."""
    table = contents.only().load("A table")
    taken = {*_used_names(choices), *parameter_names(choices.parameters)}
    each = [(table[rows] == table[rows[0]], np.isnan(table[rows[1:]])) for rows in blocks]
    constant = np.all([same.all(0) | (same[0] & empty.all(0)) for same, empty in each], axis=0)
    return [x for k, x in enumerate(contents.headings) if constant[k] and x not in taken]


def _choose_parameters(
    contents: Contents,
    choices: Choices,
    fixed: list[str],
    labels: Columns,
    source: str,
    wanted: bool,
) -> list[str]:
    """Levels of an index that hold values. For a whole study, also what only the run changes."""
    table = contents.only().load(source)
    varies = dict(zip(contents.headings, np.any(abs(table - table[0]) > 0, axis=0), strict=False))
    levels = [x for x in fixed if x in contents.keys and not keys.SENSOR_NAME.fullmatch(x)]
    others = [x for x in fixed if varies[x] and x not in labels]
    if not (others and wanted):
        return levels
    about = f"The column(s) {', '.join(map(repr, others))} of {source} are constant in each run"
    if choices.parameters is None and choices.run is None:
        say(f"{about}, and were taken for parameters. To choose others, give parameters=.")
        return levels + others
    if choices.states is None:
        say(f"{about}, and were kept as states. If they are parameters, name them in parameters=.")
    return levels


def _label(columns: Columns, row: int) -> str:
    return " ".join(keys.format_label(name, x[row]) for name, x in columns.items())


def _open(
    contents: Contents, choices: Choices, rows: np.ndarray, parameters: list[str]
) -> tuple[Contents, Choices]:
    """Its dates count from its own first one, as they would in a file of its own."""
    whole, column, epoch = contents.only().load("A table"), contents.clock, contents.epoch
    table = whole[rows]
    if column is not None and epoch and epoch.has_dates:
        epoch = Epoch.starting(epoch.dates(table[:, column].real.min(keepdims=True)))
        table[:, column] = epoch.converted(table[:, column].real, contents.epoch)
    values = {name: float(table[0, contents.headings.index(name)].real) for name in parameters}
    run = replace(
        contents,
        arrays={name: StoredArray.of(table) for name in contents.arrays},
        epoch=epoch,
        parameters=contents.parameters | values,
        texts={name: x[rows] for name, x in contents.texts.items()},
    )
    if np.shape(choices.times) == (len(whole),):
        return run, replace(choices, times=np.asarray(choices.times)[rows])
    return run, choices


def _used_names(choices: Choices) -> set[str]:
    states = [choices.states] if isinstance(choices.states, str) else choices.states or ()
    return {*states, *choices.inputs, *choices.outputs}


def _fill_down(column: np.ndarray) -> np.ndarray:
    """A spreadsheet may label only the first row of each run."""
    import pandas as pd

    filled = ~(pd.isna(column) | (column.astype(object) == ""))
    return column[np.maximum.accumulate(np.where(filled, np.arange(len(column)), 0))]


def _split_at_starts(
    rows: np.ndarray, times: np.ndarray, labels: Columns, contents: Contents
) -> list[np.ndarray]:
    """Unless the times start again for the next sensor or point."""
    parts = np.split(rows, run_starts(times[rows])[1:])
    table, starts = contents.only().load("A table"), [part[0] for part in parts]
    places = [x for name, x in labels.items() if keys.SENSOR_NAME.fullmatch(name)]
    if len(rows) < len(table):
        positions = (k for k, name in enumerate(contents.headings) if leading_positions([name]))
        places += [*labels.values(), *(table[:, k].real for k in positions)]
    for column in places:
        if len(set(column[starts])) > 1 and all(len(set(column[part])) == 1 for part in parts):
            return [rows]
    return parts if 2 * len(parts) <= len(rows) else [rows]
