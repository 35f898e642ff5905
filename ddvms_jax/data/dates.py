"""Dates as times: numbers that count some unit from an origin."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.foreign import to_pandas
from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import InputError, first_line, say

Times = Float[np.ndarray, "*times"]

_MICROSECONDS = {
    "nanoseconds": 1e-3,
    "microseconds": 1,
    "milliseconds": 1e3,
    "seconds": 1e6,
    "minutes": 6e7,
    "hours": 3.6e9,
    "days": 8.64e10,
    "months": 30 * 8.64e10,
    "common_years": 365 * 8.64e10,
}
#: Only these calendars give a month or a year one length.
_CALENDARS_OF = {"months": ("360_day",), "common_years": ("noleap", "365_day")}
_SHORT = {"ns": "nanoseconds", "us": "microseconds", "\u03bcs": "microseconds"}
_SHORT |= {"ms": "milliseconds", "s": "seconds", "sec": "seconds", "min": "minutes"}
_SHORT |= {"h": "hours", "hr": "hours", "d": "days"}
#: As pandas prints one.
_DURATION = re.compile(r"-?\d+ days?\b")
_ZERO = "1970-01-01 00:00:00"
_REAL = ("standard", "gregorian", "proleptic_gregorian")
#: Before this day, the standard calendar is the Julian one, which NumPy and pandas lack.
_REFORM = np.datetime64("1582-10-15", "us")
#: The calendar of a stopwatch, which has a unit but no dates.
ELAPSED = "elapsed"


@final
@dataclass(frozen=True)
class Epoch(Storable, tag="Epoch"):
    """What t = 0 and t = 1 mean. With a time `zone`, the origin is in UTC.

    Some sources count in a unit of no fixed length, such as real months, or in a calendar that
    cftime lacks. Their times stay bare numbers, and the epoch only keeps the source's words.
    """

    unit: str
    origin: str = _ZERO
    calendar: str = ELAPSED
    zone: str | None = None
    decoded: bool = True

    @classmethod
    def parse(cls, units: str, calendar: str = "") -> Self | None:
        """From "hours since 2024-03-01", or from a unit alone if that has a fixed length."""
        word, _, origin = (part.strip() for part in units.partition(" since "))
        unit = _SHORT.get(word) or _SHORT.get(word.lower().removesuffix("s"), word.lower())
        unit, calendar = unit.removesuffix("s") + "s", calendar.lower() or "standard"
        if not re.match(r"[-+]?\d", origin):  # such as "seconds since the start"
            return cls(unit) if _has_length(unit, ELAPSED) else None
        epoch = cls(unit, _in_full(origin), calendar)
        if _has_length(unit, calendar):
            with suppress(ValueError, TypeError):
                epoch.dates(np.zeros(1))
                return epoch
        return cls(word, origin, calendar, decoded=False)

    @classmethod
    def starting(cls, dates: Any, unit: str = "seconds") -> Self:
        """Counts from the first of these."""
        if calendar := getattr(_first(dates), "calendar", ""):
            return cls(unit, _first(dates).isoformat(" "), calendar)
        index = _index(dates)
        elapsed = index.dtype.kind == "m"
        origin = str(np.datetime64(int(_microseconds(index[:1])[0]), "us")).replace("T", " ")
        zone = None if elapsed or index.tz is None else _zone_name(index)
        calendar = ELAPSED if elapsed else "proleptic_gregorian"
        return cls(unit, origin.removesuffix(".000000"), calendar, zone)

    @property
    def has_dates(self) -> bool:
        return self.has_origin and self.decoded

    @property
    def has_origin(self) -> bool:
        return self.calendar != ELAPSED

    def times(self, dates: Any) -> Times:
        """Dates, or durations from the origin, as numbers."""
        shape = np.shape(dates)
        if not self.decoded:
            raise InputError(f"The data counts {self}, which gives no dates. Give numbers.")
        if self.has_dates and (self.calendar not in _REAL or _needs_cftime(dates)):
            each = [self._microseconds_in_calendar(date) - self._offset for date in np.ravel(dates)]
            return np.reshape(each, shape) / _MICROSECONDS[self.unit]
        index = _index(dates)
        offset = self._offset
        if index.dtype.kind == "m":
            offset, rest = 0 if self.has_dates else offset, index.nanoseconds
        elif self.has_dates:
            index, rest = self._in_utc(index), index.nanosecond
        else:
            raise _no_dates()
        spans = _microseconds(index) - offset + np.asarray(rest) / 1e3
        return spans.reshape(shape) / _MICROSECONDS[self.unit]

    def dates(self, times: Float[np.ndarray, " times"]) -> Any:
        """As datetime64; with a zone, as a pandas index; in another calendar, as cftime's."""
        instants = self._offset + np.round(times * _MICROSECONDS[self.unit]).astype(np.int64)
        dates = instants.astype("datetime64[us]")
        julian = self.calendar != "proleptic_gregorian" and np.any(dates < _REFORM)
        if julian or self.calendar not in _REAL:
            import cftime

            return cftime.num2date(instants, f"microseconds since {_ZERO}", self.calendar)
        return _index(dates).tz_localize("UTC").tz_convert(self.zone) if self.zone else dates

    def texts(self, times: Float[np.ndarray, " times"]) -> list[str]:
        dates = self.dates(times)
        return [x.isoformat() for x in (dates.tolist() if dates.dtype.kind == "M" else dates)]

    def converted(self, times: Times, source: "Epoch | None") -> Times:
        """Times that count as `source` does, on this clock. Bare numbers stay as they are."""
        if source is None or source == self:
            return times
        if not (self.decoded and source.decoded):
            raise InputError(f"Times in {source} cannot be put in {self}. Give data on one clock.")
        shift = source._offset - self._offset if self.has_dates == source.has_dates else 0
        if self.has_dates and source.has_dates:
            if self.calendar != source.calendar and not {self.calendar, source.calendar} <= {
                *_REAL
            }:
                raise InputError(
                    f"The calendars {self.calendar} and {source.calendar} differ. Give data in one."
                )
            if self.zone and not source.zone:
                return self.times(source.dates(times))
            if source.zone and not self.zone:
                _say_utc(source.zone)
        return (times * _MICROSECONDS[source.unit] + shift) / _MICROSECONDS[self.unit]

    def in_unit_of(self, other: "Epoch") -> Self:
        if not (self.decoded and other.decoded):
            return self
        if not _has_length(other.unit, self.calendar):
            raise InputError(
                f"Times in {self} cannot be put in {other.unit} of the {other.calendar} calendar. "
                "Give data in one calendar."
            )
        return replace(self, unit=other.unit)

    def __str__(self) -> str:
        return f"{self.unit} since {self.origin}" if self.has_origin else self.unit

    @cached_property
    def _offset(self) -> int:
        """Of the origin, in microseconds from the start of 1970."""
        if self.origin == _ZERO:
            return 0
        import cftime

        calendar = self.calendar if self.has_dates else "proleptic_gregorian"
        zero = cftime.num2date(0, f"microseconds since {_ZERO}", calendar)
        return -int(cftime.date2num(zero, f"microseconds since {self.origin}", calendar))

    def _microseconds_in_calendar(self, date: Any) -> int:
        text = date.isoformat() if hasattr(date, "isoformat") else str(date)
        try:
            return replace(self, origin=_in_full(text.replace("T", " ")[:26]))._offset
        except (ValueError, TypeError):
            raise InputError(f"{text} is no date of the {self.calendar} calendar.") from None

    def _in_utc(self, index: Any) -> Any:
        if index.tz is not None:
            if not self.zone:
                _say_utc(_zone_name(index))
            return index
        if self.zone in (None, "UTC"):
            return index
        say(f"Dates with no time zone were taken to be in {self.zone}, as the data's are.")
        return localise(index, str(self.zone))


def is_dates(values: Any) -> bool:
    """Dates, periods or durations: of NumPy, pandas, polars, xarray, cftime or Python, or text."""
    values = to_pandas(values)
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind not in "OU":
        return kind in "Mm"
    first = _first(values)
    if isinstance(first, str):
        return bool(re.match(r"\d{4}-\d\d(-\d\d|$)", first) or _DURATION.match(first))
    moments = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(first, moments) or hasattr(first, "calendar") or _is_period(first)


def with_epoch(values: Any, epoch: Epoch | None = None) -> tuple[Any, Epoch | None]:
    """Dates as numbers, on the clock of `epoch` or else from the first. Numbers pass through."""
    if not is_dates(values):
        return values, epoch
    epoch = epoch or Epoch.starting(values)
    return epoch.times(values), epoch


def on_clock(values: Any, epoch: Epoch | None) -> Any:
    """Likewise, for data that has its clock already."""
    if epoch is None and is_dates(values):
        raise _no_dates()
    return with_epoch(values, epoch)[0]


def moment(time: float, epoch: Epoch | None) -> str:
    """For messages."""
    if not (epoch and epoch.has_dates):
        return f"t = {time:g}"
    return re.sub(r"\.\d+", "", epoch.texts(np.array([time]))[0])


def localise(index: Any, zone: str) -> Any:
    """Clock times in this zone. Their order tells the two passes of the hour that repeats."""
    try:
        return index.tz_localize(zone, ambiguous="infer")
    except KeyError:
        raise InputError(f"{zone!r} is no time zone. Give one such as Europe/Paris.") from None
    except Exception as error:  # pandas 2 raises the errors of pytz
        raise InputError(
            f"The dates do not fit the time zone {zone}: {first_line(error)}. Give them in UTC, "
            "or with their offsets."
        ) from None


def _has_length(unit: str, calendar: str) -> bool:
    return unit in _MICROSECONDS and calendar in _CALENDARS_OF.get(unit, [calendar])


def _in_full(date: str) -> str:
    """cftime refuses "2000-01", and drops an hour that has no minutes. xarray reads both."""
    if ":" not in date and not re.fullmatch(r"-?\d+-\d+-\d+", date):
        import pandas as pd

        with suppress(ValueError):
            return str(pd.to_datetime(date, format="ISO8601"))
    return date


def _needs_cftime(dates: Any) -> bool:
    """Its own dates, and those before 1678, where pandas 2 has none and the calendars part."""
    first = next(iter(np.ravel(dates[:1] if np.ndim(dates) else dates)), None)
    year = re.match(r"(-?\d{4})-", str(first))
    return hasattr(first, "calendar") or bool(year and int(year[1]) < 1678)


def _is_period(value: Any) -> bool:
    return hasattr(value, "start_time")


def _first(values: Any) -> Any:
    values = to_pandas(values)
    while isinstance(values, list | tuple) and values:
        values = values[0]
    if getattr(values, "ndim", 0) and hasattr(values, "__array__"):
        return next(iter(np.asarray(values, object).flat), None)
    return values.item() if hasattr(values, "shape") and values.dtype.kind in "OU" else values


def _index(dates: Any) -> Any:
    import pandas as pd

    dates = to_pandas(dates)
    flat = dates if isinstance(dates, pd.Index | pd.Series) else np.ravel(np.asarray(dates))
    first = _first(flat[:1])
    try:
        if (
            flat.dtype.kind == "m"
            or isinstance(first, datetime.timedelta)
            or (isinstance(first, str) and _DURATION.match(first))
        ):
            index = pd.TimedeltaIndex(pd.to_timedelta(flat))
        elif _is_period(first):
            index = pd.PeriodIndex(flat).to_timestamp()
        elif flat.dtype.kind == "M":
            index = pd.DatetimeIndex(flat)
        else:
            # The offset changes within a year, so the dates meet in UTC.
            texts = [x.isoformat() if hasattr(x, "calendar") else x for x in flat.tolist()]
            zone = pd.Timestamp(texts[-1]).tz
            index = pd.to_datetime(texts, utc=zone is not None, format="ISO8601")
            index = index if zone is None else index.tz_convert(zone)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot read the dates: {first_line(error)}. Write them as 2024-03-01T13:00."
        ) from None
    if index.hasnans:
        raise InputError(f"Date {np.argmax(index.isna())} is missing. Remove that row.")
    return index


def _microseconds(index: Any) -> np.ndarray:
    index = index.tz_convert(None) if getattr(index, "tz", None) else index
    return index.values.astype(f"{index.dtype.kind}8[us]").astype(np.int64)


def _zone_name(index: Any) -> str:
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return name or str(datetime.timezone(index[-1].utcoffset()))


def _say_utc(zone: str) -> None:
    if zone != "UTC":
        say(f"Dates with no time zone were taken to be in UTC, beside others in {zone}.")


def _no_dates() -> InputError:
    return InputError("The data's times are not dates. Give numbers, or load data that has dates.")
