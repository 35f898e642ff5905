"""A log gives the same states whatever holds it, and whatever else its logger wrote."""

import datetime
import gzip
import io
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from helpers import put, wave

import ddvms_jax as dv

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
ROWS = np.arange(40)
TIMES, U = ROWS / 8, wave(ROWS / 8, points=3)
DATES = pd.Timestamp("2024-05-13T10:00") + pd.to_timedelta(TIMES, "s")
LOG = pd.DataFrame({"time": TIMES, **dict(zip("abc", U.T, strict=True))})


def check(source, warning=None, times=TIMES, **options):
    with pytest.warns(dv.ReadWarning, match=warning) if warning else warnings.catch_warnings():
        run = dv.load_snapshots(source, **options)
    np.testing.assert_allclose(run.states, U, atol=1e-14)
    np.testing.assert_allclose(run.times, times, atol=1e-9)
    return run


# Counters and second clocks


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("RECORD", 500 + ROWS + 3 * (ROWS > 20)),
        ("id", 7 + ROWS**2),
        ("Load step", ROWS + 1),
        ("Reading", 3 * ROWS),
        ("Sample #", 10 * ROWS),
        ("Lfd", ROWS + 1),
        ("Unnamed: 0", ROWS % 25),
        ("Elapsed (s)", TIMES + 0.004 * np.sin(ROWS)),
        ("unix_time", 1.7e9 + np.floor(TIMES * 4) / 4),
        ("t (min)", (TIMES / 60).round(4)),
        ("convective time", 2.7 * TIMES),
        ("Laufzeit", 1000 * TIMES + 77),
        ("Stunden", (TIMES / 3600).round(7)),
    ],
)
@pytest.mark.parametrize("place", [1, 4])
def test_counters_and_second_clocks_are_left_out_by_name(name, values, place):
    log = LOG.copy()
    log.insert(place, name, values)
    log.to_csv("a.csv", index=False)
    for source in ("a.csv", log):
        check(source, repr(name).replace("(", r"\(").replace(")", r"\)"))
    check(log.drop(columns="time"), None if name == "t (min)" else "count the rows", dt=1 / 8)
    assert dv.load_snapshots("a.csv", states=["a", name]).labels.columns == ("a", name)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("position", 0.37 * TIMES),
        ("setpoint", 20 + 2 * ROWS),
        ("T_set", 20 + ROWS),
        ("T", 300 + TIMES),
        ("x", TIMES),
        ("crank [deg]", ROWS),
        ("NO", 400 - ROWS**2 // 5),
        ("reading", 100 + ROWS**2),
        ("Unnamed: 4", np.round(9 * np.sin(ROWS))),
        ("run", ROWS // 10 % 2),
        ("Ts", 20 + np.sqrt(ROWS)),
        ("cases", (ROWS // 3) ** 2),
        ("signal", ROWS // 3 % 2),
        ("sample", np.sin(ROWS)),
        ("residence time", 2 + np.sin(ROWS)),
        ("Ts", 2 + np.sin(ROWS)),
    ],
)
def test_a_state_that_rises_or_has_such_a_name_is_kept(name, values):
    assert dv.load_snapshots(LOG.assign(**{name: values})).labels.columns == (*"abc", name)


@pytest.mark.parametrize("name", ["Ts", "t [°C]"])
def test_a_temperature_that_rises_beside_dates_is_no_clock(name):
    log = LOG.assign(time=DATES, **{name: 20 + np.sqrt(ROWS)}).rename(columns={"time": "Logged"})
    run = dv.load_snapshots(log)
    np.testing.assert_array_equal(run.dates, DATES)
    np.testing.assert_array_equal(run.states, np.c_[U, 20 + np.sqrt(ROWS)])


def test_a_ramp_is_no_clock_and_a_setting_is_no_sensor():
    with pytest.raises(dv.InputError, match="no times"):
        dv.load_snapshots(LOG.assign(time=5 + 2.5 * ROWS).rename(columns={"time": "load"}))
    check(LOG.assign(location=np.where(ROWS // 4 % 2, "in", "out")), "'location'.*text")


def test_a_field_keeps_a_point_that_a_ramp_drives():
    field = dv.Snapshots(np.column_stack([TIMES, U]), TIMES)
    for name, options in (("a.csv", {}), ("a.npy", {"times": TIMES})):
        dv.export(field, name)
        np.testing.assert_allclose(dv.load_snapshots(name, **options).states, field.states)


@pytest.mark.parametrize("first", [ROWS, TIMES])
def test_a_first_column_with_no_name_that_counts_or_tells_the_time(first):
    check(put("a.dat", *np.column_stack([first, U]), gap=" "), "column.* 0", dt=1 / 8, time_axis=0)


def test_dates_beside_other_clocks():
    log = LOG.assign(time=DATES).rename(columns={"time": "Logged"})
    log.assign(Runtime=TIMES + 5).to_csv("a.csv", index=False)
    np.testing.assert_array_equal(check("a.csv", "'Runtime'").dates, DATES)
    with pytest.warns(dv.ReadWarning, match="'Logged'"):
        run = dv.load_snapshots("a.csv", times="Runtime")
    assert (run.times[0], run.dates, run.labels.columns) == (5, None, tuple("abc"))
    LOG.assign(day=DATES.date).to_csv("a.csv", index=False)
    check("a.csv", "'day'")
    weather = log.rename(columns={"a": "t"})
    weather.to_csv("a.csv", index=False)
    for source in ("a.csv", weather, weather.set_index("Logged")):
        assert check(source).labels.columns == tuple("tbc")


def test_clocks_that_differ_are_not_chosen_between():
    with pytest.raises(dv.InputError, match=r"'time', 't'.*times="):
        dv.load_snapshots(LOG.assign(t=TIMES**2))


@pytest.mark.parametrize("corner", [[], ["x"], [0]])
@pytest.mark.parametrize("heading", [TIMES, 1000 * TIMES, DATES.astype(str)])
def test_a_heading_of_times_is_no_state_beside_dt(corner, heading):
    rows = np.column_stack([[0.5, 1, 2], U.T]) if corner else U.T
    with warnings.catch_warnings(action="ignore"):
        check(put("a.csv", [*corner, *heading], *rows), dt=1 / 8, time_axis=1)


def test_a_first_row_that_merely_rises_is_a_state():
    rows = np.vstack([np.tanh(TIMES), U.T[1:]])
    run = dv.load_snapshots(put("a.csv", *rows), dt=1, time_axis=1)
    np.testing.assert_array_equal(run.states, rows.T)


# Headings


@pytest.mark.parametrize("units", ["TS,degC,V,V", "ts,K,Pa,V", ",[K],[Pa],[V]"])
def test_names_above_rows_of_units(units):
    rows = ([f'"{when}"', *u] for when, u in zip(DATES, U, strict=True))
    path = put("a.dat", "Logger,rig", "TIMESTAMP,a,b,c", units, ",Avg,Avg,Smp", *rows)
    assert check(path).labels.columns == tuple("abc")


@pytest.mark.parametrize(
    "lines",
    [
        ["Time,10:00,Rate,10", "t,a,b,c"],
        ["Date,2024-03-01,Operator,me", "time,a,b,c"],
        ["time,a,b,c", "seconds,K,Pa,V"],
        ["time,a,b,c", "s,K,,"],
        ["Zeit,a,b,c", "sec,K,Pa,V"],
        ["Zeit,a,b,c", "s,K,kPa,m/s"],
        ["Elapsed,a,b,c", "s,K,Pa,V"],
        ["Elapsed,a,b,c", ",-,-,"],
    ],
)
@pytest.mark.parametrize("gap", ",\t")
def test_names_among_settings_and_units(lines, gap):
    path = put("a.csv", *(line.split(",") for line in lines), *np.c_[TIMES, U], gap=gap)
    with warnings.catch_warnings(action="ignore"):
        assert check(path).labels.columns == tuple("abc")


def test_units_are_no_names_in_a_table_with_no_times():
    assert check(put("a.csv", "a,b,c", "K,Pa,V", *U), dt=1 / 8).labels.columns == tuple("abc")
    assert check(put("a.csv", "K,Pa,V", *U), dt=1 / 8).labels.columns == ("K", "Pa", "V")


def test_a_date_in_two_cells_and_a_column_that_no_row_reaches():
    rows = [[*str(when).split(), *u] for when, u in zip(DATES, U, strict=True)]
    assert check(put("a.csv", "Fecha,Hora,a,b,c", *rows)).labels.columns == tuple("abc")
    path = put("a.csv", "Date,a,b,c,Comment", *([" ".join(x[:2]), *x[2:]] for x in rows))
    assert check(path, "'Comment'").labels.columns == tuple("abc")


def test_a_first_column_that_rises_evenly_is_the_time_unless_it_is_a_place_or_a_count():
    check(LOG.rename(columns={"time": "Zeit"}), "'Zeit'.*taken for the times")
    for log in (
        LOG.rename(columns={"time": "x"}),
        LOG.assign(time=ROWS).rename(columns={"time": "X1"}),
    ):
        with pytest.raises(dv.InputError, match="no times"):
            dv.load_snapshots(log)


@pytest.mark.parametrize("remark", ["shut, then opened", "shut; opened", "shut,\nthen\nopened"])
@pytest.mark.parametrize("row", [0, 7])
def test_remarks_may_be_few_and_have_separators_or_line_breaks(remark, row):
    LOG.assign(note=np.where(row == ROWS, remark, "")).to_csv("a.csv", index=False)
    check("a.csv", "'note'")


def test_a_dot_may_mark_thousands():
    path = put("a.csv", "t;p", "0;950", "1;1.050", "2;1.150")
    with pytest.raises(dv.InputError, match=r"'1\.050'.*thousands"):
        dv.load_snapshots(path)
    assert dv.load_snapshots(path, decimal=",").states.ravel().tolist() == [950, 1050, 1150]


# Containers


@pytest.mark.parametrize(
    "name",
    ["a.xlsx", "a.parquet", "a.csv.gz", "a.CSV.bz2", "a.tsv.xz", "a.zip", "a.lvm", "a.log", "a"],
)
@pytest.mark.parametrize("times", [TIMES, DATES])
def test_containers_and_suffixes(name, times):
    log = LOG.assign(time=times).set_index("time")
    {"a.xlsx": log.to_excel, "a.parquet": log.to_parquet}.get(name, log.to_csv)(name)
    run = check(name)
    assert run.labels.columns == tuple("abc")
    assert (run.dates is None) if times is TIMES else (run.dates == DATES).all()


def test_a_workbook_with_a_title_units_and_elapsed_hours():
    book = openpyxl.Workbook()
    for row in (["Rig 2"], [], [None, "time", "a", "b\nside", "c"], [None, "h", "K", "K", "K"]):
        book.active.append(row)
    for k, u in zip(ROWS.tolist(), U.tolist(), strict=True):
        book.active.append([None, datetime.timedelta(hours=7 * k + 1), *u])
    book.save("a.xlsx")
    assert check("a.xlsx", times=3600 * (7 * ROWS + 1)).labels.columns == ("a", "b side", "c")


@pytest.mark.parametrize("suffix", [".csv.gz", ".parquet", ".lvm"])
def test_a_folder_of_stretches(suffix):
    Path("run").mkdir()
    for k in range(2):
        part = LOG[20 * k : 20 * k + 20]
        (part.to_parquet if suffix == ".parquet" else part.to_csv)(f"run/{k}{suffix}", index=False)
    check("run")


def test_polars_frames_and_dates_that_were_left_as_text():
    dated = LOG.assign(time=DATES.tz_localize("Europe/Paris"))
    check(pl.from_pandas(LOG))
    assert (check(pl.from_pandas(dated)).dates == dated.time).all()
    for texts in (DATES.strftime("%d.%m.%Y %H:%M:%S.%f"), (DATES - DATES[0]).astype(str)):
        check(pd.read_csv(io.StringIO(LOG.assign(time=texts).to_csv(index=False))))
    check(LOG.assign(time=DATES.time), times=36000 + TIMES)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy.gz", gzip.compress(b"\x93NUMPY\x01\x00", mtime=0), "Unpack"),
        ("a.csv.gz", gzip.compress(LOG.to_csv().encode(), mtime=0)[:-99], "cut short"),
        ("a.xlsx", b"t,a\n0,1\n", "Cannot read.*workbook"),
        ("a.parquet", b"PAR1", "Cannot read.*Parquet"),
        ("a.json", b'{"t": [\n0,\n1]}', "not a kind of file"),
        ("a.pkl", b"\x80\x04\x95\x02\0\0", "not a kind of file"),
    ],
)
def test_what_is_no_table_is_refused(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(dv.InputError, match=message):
        dv.load_snapshots(name)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip", "a.parquet", "a.xlsx"])
def test_a_small_file_cannot_unpack_past_the_limit(name, monkeypatch):
    if name == "a.xlsx":
        book = openpyxl.Workbook()
        book.active["A1"], book.active["ZZ90000"] = 0, 1
        book.save(name)
    elif name == "a.parquet":
        pd.DataFrame(np.zeros((10**6, 2)), columns=["t", "a"]).to_parquet(name)
    else:
        pd.DataFrame({"t": ["0," * 500] * 20_000}).to_csv(name)
    monkeypatch.setenv("DDVMS_MAX_GB", "0.01")
    load = dv.load_snapshots
    tracemalloc.start()
    try:
        with pytest.raises(dv.InputError, match="above the limit"):
            load(name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    assert Path(name).stat().st_size < 10**6


@pytest.mark.parametrize(("name", "module"), [("a.xlsx", "openpyxl"), ("a.pq", "pyarrow.parquet")])
def test_a_missing_reader_says_how_to_install_it(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dv.InputError, match=r"pip install.*formats"):
        dv.load_snapshots(put(name, "x"))


def test_polars_columns_name_states_and_inputs():
    log = pl.from_pandas(LOG)
    run = dv.Snapshots(log["b", "a"], log["time"], inputs=log.select("c"))
    assert (run.labels.columns, run.input_names) == (("b", "a"), ("c",))
