"""NetCDF, as xarray opens it."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.labels import Coordinate
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.formats.arrays import hdf5
from ddvms_jax.formats.arrays.packing import unpacker
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.gridded.variables import Gridded, contents_of
from ddvms_jax.storage.files import reading

#: Values and times are decoded when they are used, so that one odd variable spoils no other.
_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)


def read(path: Path, options: ReadOptions) -> Contents:
    import xarray as xr

    path, variables, texts, declared = path.resolve(), {}, {}, 0
    with ExitStack() as stack:
        groups = xr.open_groups(path, engine="netcdf4", cache=False, auto_complex=True, **_RAW)
        for group, data in groups.items():
            stack.enter_context(data)
            for name, variable in data.variables.items():
                key, dimensions = f"{group}/{name}".lstrip("/"), tuple(map(str, variable.dims))
                if variable.dtype.kind in "fiuc":
                    array = StoredArray(variable.shape, partial(_values, path, data, variable))
                    variables[key] = Gridded(array, dimensions, variable.attrs)
                    declared += variable.nbytes
                elif variable.dtype.kind in "SUOT" and variable.ndim < 2:
                    check_size(variable.shape, key)
                    texts[key] = Coordinate(dimensions, variable.values, variable.attrs)
    # For NetCDF-3, the library gives zeros for what is beyond the end of a file.
    if not hdf5.is_hdf5(path) and declared > path.stat().st_size:
        raise ValueError("it is shorter than its variables")
    return contents_of(variables, texts=texts)


def _values(path: Path, data: Any, variable: Any, slab: Slab) -> np.ndarray:
    """The file is closed after each read, so that nothing holds it open in between."""
    with reading(path, "NetCDF"), data:
        values = np.asarray(variable[slab].values)
    return unpacker(variable.attrs, values.dtype, netcdf=True)(values)
