"""Repair times as files hold them. Only what is plain is repaired, and each repair is reported."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.dates import Epoch, localise, moment
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.rounding import even_grid, rounding_error, undo_rounding

Times = Float[np.ndarray, " times"]
Rows = Int[np.ndarray, " rows"]

MAX_TIMES = 10**7
#: So many of the repeats are looked at, to tell what they are.
_EXAMINED = 9
#: Rows are one state, written twice, if they differ by less than this share of a step's change.
_ALIKE = 0.3
_HOUR = 3600.0


@dataclass(frozen=True)
class SourceClock:
    """Of the data in `source`. `distance` is that between two of its rows, where that is known."""

    source: str
    epoch: Epoch | None = None
    distance: Callable[[int, int], float] | None = None

    def repaired(self, times: Times) -> tuple[Times, Rows]:
        """Increasing times, and which snapshots they belong to."""
        rows = np.arange(len(times))
        if len(times) > 2 and np.all(np.diff(times) < 0):
            say(f"The times of {self.source} fall, so its rows were read from the last.")
            return undo_rounding(times[::-1]), rows[::-1]
        for repair in (self._past_clock_changes, self._unless_coarse, self._with_stamps_mended):
            times = repair(times) if len(_returns(times)) else times
        rows = self.rows_in_order(times)
        return undo_rounding(times[rows]), rows

    def rows_in_order(self, times: Times) -> Rows:
        """A restart goes back to a time already passed. The later copy is the one continued."""
        if not len(returns := _returns(times)):
            return np.arange(len(times))
        if len(starts := run_starts(times)) > 1:
            self._refuse(
                times,
                starts[1] - 1,
                f"It seems to hold {len(starts)} runs. Read one with run= (--run), or all with "
                "load_runs",
            )
        order, usual = np.argsort(times), np.median(np.abs(np.diff(times)))
        if np.abs(np.diff(times[order]) - usual).max() < usual / 10:
            say(f"The rows of {self.source} are out of order, and were sorted by time.")
            return order
        later_minimum = np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
        rows = np.flatnonzero(times < later_minimum)
        if len(returns) > max(2, len(times) // 10) and not self._written_twice(times, returns):
            self._refuse(
                times,
                returns[0],
                f"That happens {len(returns):,} times, too often for restarts. Print more digits, "
                "or give dt= (--dt)",
            )
        if returns[-1] == len(times) - 2 and np.sum(times >= times[-1]) > 3:
            self._refuse(
                times,
                returns[-1],
                "No row follows it, so it is no plain restart. Correct or remove that row",
            )
        how_often = f" ({len(returns):,} times in all)" if len(returns) > 1 else ""
        say(
            f"{self.source} goes back to {moment(times[returns[0] + 1], self.epoch)}, as at a "
            f"restart{how_often}. The later copy was kept, "
            f"and {len(times) - len(rows):,} of {len(times):,} rows were left out."
        )
        return rows

    def _refuse(self, times: Times, row: int, cause: str) -> None:
        later, earlier = (moment(times[x], self.epoch) for x in (row + 1, row))
        raise InputError(
            f"The times of {self.source} must increase, but in row {row + 1}, counted from 0, "
            f"{later} follows {earlier}. {cause}."
        )

    def _past_clock_changes(self, times: Times) -> Times:
        """Where summer time ends, a night's hour is written twice, with other values."""
        epoch = self.epoch
        if epoch is None or epoch.zone or not epoch.has_dates:
            return times
        hour, mended = Epoch(epoch.unit).converted(np.array(_HOUR), Epoch("seconds")), times.copy()
        for row in _returns(times)[:100]:
            usual, when = _usual_step(times, row), moment(times[row + 1], epoch)
            at_night = when[5:7] in ("03", "04", "09", "10", "11") and when[11:13] in (
                "23",
                "00",
                "01",
                "02",
                "03",
            )
            first = int(np.argmin(np.abs(times[: row + 1] - times[row + 1])))
            if (
                at_night
                and abs(times[row + 1] + hour - times[row] - usual) < usual / 2
                and not self._alike(first, row + 1)
            ):
                mended[row + 1 :] += hour
                say(
                    f"The hour from {when} is in {self.source} twice, as when summer time ends. "
                    "Later dates were moved on by an hour. To keep them, give timezone= "
                    "(--timezone)."
                )
        return mended

    def _unless_coarse(self, times: Times) -> Times:
        """Times that were printed with too few digits repeat, while the state moves on."""
        repeats = _returns(times)
        if np.any(np.diff(times) < 0) or not np.ptp(times) or self._written_twice(times, repeats):
            return times
        error = rounding_error(times, whole_units=True)
        # A few repeats may as well be restarts, unless the state plainly moves through them.
        plain = len(repeats) > 2 or all(self._moves_through(row, len(times)) for row in repeats)
        even = even_grid(times, error) if plain and error.max() < np.ptp(times) / 40 else None
        if even is None:
            return times
        say(
            f"The times of {self.source} are printed too coarsely, and {len(repeats):,} of them "
            f"repeat. All rows were kept, {even[1] - even[0]:.4g} apart. Or give dt= (--dt)."
        )
        return even

    def _with_stamps_mended(self, times: Times) -> Times:
        """One bad stamp lies between two that are two steps apart."""
        mended, returns = times.copy(), _returns(times)
        for back in returns if len(returns) <= max(2, len(times) // 10) else ():
            for row in {back, back + 1} - {0, len(times) - 1}:
                if 1.5 < (mended[row + 1] - mended[row - 1]) / _usual_step(times, back) < 2.5:
                    mended[row] = (mended[row - 1] + mended[row + 1]) / 2
                    break
        if len(bad := np.flatnonzero(mended != times)):
            say(
                f"{len(bad):,} time(s) of {self.source} lie out of order, first that of row "
                f"{bad[0]}, {moment(times[bad[0]], self.epoch)}. Each was put between its "
                "neighbours."
            )
        return mended

    def _written_twice(self, times: Times, returns: Rows) -> bool:
        some = returns[:: len(returns) // _EXAMINED + 1].tolist()
        return all(times[row] == times[row + 1] and self._alike(row, row + 1) for row in some)

    def _alike(self, first: int, second: int) -> bool:
        if self.distance is None:
            return False
        return self.distance(first, second) <= _ALIKE * self.distance(first, max(first - 1, 0))

    def _moves_through(self, row: int, count: int) -> bool:
        if self.distance is None or not 0 < row < count - 2:
            return False
        steps = [self.distance(x, x + 1) for x in (row - 1, row, row + 1)]
        return 2 * max(steps) < self.distance(row - 1, row + 2)


def run_starts(times: Times) -> Rows:
    """Where the times go back to the very start, or undo nearly all that went before."""
    later = _returns(times) + 1
    later = later[times[later] < times[later - 1]]
    reached = np.maximum.accumulate(times)[later - 1] - times[0]
    usual = np.median(np.abs(np.diff(times))) if len(later) else 0.0
    anew = times[later] - times[0] <= np.clip(reached / 20, usual / 2, None)
    return np.append(0, later[anew])


def in_zone(times: Times, epoch: Epoch | None, zone: str | None) -> tuple[Times, Epoch | None]:
    """Dates that have no zone become clock times in this one."""
    if zone is None or epoch is None or not epoch.has_dates:
        return times, epoch
    import pandas as pd

    index = pd.DatetimeIndex(epoch.dates(times))
    index = (
        index.tz_convert(localise(index[:0].tz_localize(None), zone).tz)
        if epoch.zone
        else localise(index, zone)
    )
    zoned = Epoch.starting(index, epoch.unit)
    return zoned.times(index), zoned


def _returns(times: Times) -> Rows:
    """The rows after which the time does not rise."""
    return np.flatnonzero(np.diff(times) <= 0)


def _usual_step(times: Times, row: int) -> float:
    steps = np.diff(times[max(row - 8, 0) : row + 10])
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else np.inf
