"""Storable parts in HDF5: their structure as JSON text, their arrays as datasets, and no code."""

import json
from typing import Any

import h5py
import numpy as np

from ddvms_jax.data.storable import KINDS, Storable
from ddvms_jax.errors import InputError
from ddvms_jax.storage.checksums import write_array
from ddvms_jax.storage.files import read_array

_COMPRESSED_FROM = 1000


def write_storables(group: h5py.Group, value: Any) -> None:
    arrays = group.create_group("arrays")

    def describe(item: Any) -> Any:
        if isinstance(item, Storable):
            return {"kind": item.tag, "parts": describe(item.stored())}
        if isinstance(item, dict):
            return {"items": [[key, describe(part)] for key, part in item.items()]}
        if isinstance(item, tuple | list):
            return [describe(part) for part in item]
        if isinstance(item, np.generic):
            return item.item()
        if item is None or isinstance(item, str | int | float):
            return item
        array, name = np.asarray(item), str(len(arrays))
        packed = array.dtype.kind in "iub" and array.size >= _COMPRESSED_FROM
        write_array(arrays, name, array, compression="gzip" if packed else None)
        return {"array": name}

    write_array(group, "structure", json.dumps(describe(value)).encode())


def read_storables(group: h5py.Group) -> Any:
    def build(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(build, item))
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return read_array(group["arrays"][item["array"]])
        if "items" in item:
            return {key: build(part) for key, part in item["items"]}
        if item["kind"] not in KINDS:
            raise InputError(
                f"{group.file.filename} holds a {item['kind']}, which is not part of this release. "
                "Import the module that defines it first, or upgrade ddvms-jax."
            )
        return KINDS[item["kind"]].from_stored(build(item["parts"]))

    return build(json.loads(read_array(group["structure"]).item()))
