"""Several runs, or several sensors, in one file or frame."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from helpers import put, wave
from typer.testing import CliRunner

import ddvms_jax as dv
from ddvms_jax.cli.main import app

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
TIMES, RE = np.arange(12) / 8, [50, 100, 200]
STATES = [k * wave(TIMES, points=3) for k in (1, 2, 3)]
CLOCKS = [k * TIMES for k in (1, 2, 4)]


def frame(k=0, times=TIMES):
    return pd.DataFrame(STATES[k], pd.Index(times, name="time"), list("abc"))


def check(source, clocks=(TIMES,) * 3, named=None, **options):
    """All the runs at once, and each by itself."""
    each = [dv.load_snapshots(source, run=k, **options) for k in range(3)]
    for runs in (each, dv.load_runs(source, **options)):
        assert len(runs) == 3
        for k, run in enumerate(runs):
            np.testing.assert_allclose(run.times, clocks[k], atol=1e-12)
            np.testing.assert_allclose(run.states[:], STATES[k][: len(clocks[k])], atol=1e-12)
            assert run.parameter_names == (("Re",) if named else ())
            assert not named or run.parameters.tolist() == [RE[k]]
    return runs


def refused_as_one(source, **options):
    with pytest.raises(dv.InputError, match=r"3 (runs|sheets).*run=.*load_runs"):
        dv.load_snapshots(source, **options)


# Long tables


@pytest.mark.parametrize("labels", [{}, {"run": [1, 2, 3]}, {"Case": ["slow one", "b", "c"]}])
@pytest.mark.parametrize("by_time", [False, True])
def test_a_long_table_with_a_column_of_parameters(labels, by_time):
    table = pd.concat(
        frame(k).assign(Re=RE[k], **{name: x[k] for name, x in labels.items()}) for k in range(3)
    )
    table = table.sort_index(kind="stable") if by_time else table
    table.to_csv("a.csv")
    for source in (table, "a.csv"):
        check(source, named=True, parameters="Re")
        refused_as_one(source, parameters="Re")


def test_what_tells_the_runs_apart_is_their_parameter_unless_it_has_another_use():
    pd.concat(frame(k).assign(Re=RE[k], valve=-k) for k in range(3)).to_csv("a.csv")
    with pytest.warns(dv.ReadWarning, match="'Re'.*taken for parameters"):
        runs = dv.load_runs("a.csv", inputs="valve")
    assert [(*run.parameters, run.inputs[0, 0]) for run in runs] == [(50, 0), (100, -1), (200, -2)]
    np.testing.assert_array_equal(runs[2].states, STATES[2])
    with pytest.warns(dv.ReadWarning, match="'Re'.*kept as states"):
        assert dv.load_snapshots("a.csv", run=1, inputs="valve").labels.columns == (*"abc", "Re")


def test_a_parameter_in_the_first_row_beside_a_number_or_chosen_states():
    first = np.where(TIMES == 0, 1, np.nan)
    table = pd.concat(frame(k).assign(id=k + 4, Re=RE[k] * first) for k in range(3))
    for options in ({}, {"states": list("abc")}):
        with pytest.warns(dv.ReadWarning, match="'id'.*numbers the runs|'Re'.*for parameters"):
            runs = dv.load_runs(table, **options)
        assert [(*x.parameter_names, *x.parameters) for x in runs] == [("Re", x) for x in RE]
        np.testing.assert_array_equal([run.states for run in runs], STATES)


def test_the_command_line_names_a_column_of_parameters():
    pd.concat(frame(k).assign(Re=RE[k]) for k in range(3)).sort_index(kind="stable").to_csv("a.csv")
    command = "fit --runs a.csv --parameter-column Re --r 2 --no-trust -o rom.h5"
    assert CliRunner().invoke(app, command).exit_code == 0
    assert dv.load("rom.h5").training.parameter_names == ("Re",)


@pytest.mark.parametrize("values", [RE, {"Re": RE}])
def test_a_value_for_each_run_is_not_given_to_all(values):
    with pytest.raises(dv.InputError, match="Each of the 3 runs would get all 3"):
        dv.load_runs([frame(k) for k in range(3)], parameters=values)


def test_a_parameter_of_one_run_is_constant_and_repeated_runs_stay_apart():
    run = dv.load_snapshots(frame().assign(Re=50, nu=0.5), parameters=["nu", "Re"])
    assert (run.parameter_names, *run.parameters) == (("nu", "Re"), 0.5, 50)
    np.testing.assert_array_equal(run.states, STATES[0])
    for name, message in (("a", "changes within a run"), ("Pr", "no parameter 'Pr'")):
        with pytest.raises(dv.InputError, match=message):
            dv.load_snapshots(frame(), parameters=name)
    again = pd.concat(frame(k).assign(Re=50) for k in range(3))
    assert [len(run) for run in dv.load_runs(again, parameters="Re")] == [12] * 3


@pytest.mark.parametrize("names", [None, ["config"], ["run"]])
@pytest.mark.parametrize("swap", [False, True])
def test_a_frame_indexed_by_run_and_time(names, swap):
    panel = pd.concat({f"k{k}": frame(k, CLOCKS[k]) for k in range(3)}, names=names)
    panel = panel.swaplevel() if swap and names else panel
    check(panel, CLOCKS)
    np.testing.assert_array_equal(dv.load_snapshots(panel, run=2).times, CLOCKS[2])


def test_levels_of_numbers_are_parameters_and_runs_may_lie_across():
    check(pd.concat({RE[k]: frame(k) for k in range(3)}, names=["Re"]), named=True)
    check(pd.concat([frame(k).reset_index() for k in range(3)], keys=range(3)))
    check(pd.concat({k: frame(k) for k in range(3)}, axis=1, names=["run"]))


def test_runs_with_a_merged_label_with_no_times_and_with_dates():
    panel = pd.concat({f"k{k}": frame(k) for k in range(3)}, names=["case"])
    panel.to_excel("a.xlsx")
    check("a.xlsx")
    np.testing.assert_allclose(dv.load_snapshots("a.xlsx", run="k1").states, STATES[1])
    steps = pd.MultiIndex.from_product([list("xyz"), range(12)], names=["config", "step"])
    check(panel.set_axis(steps), dt=1 / 8)
    panel.droplevel("time").to_csv("a.csv")
    check("a.csv", dt=1 / 8)
    days = [pd.Timestamp(2024, 3, 1 + k) + pd.to_timedelta(TIMES, "s") for k in range(3)]
    pd.concat(frame(k, days[k]).assign(run=k) for k in range(3)).to_csv("a.csv")
    np.testing.assert_array_equal(check("a.csv")[2].dates, days[2])
    with pytest.warns(dv.ReadWarning, match="read as one run"):
        assert dv.load_snapshots("a.csv").states.shape == (36, 3)


def test_runs_that_overlap_in_time_are_no_restart():
    clocks = [TIMES + k for k in range(3)]
    table = pd.concat(frame(k, clocks[k]).assign(trial=k + 7) for k in range(3))
    check(table, clocks)
    refused_as_one(table)


# Sensors


def melted(k=0, name="sensor"):
    return frame(k).reset_index().melt("time", var_name=name)


@pytest.mark.parametrize("order", ["sensor", "time", "value"])
def test_a_row_for_each_sensor_and_time(order):
    table = melted().sort_values(order, kind="stable")
    table.to_csv("a.csv")
    for source in (table, "a.csv", table.set_index(["sensor", "time"]), frame().stack()):
        run = dv.load_snapshots(source)
        np.testing.assert_array_equal(run.times, TIMES)
        np.testing.assert_array_equal(np.column_stack([*map(run.variable, "abc")]), STATES[0])
    driven = dv.load_snapshots("a.csv", inputs="b", states=["c", "a"])
    np.testing.assert_array_equal(np.c_[driven.states, driven.inputs], STATES[0][:, [2, 0, 1]])


def test_sensors_with_long_names_numbers_units_and_lost_readings():
    names = {"a": "inlet air temp left", "b": "p", "c": "q"}
    melted(name="what").replace(names).assign(unit="deg C").drop(17).to_csv("a.csv", index=False)
    with pytest.warns(dv.ReadWarning, match="'what'.*sensor|'unit'|1 of 36 values"):
        run = dv.load_snapshots("a.csv")
    assert run.labels.columns == tuple(names.values())
    np.testing.assert_array_equal(
        run.states, np.where(np.arange(36).reshape(12, 3) == 16, np.nan, STATES[0])
    )
    both = melted(name="channel").assign(channel=np.repeat([4, 7, 9], 12), x=melted(1).value)
    run = dv.load_snapshots(both)
    np.testing.assert_array_equal(run.states, np.hstack(STATES[:2]))
    assert run.labels.columns[3] == "x channel 4"


def test_sensors_on_clocks_of_their_own_are_not_one_series():
    table = melted().assign(time=lambda x: x.time + np.repeat([0, 0.01, 0.02], 12))
    with pytest.warns(dv.ReadWarning, match="72 of 108"):
        run = dv.load_snapshots(table.sort_values("time"))
    np.testing.assert_array_equal(run.states[1::3, 1], STATES[0][:, 1])


def test_sensors_beside_one_input_and_with_readings_that_are_whole():
    run = dv.load_snapshots(melted().assign(valve=lambda x: x.time**2), inputs="valve")
    np.testing.assert_array_equal(np.c_[run.states, run.inputs], np.c_[STATES[0], TIMES**2])
    switches = melted().assign(measurement=np.arange(36) % 2).drop(columns="value")
    assert dv.load_snapshots(switches).states.tolist() == [[0] * 3, [1] * 3] * 6


def test_sensors_in_runs():
    check(pd.concat(melted(k).assign(run=k) for k in range(3)))
    check(pd.concat(melted(k).assign(Re=RE[k]) for k in range(3)), named=True, parameters="Re")
    table = pd.concat(melted(k).sort_values("time", kind="stable") for k in range(3))
    check(table)
    with pytest.raises(dv.InputError, match=r"different readings.*run="):
        dv.load_snapshots(table)
    assert len(dv.load_runs(melted())) == 1


def test_stations_with_positions_are_points():
    with pytest.warns(dv.ReadWarning, match="'station'"):
        run = dv.load_snapshots(melted(name="station").assign(x=np.repeat([0, 0.5, 2], 12)))
    np.testing.assert_array_equal(run.states, STATES[0])
    assert run.mesh.points[:, 0].tolist() == [0, 0.5, 2]


def test_points_in_an_index_and_in_several_runs():
    sweep = xr.DataArray(STATES, {"Re": RE, "time": TIMES, "x": [0, 0.5, 2]}, name="u")
    assert check(sweep.to_dataframe(), named=True)[0].mesh.points[:, 0].tolist() == [0, 0.5, 2]
    with pytest.raises(dv.InputError, match=r"3 runs.*run="):
        dv.load_snapshots(sweep.to_dataframe().reset_index())


def test_sensors_with_no_times_are_not_one_series():
    with pytest.raises(dv.InputError, match=r"'sensor'.*times="):
        dv.load_snapshots(melted().rename(columns={"time": "n"}), dt=1)
    with pytest.raises(dv.InputError, match=r"'sensor'.*times="):
        dv.load_snapshots(melted()[["value"]].assign(sensor=np.repeat([1, 2, 3], 12)), dt=1)


# Groups, batches and sheets


@pytest.mark.parametrize(
    ("states", "times"), [("Re{}/u", "Re{}/t"), ("all/{}/fields/u", "all/{}/grid/t")]
)
def test_a_group_for_each_run(states, times):
    with h5py.File("a.h5", "w") as file:
        for k, value in enumerate(RE):
            file[states.format(value)], file[times.format(value)] = STATES[k], CLOCKS[k]
            file[states.format(value)].parent.attrs["Re"] = value
        file["mass"] = np.eye(12)
    check("a.h5", CLOCKS)
    check("a.h5", CLOCKS, named=True, parameters="Re", states="u")
    refused_as_one("a.h5", dt=0.1)
    one = dv.load_snapshots("a.h5", states=states.format(100), times=times.format(100))
    np.testing.assert_array_equal(one.states, STATES[1])


def test_groups_that_share_their_times_or_differ_in_length():
    with h5py.File("a.h5", "w") as shared, h5py.File("b.h5", "w") as ragged:
        shared["t"] = TIMES
        for k in range(3):
            shared[f"run_{k}/u"], shared[f"run_{k}/Re"] = STATES[k], RE[k]
            ragged[f"{'xyz'[k]}/u"], ragged[f"{'xyz'[k]}/time"] = STATES[k][: 8 + k], TIMES[: 8 + k]
    check("a.h5", named=True, parameters="Re")
    check("b.h5", [TIMES[: 8 + k] for k in range(3)])
    for name in ("a.h5", "b.h5"):
        refused_as_one(name)
    scipy.io.savemat("a.mat", {f"case{k}": {"u": STATES[k].T, "t": CLOCKS[k]} for k in range(3)})
    check("a.mat", CLOCKS)
    np.savez("a.npz", t=TIMES, **{f"u_{RE[k]}": STATES[k] for k in (2, 0, 1)})
    check("a.npz")


def test_parameters_beside_the_runs_have_a_row_for_each():
    with h5py.File("a.h5", "w") as file:
        file.update({"t": TIMES, "Re": RE} | {f"run{k}/u": STATES[k] for k in range(3)})
    np.savez("a.npz", t=TIMES, Re=RE, **{f"u{k}": STATES[k] for k in range(3)})
    for name in ("a.h5", "a.npz"):
        check(name, named=True, parameters="Re")
    np.savez("a.npz", t=TIMES, Re=RE[:2], u=np.stack(STATES[:2], axis=-1))
    runs = dv.load_runs("a.npz", parameters="Re")
    assert [run.parameters.tolist() for run in runs] == [[50], [100]]
    np.testing.assert_array_equal([run.states for run in runs], STATES[:2])


def test_a_run_that_is_left_out_or_at_fault_is_named():
    with h5py.File("a.h5", "w") as file:
        for k, group in enumerate("xyz"):
            file[f"{group}/u"], file[f"{group}/t"] = STATES[k], TIMES
        file["w/U"], file["w/t"], file["x/Re"] = STATES[0], TIMES, 1
    with pytest.warns(dv.ReadWarning, match="'w' has times but no 'u'"):
        check("a.h5")
    with pytest.warns(dv.ReadWarning), pytest.raises(dv.InputError, match=r"run 'y'.*'Re'"):
        dv.load_runs("a.h5", parameters="Re")


def test_groups_of_one_vector_are_steps_by_any_name():
    with h5py.File("a.h5", "w") as file:
        file.update({f"batch{k}/u": row for k, row in enumerate(STATES[0])})
    np.testing.assert_array_equal(dv.load_snapshots("a.h5", dt=1).states, STATES[0])


def test_groups_with_no_times_may_be_steps():
    with h5py.File("a.h5", "w") as runs, h5py.File("b.h5", "w") as steps:
        for k in range(3):
            runs[f"Re{RE[k]}/u"] = steps[f"step_{k}/u"] = STATES[k]
    check("a.h5", times=TIMES)
    assert dv.load_snapshots("b.h5", dt=1).field_shape == (12, 3)
    with pytest.warns(dv.ReadWarning, match="time steps.*run=|skip"):
        dv.load_snapshots("a.h5", dt=1)


def test_each_file_of_a_pattern_and_each_item_of_a_list_is_a_run():
    for k in range(3):
        frame(k, TIMES + k).to_csv(f"re{RE[k]}.csv")
    for source in ("re*.csv", [f"re{x}.csv" for x in RE], [frame(k, TIMES + k) for k in range(3)]):
        np.testing.assert_allclose([run.states for run in dv.load_runs(source)], STATES)


def test_netcdf_groups_keep_their_own_dates():
    days = [pd.Timestamp(2024, 3, 1 + k) + pd.to_timedelta(8 * CLOCKS[k], "h") for k in range(3)]
    for k in range(3):
        run = xr.Dataset({"u": (("time", "x"), STATES[k])}, {"time": days[k], "Re": RE[k]})
        run.to_netcdf("a.nc", "a" if k else "w", group=f"member{k}")
    for k, run in enumerate(check("a.nc", [8 * x for x in CLOCKS], named=True)):
        np.testing.assert_array_equal(run.dates, days[k])
        assert run.labels.name == "u"


def test_a_batch_with_times_inputs_and_parameters_for_each_run():
    clocks = np.array(CLOCKS)
    np.savez("a.npz", u=STATES, t=clocks, Re=RE, valve=-clocks, ramp=TIMES)
    runs = check("a.npz", CLOCKS, named=True, parameters="Re", inputs=["valve", "ramp"])
    np.testing.assert_array_equal(runs[2].inputs, np.c_[-CLOCKS[2], TIMES])
    refused_as_one("a.npz")
    clocks[1, 9:] = np.nan
    np.savez("a.npz", u=np.swapaxes(STATES, 1, 2), when=clocks)
    check("a.npz", [CLOCKS[0], CLOCKS[1][:9], CLOCKS[2]], times="when")
    np.save("a.npy", STATES)
    check("a.npy", times=TIMES)
    check("a.npy", CLOCKS, times=CLOCKS)
    check("a.npy", dt=1 / 8, time_axis=1)
    np.savez("a.npz", u=np.vstack(STATES), t=np.concatenate(CLOCKS))
    check("a.npz", CLOCKS)


def test_an_xarray_sweep_gives_its_coordinate_as_the_parameter():
    sweep = xr.DataArray(STATES, {"Re": RE, "time": TIMES, "x": [0, 0.5, 2]}, name="u")
    runs = dv.load_runs(sweep)
    assert [(*run.parameter_names, *run.parameters) for run in runs] == [("Re", x) for x in RE]
    assert runs[1].mesh.points[:, 0].tolist() == [0, 0.5, 2]
    check(sweep.transpose("time", "x", "Re"), named=True, parameters="Re")
    check(sweep.rename(Re="member").transpose("time", "member", "x"))
    cases = sweep.rename(Re="case").assign_coords(case=list("xyz"))
    assert not check(cases)[0].labels.texts
    np.testing.assert_array_equal(dv.load_snapshots(cases, run="y").states, STATES[1])
    check(sweep.rename(Re="run").assign_coords(Re=("run", RE)), named=True, parameters="Re")


def test_a_sweep_over_two_parameters():
    axes = {"Re": RE, "Ma": [1, 2, 4], "time": TIMES, "x": [0, 0.5, 2]}
    sweep = xr.DataArray([[ma * u for ma in axes["Ma"]] for u in STATES], axes, name="u")
    runs = dv.load_runs(sweep, parameters=["Ma", "Re"])
    assert [tuple(x.parameters) for x in runs] == [(ma, re) for re in RE for ma in axes["Ma"]]
    np.testing.assert_array_equal([x.states for x in runs], sweep.values.reshape(9, 12, 3))
    with pytest.warns(dv.ReadWarning, match="'Ma'.*within each run"):
        assert len(dv.load_runs(sweep)) == 3
    assert len(dv.load_runs(sweep[:, 0].transpose("x", "time", "Re"))) == 1


def test_a_sheet_for_each_run():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Notes": ["Rig 2, by hand"]}).to_excel(
            book, sheet_name="Read me", index=False
        )
        for k in range(3):
            frame(k, CLOCKS[k]).assign(Re=RE[k]).to_excel(book, sheet_name=f"Day {k}")
    check("a.xlsx", CLOCKS, named=True, parameters="Re")
    refused_as_one("a.xlsx")
    assert dv.load_snapshots("a.xlsx", run="Day 2", parameters="Re").parameters == 200
    with pytest.raises(dv.InputError, match=r"run is 3.*3 runs \(Day 0, Day 1, Day 2\)"):
        dv.load_snapshots("a.xlsx", run=3)


def test_titles_between_runs_point_to_pandas():
    rows = (x for k in range(3) for x in [f"Step {k + 1} of 3", *np.c_[TIMES, STATES[k]]])
    with pytest.raises(dv.InputError, match=r"line 15.*pandas"):
        dv.load_snapshots(put("a.txt", "time\ta\tb\tc", *rows, gap="\t"), run=1)
