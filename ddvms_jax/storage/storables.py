"""Storable parts in HDF5: their structure as JSON text, their arrays as datasets, and no code."""

import json
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from ddvms_jax.data.storable import Storable, find_kinds
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.storage.checksums import write_array
from ddvms_jax.storage.files import read_array

_COMPRESSED_FROM = 1000
_Plain = str | int | float | None
_ADVICE = (
    "Define the methods `stored` and `from_stored` on the class that holds it, to turn its parts "
    "into arrays, numbers, text, tuples and dictionaries, and back."
)


def write_storables(group: h5py.Group, value: Any) -> None:
    arrays = group.create_group("arrays")

    def describe(item: Any, place: str) -> Any:
        if isinstance(item, Storable) and type(item).tag:
            parts = _take_apart(item)
            return {"kind": type(item).tag, "parts": describe(parts, type(item).__name__)}
        if isinstance(item, dict) and all(isinstance(key, _Plain) for key in item):
            prefix = f"{place}." if place else ""
            return {"items": [[key, describe(x, f"{prefix}{key}")] for key, x in item.items()]}
        if isinstance(item, tuple | list):
            return [describe(part, f"{place}[{index}]") for index, part in enumerate(item)]
        if isinstance(item, np.generic) and isinstance(item.item(), _Plain):
            return item.item()
        if isinstance(item, _Plain):
            return item
        array, name = _as_numbers(item, place), str(len(arrays))
        packed = array.dtype.kind in "iub" and array.size >= _COMPRESSED_FROM
        write_array(arrays, name, array, compression="gzip" if packed else None)
        return {"array": name}

    write_array(group, "structure", json.dumps(describe(value, "")).encode())


def _take_apart(item: Storable) -> dict[str, Any]:
    """A class from outside is also put together again, so that no file is written in vain."""
    try:
        parts = item.stored()
        if ":" in type(item).tag:
            item.from_stored(dict(parts))
    except (TypeError, KeyError) as error:
        raise InputError(
            f"A {type(item).__name__} cannot be saved, since it cannot be made again from its "
            f"fields: {first_line(error)}. Define its methods `stored` and `from_stored`."
        ) from error
    return parts


def _as_numbers(item: Any, place: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if (array := np.asarray(item)).dtype.kind in "biufcS":
            return array
    what = f"an array of {item.dtype}" if hasattr(item, "dtype") else f"a {type(item).__name__}"
    raise InputError(f"{place} is {what}, which a file cannot hold. {_ADVICE}")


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
        return _put_together(item["kind"], build(item["parts"]), group.file.filename)

    return build(json.loads(read_array(group["structure"]).item()))


def _put_together(tag: str, parts: dict[str, Any], filename: str) -> Storable:
    if not (kinds := find_kinds(tag)):
        module, _, name = tag.rpartition(":")
        advice = (
            f"It was defined in {module}. Import or define it first."
            if module
            else "Import the module that defines it first, or upgrade ddvms-jax."
        )
        raise InputError(f"{filename} holds a {name}, which is not part of this release. {advice}")
    # In older files, a class from outside may have the tag of one of ours. Its parts tell.
    for kind in kinds[:-1]:
        with suppress(TypeError, KeyError):
            return kind.from_stored(dict(parts))
    return kinds[-1].from_stored(parts)
