"""HDF5 and NetCDF-4, our own snapshot files included."""

from pathlib import Path

import h5py
import numpy as np

from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.storage import files
from ddvms_jax.storage.mesh import read_mesh
from ddvms_jax.storage.pieces import read_pieces

_COMPLEX_FIELDS = ("real", "imag")
_PACKING = (("scale_factor", 1), ("add_offset", 0))
_MISSING = ("_FillValue", "missing_value")
# NetCDF writes this in cells that were never set, unless the variable names another value.
_NETCDF_FILL = 9.969209968386869e36


def is_hdf5(path: Path) -> bool:
    return path.is_file() and bool(h5py.is_hdf5(path))


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as raw:
        if raw.read(3) == b"CDF":
            raise InputError(f"{path} is NetCDF-3. Convert it with `nccopy -k nc4`.")
    with h5py.File(path, "r") as file:
        kind = files.kind_of(file)
        if kind is None:
            return Contents(datasets(path, file))
        if kind != "snapshots":
            raise InputError(f"{path} is a ddvms {kind} file, not snapshots. Try `ddvms info`.")
        return Contents(
            {"states": stored(path, file["states"])},
            times=files.read_array(file["times"]),
            time_first=True,
            mesh=read_mesh(file),
            variables=read_pieces(file["variables"]) if "variables" in file else Variables(),
            extras={name: files.read_optional(file, name) for name in ("parameters", "inputs")},
        )


def datasets(path: Path, file: h5py.File) -> dict[str, StoredArray]:
    found = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        numeric = item.dtype.kind in "fiuc" or item.dtype.names == _COMPLEX_FIELDS
        bare_dimension = "not a netCDF variable" in str(item.attrs.get("NAME", ""))
        if numeric and not bare_dimension:
            found[name] = stored(path, item)

    file.visititems(visit)
    return found


def stored(path: Path, dataset: h5py.Dataset) -> StoredArray:
    """The file is opened for each read, so that nothing holds it open in between."""
    name, location, attributes = dataset.name, path.resolve(), dataset.attrs
    scale, offset = (np.ravel(attributes.get(key, default))[0] for key, default in _PACKING)
    missing = [np.ravel(attributes[key])[0] for key in _MISSING if key in attributes]
    if "DIMENSION_LIST" in attributes:
        missing.append(_NETCDF_FILL)

    def read_slab(slab: Slab) -> np.ndarray:
        with files.reading(location, "HDF5"), h5py.File(location, "r") as file:
            values = np.asarray(file[name][slab])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        if missing and (gaps := np.isin(values, missing)).any():
            values = np.where(gaps, np.nan, values)
        return values if (scale, offset) == (1, 0) else values * np.float64(scale) + offset

    written = dataset.is_virtual or dataset.id.get_storage_size() > 0
    return StoredArray(dataset.shape, read_slab, written)
