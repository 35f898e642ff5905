"""The CF conventions for packed and missing values, which NetCDF files and others follow.

xarray applies them, except for the valid range and for the value of cells that were never set.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_PACKING = ("scale_factor", "add_offset")
_MISSING = ("_FillValue", "missing_value")


def unpacker(
    attributes: Mapping[str, Any], stored: np.dtype, netcdf: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """From values as they are stored to what they mean, with NaN for those that are missing."""
    if stored.kind not in "fiu":
        return np.asarray
    signless = stored.kind == "i" and text(attributes.get("_Unsigned", "")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if signless else stored.newbyteorder("=")

    def numbers(name: str) -> np.ndarray:
        values = np.ravel(attributes.get(name, []))
        return values if values.dtype.kind in "fiu" else np.empty(0)

    def as_stored(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            exact = dtype.kind == "f" or (signless and values.dtype.kind == "i")
            return values.astype(dtype) if exact else values

    coding: dict[str, Any] = {k: np.float64(x[0]) for k in _PACKING if len(x := numbers(k))}
    missing = [x for name in _MISSING for x in as_stored(numbers(name)) if not np.isnan(x)]
    if netcdf and "_FillValue" not in attributes and stored.itemsize > 1:
        from netCDF4 import default_fillvals

        missing += [*as_stored(np.array([default_fillvals[stored.str[1:]]], stored))]
    coding |= {"missing_value": np.array(missing)} if missing else {}
    both = numbers("valid_range")
    limits = np.split(both, 2) if len(both) == 2 else (numbers("valid_min"), numbers("valid_max"))

    def unpack(values: np.ndarray) -> np.ndarray:
        meant = values = values.astype(dtype, copy=False)
        if coding:
            meant = _decode(values, coding)
        for limit, outside in zip(limits, (np.less, np.greater), strict=True):
            if len(limit):
                # Some writers give the range of packed integers in the unpacked unit.
                unpacked = limit.dtype.kind == "f" and dtype.kind != "f"
                gaps = (
                    outside(meant, limit[0]) if unpacked else outside(values, as_stored(limit)[0])
                )
                meant = np.where(gaps, np.nan, meant)
        return meant

    return unpack


def _decode(values: np.ndarray, coding: dict[str, Any]) -> np.ndarray:
    import xarray as xr

    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        data = xr.decode_cf(xr.Dataset({"own": ("values", values.ravel(), coding)}))
        return data["own"].values.reshape(values.shape)


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
