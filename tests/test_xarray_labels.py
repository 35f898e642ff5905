"""The names, scalars and projection of xarray objects that are loaded, and exported again."""

import numpy as np
import pytest
import xarray as xr
from test_netcdf_round_trip import LAMBERT, NAMES, dataset

import ddvms_jax as dv

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_an_opened_dataset_keeps_its_names_and_its_projection():
    data = dataset(station=NAMES, site="Alps")
    data["crs"], data.u.attrs["grid_mapping"] = ((), 0, LAMBERT), "crs"
    data.to_netcdf("a.nc")
    dv.export(dv.load_snapshots(xr.load_dataset("a.nc", decode_coords="all").u), "b.nc")
    found = xr.load_dataset("b.nc")
    assert (found.station.values.tolist(), found.u.site) == (NAMES, "Alps")
    np.testing.assert_equal(found[found.u.grid_mapping].attrs, LAMBERT)


def test_a_single_date_beside_an_axis_of_time_is_no_clock_and_no_parameter():
    data = dv.load_snapshots(dataset({"axis": "T"}, made=np.datetime64("2024-03-01", "ns")))
    assert (data.dates, data.parameters) == (None, None)


def test_files_that_are_joined_keep_only_the_scalars_that_they_share():
    for part in (0, 1):
        dataset(height=2.0, restart=part).isel(time=slice(30 * part, 30 * part + 30)).to_netcdf(
            f"{part}.nc"
        )
    dv.export(dv.load_snapshots(["0.nc", "1.nc"]), "b.nc")
    assert set(xr.load_dataset("b.nc").coords) == {"time", "height"}
