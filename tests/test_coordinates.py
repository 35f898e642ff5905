"""Stations are matched by their names, and scalar coordinates are the parameters of a run."""

import pytest
import xarray as xr
from helpers import linear_fit, relative, wave
from test_netcdf_round_trip import NAMES, STEPS, U, dataset

import ddvms_jax as dv

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_stations_are_matched_by_their_names():
    dataset(station=NAMES).to_netcdf("a.nc")
    dataset(station=NAMES).isel(station=[2, 0, 1]).to_netcdf("b.nc")
    rom = linear_fit(dv.load_snapshots("a.nc").rows(slice(45)))
    recent = dv.load_snapshots("b.nc").rows(slice(45, 50))
    assert relative(rom.forecast(STEPS[50:], after=recent), U[50:]) < 1e-4
    dataset(station=["north", "east", "west"]).to_netcdf("c.nc")
    with pytest.raises(dv.InputError, match="no station 'Zürich 2'"):
        rom.forecast(60 + STEPS, after=dv.load_snapshots("c.nc"))


def test_a_sweeps_model_keeps_the_height_and_not_the_first_runs_parameter():
    fields = [wave(0.1 * speed * STEPS, points=3) for speed in (1, 2, 3)]
    sweep = xr.DataArray(fields, {"Re": [100, 200, 300], "height": 2.0}, ("Re", "time", "x"))
    runs = [dv.Snapshots(run, STEPS) for run in sweep]
    assert (runs[1].parameter_names, runs[1].parameters.tolist()) == (("Re", "height"), [200, 2])
    linear_fit(runs).save("rom.h5")
    dv.export(dv.Snapshots(U, STEPS, like=dv.load("rom.h5")), "a.nc")
    assert set(xr.load_dataset("a.nc").coords) == {"time", "height"}
