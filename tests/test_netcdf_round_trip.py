"""What a NetCDF file says of its times and its places comes back in exports and in forecasts."""

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import linear_fit, relative, wave

import ddvms_jax as dv

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
]
STEPS = np.arange(60.0)
U = wave(0.1 * STEPS, points=3)
NAMES = ["north", "Zürich 2", "west"]
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": np.array([30.0, 60.0]),
    "false_easting": np.float32(5),
}


def dataset(clock=None, **coordinates):
    time = xr.Variable("time", STEPS, clock or {"units": "days since 2001-01-01"})
    return xr.Dataset({"u": (("time", "station"), U)}, {"time": time, **coordinates})


def exports(source):
    """Of the data, after our own file of it, and of a forecast of the rest by a saved model."""
    dv.load_snapshots(source).save("run.h5")
    dv.export(data := dv.load_snapshots("run.h5"), "copy.nc")
    linear_fit(data.rows(slice(45))).save("rom.h5")
    rom, later = dv.load("rom.h5"), (data.times if data.dates is None else data.dates)[45:]
    dv.export(dv.Snapshots(rom.forecast(later), later, like=rom), "forecast.nc")
    return {"copy.nc": slice(None), "forecast.nc": slice(45, None)}


def days(path):
    return [str(x)[:13].replace("T", " ") for x in xr.load_dataset(path).time.values]


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("months since 1960-01-01", "360_day"),
        ("common_years since 0001-01-01", "noleap"),
        ("days since 2000-01", "standard"),
        ("days since 2000", "gregorian"),
        ("hours since 2000-01-01 12", "standard"),
        ("days since 1500-02-01", "standard"),
        ("days since 1582-09-01", "standard"),
        ("days since 1582-09-01", "proleptic_gregorian"),
        ("days since 1650-01-01", "standard"),
        ("days since 850-1-1", "julian"),
        ("days since 2500-01-01", "standard"),
    ],
)
@pytest.mark.parametrize("opened", [False, True])
def test_dates_come_back(units, calendar, opened):
    dataset({"units": units, "calendar": calendar}).to_netcdf("a.nc")
    source, expected = xr.load_dataset("a.nc") if opened else "a.nc", days("a.nc")
    data = dv.load_snapshots(source)
    assert [str(x)[:13].replace("T", " ") for x in data.dates] == expected
    np.testing.assert_allclose(np.diff(data.times), data.times[1])
    assert len(data.between(f"{expected[28]}:00", f"{expected[40]}:00")) == 13
    for path, rows in exports(source).items():
        assert days(path) == expected[rows]
        assert relative(xr.load_dataset(path).u.values, U[rows]) < 1e-4
        assert xr.load_dataset(path).Conventions.startswith("CF")


def test_a_short_origin_in_a_models_calendar_and_files_in_months_and_in_days():
    dataset({"units": "months since 1960-01", "calendar": "360_day"}).to_netcdf("a.nc")
    dataset({"units": "days since 1965-01-01", "calendar": "360_day"}).to_netcdf("b.nc")
    data = dv.load_snapshots(["a.nc", "b.nc"])
    np.testing.assert_allclose(data.times, np.r_[STEPS, 60 + STEPS / 30])
    assert data.dates[13] == cftime.datetime(1961, 2, 1, calendar="360_day")


@pytest.mark.parametrize("units", ["months since 1960-01-01", "years since 1950-01-01"])
def test_a_clock_that_gives_no_dates_keeps_its_words(units):
    dataset({"units": units}).to_netcdf("a.nc")
    for path, rows in exports("a.nc").items():
        time = xr.load_dataset(path, decode_times=False).time
        assert (time.units, time.values.tolist()) == (units, STEPS[rows].tolist())
    with pytest.raises(dv.InputError, match="gives no dates"):
        dv.load("rom.h5").forecast(["1970-01-01"])
    dataset({"units": units.replace("19", "20")}).to_netcdf("b.nc")
    with pytest.raises(dv.InputError, match="one clock"):
        dv.load_snapshots(["a.nc", "b.nc"])


def test_time_since_an_event_is_a_stopwatch():
    dataset({"units": "minutes since the start"}).to_netcdf("a.nc")
    dataset().assign_coords(time=("time", 60 * STEPS, {"units": "s"})).to_netcdf("b.nc")
    np.testing.assert_allclose(dv.load_snapshots("a.nc", inputs="b.nc").inputs, U)


def test_a_restart_that_repeats_some_months():
    data = dataset({"units": "months since 1960-01-01", "calendar": "360_day"})
    data.isel(time=np.r_[:30, 28:60]).to_netcdf("a.nc")
    with pytest.warns(dv.ReadWarning, match="1962-05-01"):
        np.testing.assert_array_equal(dv.load_snapshots("a.nc").states, U)


@pytest.mark.parametrize("times", [STEPS, STEPS.astype("timedelta64[s]")])
def test_times_that_count_from_no_date_claim_no_convention(times):
    dv.export(dv.Snapshots(U, times), "a.nc")
    assert "Conventions" not in xr.load_dataset("a.nc").attrs
    np.testing.assert_array_equal(dv.load_snapshots("a.nc").times, STEPS)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("name", ["station", "station_name"])
def test_the_names_of_stations_come_back(form, name):
    names = xr.Variable("station", NAMES, {"cf_role": "timeseries_id"})
    dataset(**{name: names}, site="Alps").to_netcdf("a.nc", format=form)
    for path in exports("a.nc"):
        found = xr.load_dataset(path).u
        assert (found[name].values.tolist(), found[name].cf_role) == (NAMES, "timeseries_id")
        assert found.site == "Alps"


def test_names_in_an_array_of_characters_lose_their_padding():
    dataset().to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    with netCDF4.Dataset("a.nc", "a") as file:
        file.createDimension("length", 4)
        letters = np.frombuffer(b"ab  cde\0f   ", "S1").reshape(3, 4)
        file.createVariable("name", "S1", ("station", "length"))[:] = letters
    dv.export(dv.load_snapshots("a.nc"), "b.nc")
    assert xr.load_dataset("b.nc").u["name"].values.tolist() == ["ab", "cde", "f"]


@pytest.mark.parametrize("placeholder", [0, b""])
@pytest.mark.parametrize("reference", ["crs", "crs: station"])
def test_a_height_and_a_projection_come_back(placeholder, reference):
    data = dataset(height=((), 2.0, {"units": "m"}), station=[1.0, 5, 7])
    data["crs"], data.u.attrs["grid_mapping"] = ((), placeholder, LAMBERT), reference
    data.to_netcdf("a.nc")
    for path in exports("a.nc"):
        found = xr.load_dataset(path)
        assert (found.u.height, found.height.units, found.u.grid_mapping) == (2, "m", reference)
        np.testing.assert_equal(found.crs.attrs, LAMBERT)
        assert dv.load_snapshots(path).parameter_names == ("height",)


def test_a_mapping_that_stayed_behind_is_not_referred_to():
    dv.export(dv.load_snapshots(dataset().u.assign_attrs(grid_mapping="crs")), "a.nc")
    assert "grid_mapping" not in xr.load_dataset("a.nc").u.attrs


def test_an_array_brings_its_labels_to_snapshots():
    data = dataset(station=NAMES, height=2.0, spatial_ref=((), 0, LAMBERT)).u
    data.encoding["grid_mapping"] = "spatial_ref"
    dv.export(dv.Snapshots(data, STEPS), "a.nc")
    found = xr.load_dataset("a.nc", decode_coords="all").u
    assert (found.station.values.tolist(), found.height) == (NAMES, 2)
    np.testing.assert_equal(found.spatial_ref.attrs, LAMBERT)


@pytest.mark.parametrize("opened", [False, True])
def test_only_scalars_that_describe_the_physics_are_parameters(opened):
    dataset(
        Re=100,
        T=np.float32(0.1),
        site="Alps",
        member=3,
        draw=((), 7, {"standard_name": "realization"}),
        issued=((), 5.0, {"units": "days since 2000-01-01"}),
        spatial_ref=((), 0, LAMBERT),
        unknown=np.nan,
    ).to_netcdf("a.nc")
    data = dv.load_snapshots(xr.load_dataset("a.nc") if opened else "a.nc")
    assert dict(zip(data.parameter_names, data.parameters, strict=True)) == {"Re": 100, "T": 0.1}


def test_named_parameters_are_written_as_scalar_coordinates():
    source = dv.load_snapshots(dataset(Re=((), 100, {"long_name": "Reynolds number"})))
    parameters = {"Re": 150, "inlet speed": 3, "station": 4}
    dv.export(dv.Snapshots(U, STEPS, parameters=parameters, like=source), "a.nc")
    found = xr.load_dataset("a.nc").u
    assert (found.Re, found.inlet_speed, found.station_) == (150, 3, 4)
    assert found.Re.long_name == "Reynolds number"
