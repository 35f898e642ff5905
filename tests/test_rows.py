"""No row of a table is dropped in silence, and none is taken for what it is not."""

import numpy as np
import pandas as pd
import pytest
from helpers import put, wave
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.formats.align.clock import SourceClock

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
TIMES = np.arange(60) / 8
U = wave(TIMES, points=3)


def table(times, values, **options):
    return put("a.csv", "time,a,b,c", *np.column_stack([times, values]), **options)


def loaded(source, warning, states=U, times=TIMES, **options):
    with pytest.warns(dv.ReadWarning, match=warning):
        snapshots = dv.load_snapshots(source, **options)
    np.testing.assert_allclose(snapshots.states, states, atol=1e-12)
    np.testing.assert_allclose(snapshots.times, times, atol=2e-3)
    return snapshots


@given(st.integers(0, 999), st.integers(8, 35))
def test_a_restart_with_any_steps_keeps_the_later_copy_and_counts_the_rows(seed, since):
    steps = np.random.default_rng(seed).uniform(0.8, 1.2, (2, 40))
    first = steps[0].cumsum()
    second = first[since] + steps[1].cumsum()
    kept = np.flatnonzero(first < second[0])
    with pytest.warns(dv.ReadWarning, match=f"restart.* {40 - len(kept)} of 80 rows"):
        times, rows = SourceClock("it").repaired(np.append(first, second))
    assert rows.tolist() == [*kept, *range(40, 80)]
    np.testing.assert_array_equal(times, np.append(first[kept], second))


@pytest.mark.parametrize("step", [0.0099, 0.0095, 0.004, 0.0031])
def test_coarsely_printed_times_are_no_restarts(step):
    times = step * np.arange(200)
    loaded(table(times.round(2), u := wave(times, points=3)), "coarsely", u, times)


def test_rows_that_a_chain_of_jobs_wrote_twice_are_no_coarse_times():
    rows = np.sort(np.append(np.arange(60), [9, 19, 29, 39, 49]))
    loaded(table(rows / 10, U[rows]), "5 of 65 rows", times=np.arange(60) / 10)


@pytest.mark.parametrize("stamp", [0, TIMES[7], TIMES[29], TIMES[31], 500])
def test_one_bad_stamp_is_no_restart(stamp):
    loaded(table(np.where(np.arange(60) == 30, stamp, TIMES), U), "row 30")


@pytest.mark.parametrize("rows", [np.arange(60)[::-1], np.r_[:20, 21, 20, 22:60]])
def test_rows_in_another_order_are_sorted(rows):
    loaded(table(TIMES[rows], U[rows]), "from the last|sorted")


@pytest.mark.parametrize("start", [0, 0.05, 0.25])
def test_two_runs_in_one_table_are_no_restart(start):
    path = table(np.append(TIMES, start + TIMES[:50]), np.vstack([U, -U[:50]]))
    with pytest.raises(dv.InputError, match=r"2 runs.*run="):
        dv.load_snapshots(path)
    np.testing.assert_array_equal(dv.load_snapshots(path, run=1).states, -U[:50])


def test_a_last_row_that_goes_back_undoes_nothing():
    with pytest.raises(dv.InputError, match=r"row 59.*no plain restart"):
        dv.load_snapshots(table(np.append(TIMES[:-1], 3), U))


@pytest.mark.parametrize("form", ["%.6e", "%.5f", "%r"])
def test_a_half_written_last_row_is_not_data(form):
    values = 1e-7 * (2 + U) if form != "%.5f" else 300 + U
    lines = [" ".join(form % x for x in row) for row in np.column_stack([TIMES, values]).tolist()]
    whole = dv.load_snapshots(put("a.dat", "# Time a b c", *lines, end=""))
    assert len(whole) == 60
    for cut in (1, 2, 3, 4, 5, 7, 25):
        path = put("a.dat", "# Time a b c", *lines[:-1], lines[-1][:-cut], end="")
        loaded(path, "line 61.*half written", whole.states[:-1], TIMES[:-1])


def test_a_last_number_that_is_merely_short_is_kept():
    values = np.vstack([U[:-1], U[-1].round(1)])
    np.testing.assert_array_equal(dv.load_snapshots(table(TIMES, values, end="")).states, values)


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "#N/A", "null", "-"])
def test_a_missing_value_in_any_cell_shifts_no_column(mark):
    gaps = np.zeros(U.shape, bool)
    gaps[[0, 0, 5, 9, 59], [1, 2, 0, 2, 2]] = True
    rows = np.column_stack([TIMES, np.where(gaps, mark, U.astype(str))])
    loaded(put("a.csv", "time,a,b,c", *rows), "5 value.*line 2", np.where(gaps, np.nan, U))


def test_counters_and_flags_are_no_states():
    heading = '"probes-rfile"\n"Time Step" "a etc.."\n("Time Step" "flow-time" "a" "b" "c")'
    loaded(
        put("a.out", heading, *np.column_stack([np.arange(60) + 7, TIMES, U]), gap=" "),
        "'Time Step'",
    )
    frame = pd.DataFrame(U, pd.Index(TIMES, name="t"), list("abc")).assign(valid=np.arange(60) != 4)
    loaded(frame, "'valid'", np.where(frame[["valid"]], U, np.nan))
    flag = frame.assign(flag=U[:, 0]).drop(columns="valid")
    assert dv.load_snapshots(flag).labels.columns == ("a", "b", "c", "flag")


@pytest.mark.parametrize(
    ("corner", "form", "labels"),
    [
        ([], "{}", []),
        (["x"], "{}", [[0.5, 1, 2]]),
        (["x", "y"], "t={}", [[0, 1, 2], [1, 1, 0]]),
        (["depth"], "{} s", [[5, 7, 9]]),
        ([""], "{}", [list("abc")]),
        (["time"], "{}", [list("abc")]),
    ],
)
def test_a_heading_that_holds_the_times(corner, form, labels):
    heading = [*corner, *map(form.format, TIMES)]
    snapshots = dv.load_snapshots(
        put("a.csv", heading, *zip(*labels, *U, strict=True)), time_axis=1
    )
    np.testing.assert_array_equal(snapshots.states, U)
    np.testing.assert_array_equal(snapshots.times, TIMES)
    assert (snapshots.labels.columns == tuple("abc")) == (labels == [list("abc")])


def test_a_heading_that_holds_dates():
    days = pd.date_range("2024-01-20", periods=60)
    pd.DataFrame(U.T, pd.Index(list("abc"), name="station"), days).to_csv("a.csv")
    np.testing.assert_array_equal(dv.load_snapshots("a.csv", time_axis=1).dates, days)
