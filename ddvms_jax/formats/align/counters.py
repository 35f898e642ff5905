"""Columns that only count the rows, or that tell the time a second way."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.formats.align.columns import leading_positions
from ddvms_jax.formats.align.rounding import rounding_error
from ddvms_jax.formats.contents import TIME_LIKE, TIME_NAME, UNIT

Column = Float[np.ndarray, " rows"]

#: The heading of the index that pandas saves, and of one that it has read back.
UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_COUNTER = re.compile(
    r"((rec(ord)?|sample|scan|row|line|frame|seq(uence)?|packet|reading|cycle|snapshot)s?[ _-]*)?"
    r"(id|n[or]\.?|num(ber)?|#|index|idx|counter)?",
    re.I,
)
#: Measurements are called so too, such as a gas or a current, but do not rise in equal steps.
_DOUBTFUL = re.compile(r"NO|Id|(?i:(reading|cycle|line)s?|counter|index|number)")
_QUANTITY = re.compile(
    r"(?<![a-z])(temp(erature)?|set(point)?|target|ramp|pos(ition)?|angle|theta|phase|depth|height"
    r"|distance|displacement|strain|load|force|pressure|speed|voltage)"
    r"(?![a-z]|[ _-]*(step|cycle|n[or]\b|num|#|id|index|count))",
    re.I,
)
#: In seconds, from nanoseconds to days.
_UNITS = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, 86400])
_RATIOS = np.unique(_UNITS[:, None] / _UNITS)
#: In fewer rows, a state may well rise evenly by chance.
_FEWEST_ROWS = 8


def find_spare_columns(
    table: np.ndarray, headings: Sequence[str], times: Column | None, taken: Collection[int | None]
) -> list[int]:
    """Those that say nothing but which row it is. The columns `taken` have another use."""
    names = list(headings) or [str(k) for k in range(table.shape[1])]
    free = [k for k in range(table.shape[1]) if k not in taken]
    stems = [re.sub(r"\d+", "0", name) for name in names]
    sizes, spare = Counter(stems), []
    for index in free:
        name, column = names[index], table[:, index].real
        # One of u0, u1, ... is a point of a field, even if a ramp drives it.
        if "0" in stems[index] and sizes[stems[index]] > 1 and not (index == 0 and name.isdigit()):
            continue
        if names_quantity(name):
            continue
        if counts_rows(column, name, times) or (
            times is not None and _repeats(column, name, times)
        ):
            spare.append(index)
    return spare if len(spare) < len(free) else []


def names_quantity(name: str) -> bool:
    """Whether a heading says that something is measured or set, however evenly that rises."""
    if unit := re.search(r"[(\[]\s*(.+?)\s*[)\]]", name):
        # In "t (m)", m may be minutes.
        return bool(UNIT.fullmatch(unit[1])) and not (unit[1] == "m" and _names_time(name))
    return not _names_time(name) and (name == "T" or bool(_QUANTITY.search(name)))


def counts_rows(column: Column, name: str, times: Column | None = None) -> bool:
    """By its name it may skip rows, or start again. By any other, it goes up by exactly one."""
    if len(column) < 2 or not np.array_equal(column, column.round()):
        return False
    steps = np.diff(column)
    # pandas puts its index first, and the rows may have been sorted since it numbered them.
    if name in ("", "Unnamed: 0") or name.startswith("Unnamed: 0."):
        return bool(column.min() >= 0)
    if UNNAMED.fullmatch(name) or _COUNTER.fullmatch(name):
        is_even = not _DOUBTFUL.fullmatch(name) or np.mean(steps == np.median(steps)) >= 0.5
        moves_on = max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.8
        return bool(moves_on and (is_even or (times is not None and follows(column, times))))
    return len(column) >= _FEWEST_ROWS and bool(np.all(steps == 1) or np.all(steps == -1))


def follows(column: Column, times: Column) -> bool:
    """Whether it runs with the times, in any unit, as closely as two clocks do."""
    if not (np.isfinite(column).all() and np.ptp(column) > 0 and np.ptp(times) > 0):
        return False
    first, second = ((x - x.min()) / np.ptp(x) for x in (column, times))
    # A clock that prints whole seconds lags by up to one of its own steps.
    coarsest = max(np.median(np.diff(np.unique(x))) for x in (first, second))
    return bool(np.abs(first - second).max() <= 0.01 + min(coarsest, 0.1))


def _names_time(name: str) -> bool:
    return bool(TIME_NAME.fullmatch(name) or TIME_LIKE.fullmatch(name))


def _repeats(column: Column, name: str, times: Column) -> bool:
    """A ramp is a state, so under any other name it must be the times in a unit of time."""
    if _names_time(name):
        return follows(column, times)
    if len(times) < _FEWEST_ROWS or leading_positions([name]):
        return False
    if not (np.array_equal(np.diff(column) > 0, np.diff(times) > 0) and follows(column, times)):
        return False
    ratio = _RATIOS[np.argmin(np.abs(np.log(_RATIOS * np.ptp(times) / np.ptp(column))))]
    step = np.ptp(column) / (len(column) - 1)
    rounding = 2 * (rounding_error(column).max() + ratio * rounding_error(times).max())
    return bool(np.ptp(column - ratio * times) <= np.clip(rounding, 1e-3 * step, 0.2 * step))
