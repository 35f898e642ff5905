"""Inputs that come with names: a dictionary, a pandas object, or an xarray one."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.dates import is_dates
from ddvms_jax.data.foreign import to_pandas
from ddvms_jax.data.labels import Labels
from ddvms_jax.errors import InputError


class Named(NamedTuple):
    """A table with a row for each time. `clock` holds those, if the source has its own."""

    values: Any
    names: tuple[str, ...] = ()
    clock: Any = None

    @classmethod
    def of(cls, given: Any) -> Self:
        if hasattr(given := to_pandas(given), "iloc"):
            if given.ndim == 2:
                names = given.columns
            elif given.name is not None:
                names = [given.name]
            else:
                names = []
            timed = is_dates(given.index) or given.index.dtype.kind == "f"
            return cls(given, Labels.of_columns(names).columns, given.index if timed else None)
        if hasattr(given, "coords"):
            arrays = given.data_vars if hasattr(given, "data_vars") else {given.name or "0": given}
            axis = next(iter(arrays.values())).dims[0]
            index = given.indexes.get(axis)
            return cls.of({name: x.values for name, x in arrays.items()})._replace(clock=index)
        if not isinstance(given, Mapping):
            return cls(given)
        parts = {str(k): checks.real_array(x, f"the input {k!r}") for k, x in given.items()}
        if len({x.shape[:1] for x in parts.values()} | {()}) != 2:
            raise InputError("Give each of the named inputs a row for each time.")
        tables = {name: x.reshape(len(x), -1) for name, x in parts.items()}
        names = [x for name, table in tables.items() for x in numbered(name, table.shape[1])]
        return cls(np.hstack(list(tables.values())), Labels.of_columns(names).columns)


def numbered(name: str, count: int) -> list[str]:
    """A name for each column of one array."""
    return [name] if count == 1 else [f"{name} {index}" for index in range(count)]
