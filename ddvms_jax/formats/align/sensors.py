"""A table with a row for each sensor and time, as one with a column for each sensor."""

from dataclasses import replace

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import AmbiguousError, InputError, say
from ddvms_jax.formats.align import keys
from ddvms_jax.formats.align.clock import run_starts
from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.counters import find_spare_columns
from ddvms_jax.formats.align.flags import Flags
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.align.times import find_time_column
from ddvms_jax.formats.contents import RUN_NAME, Contents


def widen(contents: Contents, choices: Choices, source: str) -> tuple[Contents, Choices]:
    """Any other table comes back as it is."""
    headings = contents.headings
    if not headings or choices.time_axis in (1, -1):
        return contents, choices
    if not (contents.texts or contents.keys or any(map(keys.SENSOR_NAME.fullmatch, headings))):
        return contents, choices
    if any(leading_positions([name]) for name in contents.keys if name in headings):
        return contents, choices
    if (column := find_time_column(contents, choices, source)) is None:
        _check_no_sensors(contents, source)
        return contents, choices
    table = contents.only().load(source)
    times, flags = table[:, column].real, Flags.of(table, headings)
    labels = keys.find_labels(contents, table, times)
    if not (names := _sensor_keys(labels, times, is_wide=len({*headings} - {*labels}) > 2)):
        return contents, choices
    sensors = keys.number_groups([labels[name] for name in names])
    first_rows = np.unique(sensors, return_index=True)[1]
    shared = _find_shared(table, headings, times, [*choices.inputs, *choices.outputs])
    labelling = {*names, *contents.keys, *filter(RUN_NAME.fullmatch, labels)}
    taken = [column, *shared, *flags.aside, *(k for k, x in enumerate(headings) if x in labelling)]
    spare = find_spare_columns(table, headings, times, taken)
    values = [k for k in range(len(headings)) if k not in (*taken, *spare)]
    fixed = [k for k in values if np.array_equal(table[:, k], table[first_rows, k][sensors])]
    if any(leading_positions([headings[k]]) for k in fixed) and np.ptp(np.bincount(sensors)) == 0:
        return contents, choices  # points, which get a mesh
    wanted = [choices.states] if isinstance(choices.states, str) else list(choices.states or ())
    if wanted and set(wanted) <= set(headings):
        values, choices = [headings.index(name) for name in wanted], replace(choices, states=None)
    elif len(fixed) < len(values):
        values, spare = [k for k in values if k not in fixed], [*spare, *fixed]
    is_named = all(map(keys.SENSOR_NAME.fullmatch, names))
    if not values or (not is_named and len(values) > 1 and len(run_starts(times)) > 1):
        return contents, choices  # several runs, one after another
    if not is_named:
        say(
            f"Each {' and '.join(map(repr, names))} of {source} was taken for a sensor. If they "
            "are runs, read one with run= (--run), or all with load_runs."
        )
    unused = [
        *(x for x in contents.texts if x not in names),
        *(headings[k] for k in spare if headings[k]),
    ]
    if unused:
        say(
            f"The column(s) {', '.join(map(repr, unused))} of {source} are no readings, and "
            "were left out."
        )
    if flags.note:
        say(flags.note)
    readings = np.where(flags.invalid(table)[:, None], np.nan, table[:, values])
    titles = [
        " ".join(keys.format_label(name, labels[name][row]) for name in names) for row in first_rows
    ]
    wide = _pivot(times, sensors, readings, titles, source)
    if len(values) > 1:
        titles = [f"{headings[k]} {title}" for k in values for title in titles]
    once = table[np.unique(times, return_index=True)[1]][:, [column, *shared]]
    arrays = {name: StoredArray.of(np.hstack([once, wide])) for name in contents.arrays}
    headings = (*(headings[k] for k in (column, *shared)), *titles)
    if isinstance(choices.times, str | int):
        choices = replace(choices, times=None)
    return replace(contents, arrays=arrays, headings=headings, texts={}, clock=0, keys=()), choices


def _find_shared(
    table: np.ndarray, headings: tuple[str, ...], times: np.ndarray, names: list[str]
) -> list[int]:
    """Of the columns with these names, those that all the rows of a time agree in."""
    _, first, rows = np.unique(times, return_index=True, return_inverse=True)
    named = (k for k, name in enumerate(headings) if name in names)
    return [k for k in named if np.array_equal(table[:, k], table[first[rows], k], equal_nan=True)]


def _check_no_sensors(contents: Contents, source: str) -> None:
    """Without times, the rows of several sensors would pass for one series."""
    labels = contents.texts
    if len(contents.headings) == 2:  # among more columns, whole numbers may be a setting
        labels = keys.find_labels(contents, contents.only().load(source), None)
    for name in filter(keys.SENSOR_NAME.fullmatch, labels):
        counts = np.bincount(keys.number_groups([labels[name]]))
        if len(counts) > 1 and counts.min() > 1 and np.ptp(counts) == 0:
            raise AmbiguousError(
                f"{source} has rows for each {name!r}, but no times by which to put them side by "
                "side. Name the column that tells them with times= (--times)."
            )


def _sensor_keys(labels: dict[str, np.ndarray], times: np.ndarray, is_wide: bool) -> list[str]:
    """A table `is_wide` if it has several columns of values."""
    if found := keys.find_keys(labels, [times]):
        return found
    # Sensors with clocks of their own share no time, but take turns again and again.
    for name in filter(keys.SENSOR_NAME.fullmatch, labels):
        column = labels[name][np.argsort(times, stable=True)]
        turns, count = np.sum(column[1:] != column[:-1]), len(set(column))
        # Whole numbers may be the setting of a switch, which holds for a while. In a wide log, so
        # may words.
        is_log = is_wide and np.all(np.diff(times) >= 0)
        share = 0.8 if column.dtype.kind != "O" else 0.4 if is_log else 0
        if turns >= max(2 * count, share * len(column)) and "" not in set(column):
            return [name]
    return []


def _pivot(
    times: np.ndarray, sensors: np.ndarray, readings: np.ndarray, titles: list[str], source: str
) -> np.ndarray:
    """Each quantity at each sensor, with a row for each time."""
    distinct, rows = np.unique(times, return_inverse=True)
    check_size(shape := (len(distinct), readings.shape[1], len(titles)), f"The table in {source}")
    wide = np.full(shape, np.nan, readings.dtype)
    wide[rows, :, sensors] = readings
    lost = ~np.isclose(wide[rows, :, sensors], readings, rtol=0, atol=0, equal_nan=True)
    for row in np.flatnonzero(lost.any(axis=1))[:1]:
        raise InputError(
            f"{source} has different readings of {titles[sensors[row]]!r} for the time of "
            f"row {row}, counted from 0. If it holds several runs, read one with run= (--run). "
            "Otherwise remove one."
        )
    if (gaps := np.isnan(wide).sum()) > np.isnan(readings).sum():
        say(
            f"The sensors of {source} were not all read at each time, so {gaps:,} of "
            f"{wide.size:,} values are missing. A fit fills such gaps."
        )
    return wide.reshape(len(distinct), -1)
