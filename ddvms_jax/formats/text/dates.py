"""Dates, times of day and durations in a table. They are found here, and pandas reads them."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.errors import AmbiguousDatesError, InputError, say
from ddvms_jax.formats.text.cells import COMMENT, Line

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = (
    r"(?P<day>\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d\d?(?P<b>[-/.])\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
    r"|\d{4}(?:-(?:0[1-9]|1[0-2])|-?Q[1-4])(?!-))"
)
_CLOCK = (
    r"(?P<clock>\d+:\d\d(?::\d\d)?(?:%s\d+)?)(?: ?(?P<half>[ap]m))?"
    r"(?: ?(?P<offset>Z|UTC|GMT|[+-]\d\d:\d\d|(?<! )[+-]\d\d(?:\d\d)?))?"
)
_BETWEEN = r"""(?(day)(?:T|,? +|["']?[,;\t|]["']?))"""
# The start of a duration: "2 days 03:00:00", "2.03:00:00" or "-0:00:05".
_SPAN = r"(?P<sign>-)?(?:(?P<days>\d+)(?: days?(?:,? \+?(?=\d+:))?|\.(?=\d\d:\d\d:)))?"
_STAMP = rf"(?<![\w.+:-])(?=-?\w)(?:{_DAY}|{_SPAN})(?:{_BETWEEN}{_CLOCK})?(?<=\w)(?![\w.:])"
#: A comma marks the decimals of seconds only where it does not part the cells.
_STAMPS = {
    comma: re.compile(_STAMP % ("[.,]" if comma else r"\."), re.I) for comma in (False, True)
}
_FORMATS = {"year first": "%Y-%m-%d", "day first": "%d-%m-%Y", "month first": "%m-%d-%Y"}
_HOUR_SECONDS, _DAY_SECONDS = 3600, 86400
_MINUTES_FIRST = re.compile(r"(?<![\w:])\[?m(m|in)?\]?:s", re.I)


class Marked(NamedTuple):
    """Each of the `stamps` is replaced by its number, and comes after text like `prefix`."""

    lines: list[Line]
    stamps: list[re.Match[str]]
    prefix: str


def mark_dates(lines: list[Line]) -> Marked | None:
    """None unless the last rows have a date or a time of day, in one and the same column."""
    last = [line for _, line in lines[-6:] if not COMMENT.match(line)]
    pattern = _STAMPS[any(";" in line or "\t" in line for line in last[-2:])]
    found = [match for line in last if (match := _search(pattern, line))]
    places = [_place(match) for match in found]
    if not found or places.count(places[-1]) < min(2, len(last) - 1):
        return None
    stamps: list[re.Match[str]] = []
    result = []
    for number, line in lines:
        match = None if COMMENT.match(line) else _search(pattern, line)
        if (
            match
            and _place(match) == places[-1]
            and re.search(r"[\d,;\t]", line[: match.start()] + line[match.end() :])
        ):
            line = f"{line[: match.start()]}{len(stamps)}e0{line[match.end() :]}"
            stamps.append(match)
        result.append((number, line))
    return Marked(result, stamps, found[-1].string[: found[-1].start()]) if stamps else None


def in_heading(cells: Sequence[str]) -> list[re.Match[str]]:
    """The stamps at its end."""
    matches = [_STAMPS[False].fullmatch(cell) for cell in cells][::-1]
    return [x for x in matches[: [*matches, None].index(None)] if x][::-1]


def in_column(cells: Sequence[Any]) -> list[re.Match[str]]:
    """A stamp for each cell, or none."""
    matches = (_STAMPS[True].fullmatch(str(cell).strip()) for cell in cells)
    stamps = [match for match in takewhile(bool, matches) if match]
    return stamps if len(stamps) == len(cells) else []


def _search(pattern: re.Pattern[str], line: str) -> re.Match[str] | None:
    """A month or a count of days, such as 2024-01, is as likely a label if a date follows."""
    vague = None
    for match in pattern.finditer(line):
        if match["clock"] or not re.fullmatch(r"\d{4}-?Q?\d+|.* days?", match[0], re.I):
            return match
        vague = vague or match
    return vague


def _place(match: re.Match[str]) -> int:
    """How many cells lie before it, whatever parts them."""
    before = match.string[: match.start()]
    mark = next((x for x in ";|\t," if x in before), None)
    return before.count(mark) if mark else len(before.strip("\"' ").split())


def parse_dates(
    stamps: Sequence[re.Match[str]], dayfirst: bool | None, path: Path | str, heading: str = ""
) -> tuple[np.ndarray, Epoch]:
    """As seconds since the first, or since 0:00 if they have no days."""
    import pandas as pd

    # Spreadsheets show fractions of a second as minutes:seconds.
    clocks = [stamp["clock"] or "" for stamp in stamps]
    in_minutes = bool(_MINUTES_FIRST.search(heading)) or any(
        re.fullmatch(r"\d+:\d\d[.,]\d+", clock) for clock in clocks
    )
    seconds = np.array([_seconds(stamp, in_minutes) for stamp in stamps])
    if not all(stamp["day"] for stamp in stamps):
        if any(stamp["day"] for stamp in stamps):
            raise InputError(f"Some times in {path} have a date, and some have none. Add it.")
        if any(stamp["days"] for stamp in stamps):
            spans = pd.to_timedelta(np.round(seconds * 1e9).astype(np.int64))
            epoch = Epoch.starting(spans)
            return epoch.times(spans), epoch
        hourly = in_minutes and all(clock.count(":") == 1 for clock in clocks)
        return _unwrap(seconds, _HOUR_SECONDS if hourly else _DAY_SECONDS), Epoch("seconds")
    days = _days([stamp["day"] for stamp in stamps], dayfirst, path)
    dates = days + pd.to_timedelta(np.round(seconds * 1e9).astype(np.int64))
    if any(offsets := [stamp["offset"] for stamp in stamps]):
        if not all(offsets):
            raise InputError(f"Some dates in {path} have a time zone, and some have none. Add it.")
        zones = {
            x: pd.Timestamp("2000-01-01T00:00" + ("Z" if x.isalpha() else x)) for x in {*offsets}
        }
        dates -= pd.to_timedelta([zones[x].utcoffset() for x in offsets])
        dates = dates.tz_localize("UTC").tz_convert(zones[offsets[-1]].tz)
    epoch = Epoch.starting(dates.sort_values())
    return epoch.times(dates), epoch


def _seconds(stamp: re.Match[str], in_minutes: bool) -> float:
    parts = [float(x) for x in (stamp["clock"] or "0:0").replace(",", ".").split(":")]
    hours, minutes, seconds = [0, *parts][-3:] if in_minutes else [*parts, 0][:3]
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"].lower() == "pm" else 0)
    clock, days = 3600 * hours + 60 * minutes + seconds, _DAY_SECONDS * int(stamp["days"] or 0)
    if not stamp["sign"]:
        return days + clock
    # In "-1 days +23:00:00", only the days are negative.
    return clock - days if "day" in stamp[0].lower() else -clock - days


def _unwrap(seconds: np.ndarray, period: int) -> np.ndarray:
    """A clock starts again after each `period`. A stopwatch counts on, and is left as it is."""
    # Some clocks call the first hour of a day 24.
    if len(seconds) < 2 or seconds.min() < 0 or seconds.max() >= period * 25 / 24:
        return seconds
    steps = np.diff(seconds)
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) + 1 else 1
    steps = direction * steps
    turns = steps <= -period / 2
    if seconds[0] == 0:
        # A stopwatch that is reset for the next run has not come round to zero.
        turns &= (seconds[1:] != 0) | (steps + period <= 2 * steps.max())
    return seconds + direction * period * np.append(0, np.cumsum(turns))


def _days(texts: list[str], dayfirst: bool | None, path: Path | str) -> Any:
    import pandas as pd

    rows, distinct = pd.factorize(np.array(texts, object))
    if period := re.fullmatch(r"\d{4}(-\d\d|-?(Q)\d)", texts[0], re.I):
        return pd.PeriodIndex(distinct, freq="Q" if period[2] else "M").to_timestamp()[rows]
    if re.search("[a-z]", texts[0], re.I):
        readings = {
            "named": pd.to_datetime(distinct, format="mixed", dayfirst=True, errors="coerce")
        }
    else:
        plain = pd.Index(distinct).str.replace(r"[/.]", "-", regex=True)
        year = "%Y" if re.search(r"\d{4}", texts[0]) else "%y"
        orders = {None: ["day first", "month first"], True: ["day first"], False: ["month first"]}
        readings = {
            order: pd.to_datetime(
                plain, format=_FORMATS[order].replace("%Y", year), errors="coerce"
            )
            for order in (["year first"] if re.match(r"\d{4}", texts[0]) else orders[dayfirst])
        }
    valid = [days for days in readings.values() if not days.hasnans]
    if not valid:
        order, days = min(readings.items(), key=lambda item: item[1].isna().sum())
        raise InputError(
            f"{distinct[np.argmax(days.isna())]!r} in {path} is no date, {order}. Correct it."
        )
    if len(valid) > 1 and not valid[0].equals(valid[1]):
        example = distinct[np.argmax(valid[0] != valid[1])]
        if "." not in example:
            raise AmbiguousDatesError(
                f"The date {example} in {path} may have the day or the month first. Settle it with "
                "dayfirst=True or False (--dayfirst or --monthfirst)."
            )
        say("Dates with dots were read with the day first. If the month is, give dayfirst=False.")
    return valid[0][rows]
