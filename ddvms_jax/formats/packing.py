"""The CF conventions for packed and missing values, which NetCDF files and others follow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

#: NetCDF writes these in cells that were never set, unless the variable names another value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def unpacker(
    attributes: Mapping[str, Any], stored: np.dtype, netcdf: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """From values as they are stored to what they mean, with NaN for those that are missing."""
    signless = stored.kind == "i" and text(attributes.get("_Unsigned", "")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if signless else stored.newbyteorder("=")

    def numbers(name: str) -> np.ndarray:
        values = np.ravel(attributes.get(name, []))
        return values if values.dtype.kind in "fiu" else np.empty(0)

    def as_stored(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (
                values.astype(dtype)
                if dtype.kind == "f" or (signless and values.dtype.kind == "i")
                else values
            )

    scale, offset = (
        np.append(numbers(k), x)[0] for k, x in (("scale_factor", 1.0), ("add_offset", 0.0))
    )
    missing = [*as_stored(numbers("_FillValue")), *as_stored(numbers("missing_value"))]
    if netcdf and "_FillValue" not in attributes and stored.str[1:] in _DEFAULT_FILLS:
        missing += [*as_stored(np.array([_DEFAULT_FILLS[stored.str[1:]]], stored))]
    both = numbers("valid_range")
    limits = (
        (both[:1], both[1:2]) if len(both) == 2 else (numbers("valid_min"), numbers("valid_max"))
    )

    def unpack(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "fiu":
            return values
        values = values.astype(dtype, copy=False)
        meant = values if (scale, offset) == (1, 0) else values * np.float64(scale) + offset
        gaps = np.isin(values, missing)
        for limit, outside in zip(limits, (np.less, np.greater), strict=True):
            # Some writers give the range of packed integers in the unpacked unit.
            unpacked = limit.dtype.kind == "f" and dtype.kind != "f"
            if len(limit):
                gaps |= (
                    outside(meant, limit[0]) if unpacked else outside(values, as_stored(limit)[0])
                )
        return np.where(gaps, np.nan, meant) if gaps.any() else meant

    return unpack


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
