"""Columns, variables, axes and points are matched by what they mean, not by where they stand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ddvms, linear_fit, relative, wave
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.signal import lsim

import ddvms_jax as dv
from ddvms_jax.data.matching import ElsewhereError, point_order
from ddvms_jax.formats import load

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
TIMES = 0.1 * np.arange(60)
U = wave(TIMES, points=12)
NAMES = [f"p{k}" for k in range(12)]
FRAME = pd.DataFrame(U, pd.Index(TIMES, name="time"), NAMES)
POINTS = np.random.default_rng(0).random((12, 2))
GRID = xr.DataArray(
    U.reshape(60, 3, 4),
    {"time": TIMES, "lat": [-10.0, 0, 10], "lon": [0.0, 90, 180, 270]},
    name="h",
    attrs={"units": "m"},
)
shuffles = st.permutations(range(12)).map(list)


@in_one_folder
@given(shuffles, st.permutations(range(3)))
def test_the_order_of_columns_and_of_files_does_not_matter(columns, files):
    for number, rows in zip(files, (slice(20), slice(20, 40), slice(40, 60)), strict=True):
        FRAME.iloc[rows, columns if rows.start else slice(None)].to_csv(f"part_{number}.csv")
    snapshots = dv.load_snapshots("part_*.csv")
    np.testing.assert_allclose(snapshots.states, U, atol=1e-15)
    np.testing.assert_allclose(snapshots.times, TIMES)


@in_one_folder
@given(shuffles, st.sampled_from([["x", "y"], ["id"]]))
def test_the_order_of_points_does_not_matter(order, place):
    tables = [
        pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "id": range(12), "p": u})[[*place, "p"]]
        for u in U[:4]
    ]
    for index, table in enumerate(tables):
        table.iloc[order if index > 1 else slice(None), :: -1 if index == 3 else 1].to_csv(
            f"cut_{index}.csv", index=False
        )
    np.testing.assert_allclose(dv.load_snapshots("cut_*.csv", dt=1).states, U[:4], atol=1e-15)
    long = pd.concat([(x.iloc[order] if t else x).assign(time=t) for t, x in enumerate(tables)])
    np.testing.assert_array_equal(dv.load_snapshots(long).states, U[:4])


@pytest.mark.sweep
@settings(max_examples=5)
@given(shuffles, st.floats(-12, 12), st.floats(-1e4, 1e4))
def test_order_and_units_leave_the_forecast(order, exponent, offset):
    scales, names = (
        10.0 ** (exponent * (np.arange(12) % 2)),
        [f"{'uT'[k % 2]}{k}" for k in range(12)],
    )
    frame = (scales * (FRAME + offset * (np.arange(12) % 2))).set_axis(names, axis=1)
    rom = linear_fit([frame[:3.0], frame.iloc[20:45, order]], center=True)
    after = frame.iloc[45:50, order[::-1]]
    for forecast in (
        rom.forecast(TIMES[50:]),
        rom.forecast(TIMES[50:], after=after),
        rom.predict(after.iloc[-1], TIMES[49:])[1:],
    ):
        assert relative(forecast / scales - offset * (np.arange(12) % 2), U[50:]) < 1e-4


@given(shuffles, st.integers(0, 4))
def test_points_that_repeat_or_were_rounded_find_their_places(order, copies):
    wanted = np.vstack([POINTS, POINTS[:2]])
    given = np.vstack([POINTS[order], POINTS[:copies]]).astype(np.float32)
    found = point_order(given, wanted, "It")
    np.testing.assert_allclose(given if found is None else given[found], wanted, atol=1e-6)
    with pytest.raises(ElsewhereError):
        point_order(given + 0.01, wanted, "It")


def test_a_column_that_is_lacking_or_in_another_unit_is_refused():
    FRAME[:2.95].to_csv("part_1.csv")
    FRAME[2.95:].rename(columns={"p3": "p3 [kPa]"}).to_csv("part_2.csv")
    with pytest.raises(dv.InputError, match=r"part_2.csv has no column 'p3'"):
        dv.load_snapshots("part_*.csv")
    with pytest.raises(dv.InputError, match="history has no column 'p3'"):
        linear_fit(FRAME).forecast([7.0], after=dv.load_snapshots("part_2.csv"))


CHANGES = {
    "reversed": lambda x: x.isel(lat=slice(None, None, -1)),
    "transposed": lambda x: x.transpose("lon", "time", "lat"),
    "from the date line": lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180).sortby("lon"),
}


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_axes_are_matched_by_name_and_coordinate(change, on_disk, monkeypatch):
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0 if on_disk else 2**28)
    GRID[:30].to_netcdf("part_1.nc")
    change(GRID[30:]).to_netcdf("part_2.nc")
    np.testing.assert_array_equal(dv.load_snapshots("part_*.nc").states[:], U)
    first, second = map(dv.load_snapshots, ("part_1.nc", "part_2.nc"))
    assert (
        relative(
            linear_fit([first, second]).forecast([6.0], after=second).ravel(),
            wave([6.0], points=12),
        )
        < 1e-4
    )


def test_files_of_one_snapshot_each_and_fields_with_their_axes_in_another_order():
    for k in range(3):
        CHANGES["reversed"](GRID[k]).to_netcdf(f"at_{k}.nc") if k else GRID[k].to_netcdf("at_0.nc")
    snapshots = dv.load_snapshots("at_*.nc")
    np.testing.assert_array_equal(snapshots.states, U[:3])
    np.testing.assert_array_equal(snapshots.times, TIMES[:3])
    both = dv.load_snapshots(xr.Dataset({"u": GRID, "v": -GRID.transpose()}), states=["u", "v"])
    np.testing.assert_array_equal(both.variable("v"), -both.variable("u"))


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (GRID.assign_coords(lat=GRID.lat + 5), "other values of lat"),
        (GRID.assign_attrs(units="cm"), "in cm, not m"),
    ],
)
def test_another_grid_or_unit_is_refused(later, cause):
    for action in (
        lambda: dv.load_snapshots([GRID[:30], later[30:]]),
        lambda: linear_fit(GRID).forecast([7.0], after=later),
    ):
        with pytest.raises(dv.InputError, match=cause):
            action()


def test_variables_and_meshes_of_a_history_are_matched_to_the_models():
    mesh, order = (
        dv.Mesh(POINTS[:6], [("vertex", np.arange(6)[:, None])]),
        np.array([3, 0, 5, 1, 4, 2]),
    )
    rom = linear_fit(dv.Snapshots(U[:40], TIMES[:40], variables={"u": 6, "p": 6}, mesh=mesh))
    states, other = U[45:50, [*(6 + order), *order]], dv.Mesh(POINTS[order], mesh.cells)
    recent = dv.Snapshots(states, TIMES[45:50], variables={"p": 6, "u": 6}, mesh=other)
    assert relative(rom.forecast(TIMES[50:], after=recent), U[50:]) < 1e-4


@pytest.fixture(scope="module")
def rig():
    times = 0.1 * np.arange(260)
    inputs = np.column_stack(
        [np.sin(times) + np.sin(2.3 * times), np.cos(0.5 * times) + np.sin(3.1 * times)]
    )
    states = lsim(
        ([[-0.5, 2], [-2, -0.5]], np.diag([1.0, 3]), np.eye(2), np.zeros((2, 2))), inputs, times
    )[2]
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(np.arange(260), "min")
    frame = pd.DataFrame(np.hstack([states, inputs]), dates, ["a", "b", "heater", "fan"])
    data = dv.load_snapshots(frame[:200], inputs=["heater", "fan"])
    return frame, dv.fit(data, r=2, families=dv.Linear(), closure="2s", trust=False, bounded=False)


def test_inputs_are_taken_by_name_and_by_date(rig):
    frame, rom = rig
    later, truth = frame[200:], frame[200:][["a", "b"]].to_numpy()
    named = {"fan": later["fan"], "heater": later["heater"]}
    for inputs in (
        later[["heater", "fan"]].to_numpy(),
        named,
        later[["fan", "heater"]],
        frame,
        frame.to_xarray(),
    ):
        assert relative(rom.forecast(later.index, inputs=inputs), truth) < 0.02
    assert (
        relative(
            rom.forecast(later.index[30::10], after=frame[205:220], inputs=frame), truth[30::10]
        )
        < 0.02
    )
    with pytest.raises(dv.InputError, match="no input 'heater'"):
        rom.forecast(later.index, inputs=later.rename(columns={"heater": "pump"}))
    with pytest.raises(dv.InputError, match="inputs cover"):
        rom.forecast(later.index, inputs=frame[:230])


def test_runs_may_list_their_inputs_in_any_order(rig):
    frame, _ = rig
    runs = [
        dv.Snapshots(part[["a", "b"]], part.index, inputs=frame[names])
        for part, names in ((frame[:90], ["heater", "fan"]), (frame[90:200], ["fan", "heater"]))
    ]
    problem = dv.reduce(runs, None, dv.pod(runs, 2))
    np.testing.assert_array_equal(problem.drive.inputs, frame[:200][["heater", "fan"]])


@pytest.mark.sweep
def test_the_command_line_matches_the_start_and_the_inputs(rig):
    frame, rom = rig
    rom.save("rom.h5")
    frame[210:221][["b", "a"]].to_csv("start.csv")
    frame[190:][["fan", "b", "heater"]].to_csv("what_if.csv")
    until = frame.index[-1].isoformat()
    done = ddvms(
        "predict",
        "rom.h5",
        "--initial",
        "start.csv",
        "--inputs",
        "what_if.csv",
        "--until",
        until,
        "-o",
        "o.npy",
    )
    assert done.returncode == 0, done.stderr
    assert relative(np.load("o.npy"), frame[220:][["a", "b"]].to_numpy()) < 0.02
