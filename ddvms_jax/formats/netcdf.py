"""NetCDF, through netCDF4. Version 4 is HDF5, and can do without it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.errors import InputError
from ddvms_jax.formats import hdf5
from ddvms_jax.formats.contents import INSTALL, Contents, ReadOptions, library, required
from ddvms_jax.formats.gridded import Gridded, contents_of
from ddvms_jax.formats.packing import unpacker
from ddvms_jax.storage.files import reading

Epoch = tuple[str, str]


def read(path: Path, options: ReadOptions) -> Contents:
    if hdf5.is_hdf5(path):
        with h5py.File(path, "r") as file:
            arrays = hdf5.datasets(path, file)
            return contents_of(
                {
                    k: Gridded(x, _dimensions(file[k]), _plain(file[k].attrs))
                    for k, x in arrays.items()
                }
            )
    with required("netCDF4", path, "NetCDF-3").Dataset(path) as file:
        variables = dict(_classic(path.resolve(), file))
        # The library gives zeros for what is beyond the end of a file.
        declared = sum(own.size * own.dtype.itemsize for own in file.variables.values())
    if declared > path.stat().st_size:
        raise ValueError("it is shorter than its variables")
    return contents_of(variables)


def converted(times: np.ndarray, epoch: Epoch, into: Epoch) -> np.ndarray:
    """Files of one run may each count from their own date."""
    if epoch[1] != into[1] and not {epoch[1], into[1]} <= {
        "standard",
        "gregorian",
        "proleptic_gregorian",
    }:
        raise InputError(f"The files have the calendars {into[1]} and {epoch[1]}. Give one run.")
    if (module := library("netCDF4")) is None:
        raise InputError(f"The files count time in {into[0]} and in {epoch[0]}. {INSTALL}")
    return np.asarray(module.date2num(module.num2date(times, epoch[0], into[1]), *into), float)


def _dimensions(dataset: h5py.Dataset) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    names = (axis[0].name.rpartition("/")[2] if len(axis) else None for axis in dataset.dims)
    return tuple(name or f"{dataset.name} {index}" for index, name in enumerate(names))


def _plain(attributes: h5py.AttributeManager) -> dict[str, Any]:
    wanted = ("units", "calendar", "axis", "standard_name", "bounds", "coordinates", "climatology")
    return {name: np.ravel(attributes[name])[0] for name in wanted if name in attributes}


def _classic(path: Path, file: Any) -> Iterator[tuple[str, Gridded]]:
    for name, variable in file.variables.items():
        if variable.dtype.kind not in "fiu":
            continue
        attributes = {key: variable.getncattr(key) for key in variable.ncattrs()}

        def read(slab: Slab, name: str = name, attributes: Any = attributes) -> np.ndarray:
            with reading(path, "NetCDF"), library("netCDF4").Dataset(path) as opened:
                opened.set_auto_maskandscale(False)
                values = np.asarray(opened[name][slab or ...])
            return unpacker(attributes, values.dtype, True)(values)

        yield name, Gridded(StoredArray(variable.shape, read), variable.dimensions, attributes)
