"""Data with named axes: NetCDF, xarray and pandas."""
