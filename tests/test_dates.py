"""Dates are times, and keep their origin from file to file and from a fit to its forecast."""

import datetime

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import ddvms, linear_fit, put, relative, wave
from hypothesis import given, settings
from hypothesis import strategies as st

import ddvms_jax as dv

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
U = wave(0.1 * np.arange(72), points=3)
HOURS = pd.date_range("2024-03-13T05:00", periods=72, freq="h")


def log(name, texts, values=U, heading="when,a,b,c", gap=","):
    return put(name, heading, *([x, *row] for x, row in zip(texts, values, strict=False)), gap=gap)


@pytest.mark.parametrize(
    ("form", "heading", "gap"),
    [
        ("%Y-%m-%dT%H:%M:%S", "time,a,b,c", ","),
        ("%Y/%m/%d %H:%M", "time,a,b,c", ","),
        ('"%Y-%m-%d %H:%M:%S.%f"', '"TIMESTAMP","a","b","c"', ","),
        ("%d.%m.%Y %H:%M", "Zeit;a;b;c", ";"),
        ("%d.%m.%Y;%H:%M:%S,000", "Datum;Uhrzeit;a;b;c", ";"),
        ("%d/%m/%y %H:%M", "time\ta\tb\tc", "\t"),
        ("%-m/%-d/%Y %-I:%M:%S %p", "time,a,b,c", ","),
        ("%m/%d/%Y,%H:%M", "Date,Time,a,b,c", ","),
        ("%Y-%m-%d %H:%M:%S", "# date time a b c", " "),
        ("%d-%b-%Y %H:%M:%S", "time,a,b,c", ","),
        ('"%b %d, %Y %H:%M"', "time,a,b,c", ","),
    ],
)
def test_dates_as_loggers_and_spreadsheets_write_them(form, heading, gap):
    snapshots = dv.load_snapshots(
        log("a.csv", HOURS.strftime(form), U, f"Saved on 01/02/2024\n{heading}", gap)
    )
    np.testing.assert_array_equal(snapshots.dates, HOURS)
    np.testing.assert_array_equal(snapshots.times, 3600 * np.arange(72))
    np.testing.assert_array_equal(snapshots.states, U)
    assert snapshots.labels.columns == ("a", "b", "c")


def test_a_date_may_follow_other_columns_and_a_time_of_day_may_pass_midnight():
    rows = ([f"rig{k % 2}", *u, when] for k, (u, when) in enumerate(zip(U, HOURS, strict=True)))
    with pytest.warns(dv.ReadWarning, match=r"'rig'.*text"):
        np.testing.assert_array_equal(
            dv.load_snapshots(put("a.csv", "rig,a,b,c,at", *rows)).dates, HOURS
        )
    times = dv.load_snapshots(log("b.csv", HOURS.strftime("%H:%M:%S"))).times
    np.testing.assert_array_equal(times, 3600 * (5 + np.arange(72)))


@pytest.mark.parametrize("step", ["D", "MS", "min"])
def test_day_and_month_are_asked_for_if_both_orders_fit(step):
    dates = pd.date_range("2024-03-01", periods=9, freq=step)
    path = log("a.csv", dates.strftime("%m/%d/%Y %H:%M"))
    with pytest.raises(dv.InputError, match=r"day or the month first.*dayfirst="):
        dv.load_snapshots(path)
    np.testing.assert_array_equal(dv.load_snapshots(path, dayfirst=False).dates, dates)


def test_the_other_files_of_a_log_settle_the_order_of_day_and_month():
    dates = pd.date_range("2024-03-01", periods=72, freq="h")
    for day in range(3):
        rows = slice(24 * day, 24 * day + 24)
        log(f"day_{3 - day}.csv", dates[rows].strftime("%-m/%-d/%Y %H:%M"), U[rows])
    with pytest.warns(dv.ReadWarning, match="month first"):
        snapshots = dv.load_snapshots("day_*.csv", states=["c", "a"])
    np.testing.assert_array_equal(snapshots.dates, dates)
    np.testing.assert_array_equal(snapshots.states, U[:, [2, 0]])


@pytest.mark.parametrize("step", ["h", "15min"])
def test_the_autumn_clock_change_loses_no_row(step):
    dates = pd.date_range("2024-10-26T20:00", periods=40, freq=step, tz="Europe/Berlin")
    even = (dates - dates[0]).total_seconds()
    plain, offsets = log("a.csv", dates.strftime("%d.%m.%Y %H:%M")), log("b.csv", dates.astype(str))
    with pytest.warns(dv.ReadWarning, match="summer time"):
        np.testing.assert_array_equal(dv.load_snapshots(plain).times, even)
    frame = pd.DataFrame(U[:40], dates)
    for snapshots in (
        dv.load_snapshots(plain, timezone="Europe/Berlin"),
        *map(dv.load_snapshots, (offsets, frame)),
    ):
        np.testing.assert_array_equal(snapshots.times, even)
        assert (snapshots.dates == dates).all()


def test_inputs_and_outputs_from_other_files_are_matched_by_date_and_by_unit():
    states, earlier = (
        log("run.csv", HOURS.tz_localize("UTC").astype(str)[6:30], U[6:30]),
        HOURS.tz_localize("UTC"),
    )
    log(
        "in.csv", earlier.tz_convert("Asia/Tokyo").astype(str), np.arange(72)[:, None], "time,valve"
    )
    minutes = xr.DataArray(np.arange(72.0), {"time": HOURS}, name="drag")
    minutes.to_netcdf("out.nc", encoding={"time": {"units": "minutes since 2020-01-01"}})
    snapshots = dv.load_snapshots(states, inputs="in.csv", outputs="out.nc:drag")
    assert (
        snapshots.inputs.ravel().tolist() == snapshots.outputs["drag"].tolist() == [*range(6, 30)]
    )
    assert snapshots.input_names == ("valve",)
    fine = log("fine.csv", 0.5 * np.arange(9), U, "t [s],a,b,c")
    log("slow.csv", 1000 * np.arange(5), np.arange(5)[:, None], "time (ms),valve")
    with pytest.warns(dv.ReadWarning, match="interpolated"):
        assert dv.load_snapshots(fine, inputs="slow.csv").inputs.ravel().tolist() == [
            x / 2 for x in range(9)
        ]


def test_dates_in_the_names_of_files_and_in_an_archive():
    days = pd.date_range("2024-02-27", periods=5)
    for day, state in zip(days, U, strict=False):
        np.save(f"sst_{day:%Y%m%d}.npy", state)
    np.savez("all.npz", u=U[:5], when=days.values)
    for source in ("sst_*.npy", "all.npz"):
        np.testing.assert_array_equal(dv.load_snapshots(source).dates, days)
    np.testing.assert_array_equal(dv.load_snapshots("sst_*.npy", dt=2).times, [0, 2, 4, 6, 8])


@pytest.mark.sweep
@settings(max_examples=5)
@given(st.integers(-40_000, 40_000), st.sampled_from(["us", "s", "h", "D"]))
def test_shifting_the_dates_or_changing_their_step_leaves_the_forecast(days, unit):
    dates = (
        np.datetime64("2000-01-01")
        + np.timedelta64(days, "D")
        + np.arange(72) * np.timedelta64(5, unit)
    )
    rom = linear_fit(dv.Snapshots(U[:50], dates[:50]))
    assert relative(rom.forecast(dates[50:]), U[50:]) < 1e-4
    recent = dv.Snapshots(U[55:60], pd.DatetimeIndex(dates[55:60]))
    assert relative(rom.forecast(dates[60:].astype(str).tolist(), after=recent), U[60:]) < 1e-4


def test_a_model_keeps_its_clock_in_its_file_and_in_a_models_calendar():
    dates = cftime.num2date(np.arange(72), "days since 1850-01-10", "360_day")
    data = xr.DataArray(U, {"time": dates}, ("time", "x"), name="h")
    data[:50].to_netcdf("a.nc")
    data[55:60].to_netcdf("b.nc", encoding={"time": {"units": "hours since 1850-03-01"}})
    linear_fit(dv.load_snapshots("a.nc"), trust=True).save("rom.h5")
    rom, recent = dv.load("rom.h5"), dv.load_snapshots("b.nc")
    assert relative(rom.forecast(["1850-02-30", "1850-03-01"]), U[50:52]) < 1e-4
    np.testing.assert_array_equal(rom.trust.error(dates[50:]), rom.trust.error(np.arange(50.0, 72)))
    for times in (dates[60:], recent.times[-1] + 24 * np.arange(1, 13)):
        assert relative(rom.forecast(times, after=recent), U[60:]) < 1e-4
    assert len(recent.between("1850-03-06", cftime.datetime(1850, 3, 8, calendar="360_day"))) == 3


def test_dates_are_refused_by_data_that_has_none(rom, snapshots):
    for action in (rom.forecast, snapshots.between):
        with pytest.raises(dv.InputError, match="not dates"):
            action([datetime.date(2024, 3, 1)])


def test_the_command_line_takes_dates_and_gives_them_back():
    linear_fit(dv.load_snapshots(log("a.csv", HOURS.astype(str)), stop=HOURS[40])).save("rom.h5")
    log("new.csv", HOURS[50:60].strftime("%d.%m.%Y %H:%M"), U[50:60, ::-1], "time,c,b,a")
    done = ddvms("predict", "rom.h5", "--after", "new.csv", "--until", HOURS[-1].isoformat())
    assert done.returncode == 0, done.stderr
    written = pd.read_csv("new_forecast.csv", index_col=0, parse_dates=True)
    np.testing.assert_array_equal(written.index, HOURS[59:])
    assert relative(written[["a", "b", "c"]].to_numpy(), U[59:]) < 1e-4


@pytest.mark.parametrize(
    ("heading", "texts", "seconds"),
    [
        ("time", "0:00:00 1:00:00 8:00:00 36:00:00 164:00:00", [0, 3600, 28800, 129600, 590400]),
        ("time", "0:30 1:00 2:00 21:00 23:00", [1800, 3600, 7200, 75600, 82800]),
        ("time", "20:00 24:00 48:00 72:00 1000:30", [72000, 86400, 172800, 259200, 3601800]),
        ("time", "0:00:00.5 13:00:00.25 50:00:00.125", [0.5, 46800.25, 180000.125]),
        ("time", "-0:00:02 -0:00:01 0:00:00 0:00:01", [-2, -1, 0, 1]),
        ("time", "23:00 24:00 01:00 02:00", [82800, 86400, 90000, 93600]),
        ("time", "22:00 23:00 07:00 21:00 01:00", [79200, 82800, 111600, 162000, 176400]),
        ("time", "00:00 12:00 00:00 12:00 00:00", [0, 43200, 86400, 129600, 172800]),
        ("time", "59:58.5 59:59.5 00:00.5 00:01.5", [3598.5, 3599.5, 3600.5, 3601.5]),
        ("time", "00:00.5 40:00.5 135:00.5", [0.5, 2400.5, 8100.5]),
        ("time (mm:ss)", "00:30 25:00 61:00", [30, 1500, 3660]),
        ("time (hh:mm:ss)", "00:00:00 12:00:00 1.12:00:00", [0, 43200, 129600]),
    ],
)
def test_a_stopwatch_counts_on_and_a_clock_comes_round(heading, texts, seconds):
    snapshots = dv.load_snapshots(
        log("a.csv", texts.split(), U[: len(seconds)], f"{heading},a,b,c")
    )
    np.testing.assert_array_equal(snapshots.times, seconds)


def test_times_of_day_may_fall_through_midnight_and_a_stopwatch_may_be_reset():
    with pytest.warns(dv.ReadWarning, match="from the last"):
        falling = dv.load_snapshots(log("a.csv", HOURS[::-1].strftime("%H:%M"), U[::-1]))
    np.testing.assert_array_equal(np.diff(falling.times), 3600)
    np.testing.assert_array_equal(falling.states, U)
    for length in (18, 36):
        path = log("b.csv", [f"{k % length}:00:00" for k in range(2 * length)], U[: 2 * length])
        second = dv.load_snapshots(path, run=1)
        np.testing.assert_array_equal(second.times, 3600 * np.arange(length))
        np.testing.assert_array_equal(second.states, U[length : 2 * length])


@pytest.mark.parametrize(
    "index",
    [
        pd.timedelta_range("-1s", periods=72, freq="100ms"),
        pd.timedelta_range("5h", periods=72, freq="13h"),
        pd.timedelta_range(0, periods=72, freq="D"),
        *(pd.period_range("2020-01-13", periods=72, freq=step) for step in ("min", "D", "M", "Q")),
    ],
)
@pytest.mark.parametrize("gap", ",;")
def test_durations_and_periods_are_the_same_in_a_frame_and_in_its_file(index, gap):
    frame = pd.DataFrame(U, index, list("abc"))
    frame.to_csv("a.csv", sep=gap)
    starts = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    expected = dv.Snapshots(U, index)
    np.testing.assert_allclose(expected.times, (starts - starts[0]).total_seconds())
    for source in (frame, frame.reset_index(), "a.csv"):
        snapshots = dv.load_snapshots(source)
        np.testing.assert_allclose(snapshots.times, expected.times)
        np.testing.assert_array_equal(snapshots.states, U)
        assert snapshots.epoch == expected.epoch


def test_durations_as_python_prints_them():
    texts = [f'"{datetime.timedelta(hours=7 * k)}"' for k in range(72)]
    np.testing.assert_array_equal(
        dv.load_snapshots(log("a.csv", texts)).times, 7 * 3600 * np.arange(72)
    )


def test_a_forecast_at_periods_durations_and_polars_dates():
    periods = HOURS.to_period("h")
    rom = linear_fit(pd.DataFrame(U[:50], periods[:50]))
    later, spans = periods[50:], HOURS[50:] - HOURS[0]
    for times in (
        later,
        list(later),
        pd.Series(later),
        later.array,
        spans,
        spans.astype(str),
        pl.Series(HOURS[50:]),
        pl.Series(spans),
    ):
        assert relative(rom.forecast(times), U[50:]) < 1e-4
    assert len(dv.Snapshots(U, periods).between(periods[3], periods[7])) == 5
