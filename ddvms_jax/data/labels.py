"""What a source calls its fields, their columns and their axes."""

from dataclasses import dataclass, field
from typing import Any, Self, final

import numpy as np

from ddvms_jax.data.storable import Storable

Attributes = dict[str, Any]


@final
@dataclass(frozen=True, eq=False)
class Coordinate(Storable):
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: Attributes = field(default_factory=dict)


@final
@dataclass(frozen=True, eq=False)
class Field(Storable):
    """The names of its axes, without that of time, and attributes such as its units."""

    dimensions: tuple[str, ...] = ()
    attributes: Attributes = field(default_factory=dict)


@final
@dataclass(frozen=True, eq=False)
class Labels(Storable):
    """`fields` are by name. A table has `columns` instead. `clock` names the axis of time."""

    fields: dict[str, Field] = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    clock: str = "time"

    @classmethod
    def of_columns(cls, headings: Any) -> Self:
        """Headings that repeat, or only count the columns, name nothing."""
        names = tuple(map(str, headings))
        named = len(set(names)) == len(names) and not all(name.isdigit() for name in names)
        return cls(columns=names if named else ())

    @classmethod
    def of_array(cls, array: Any, timed: bool) -> "Labels":
        """Those of a pandas or xarray object. If it is `timed`, its first axis is time."""
        if hasattr(array, "iloc"):
            return cls.of_columns(
                array.columns if array.ndim == 2 else () if timed else array.index
            )
        if not hasattr(array, "coords"):
            return NO_LABELS
        own = tuple(map(str, array.dims[timed:]))
        coordinates = {
            str(name): Coordinate(tuple(map(str, x.dims)), x.values, plain(x.attrs))
            for name, x in array.coords.items()
            if x.dims and set(x.dims) <= set(own) and x.dtype.kind in "fiu"
        }
        return cls({str(array.name or "u"): Field(own, plain(array.attrs))}, coordinates)

    @property
    def name(self) -> str | None:
        """Of the field, if there is just one."""
        return next(iter(self.fields)) if len(self.fields) == 1 else None

    def of(self, name: str | None) -> Field:
        return self.fields.get(name or self.name or "", Field())

    def __add__(self, other: "Labels") -> "Labels":
        both = self.fields | other.fields, self.coordinates | other.coordinates
        return Labels(*both, self.columns + other.columns, self.clock)


#: One shared instance, so that models with no labels have equal pytree structures.
NO_LABELS = Labels()

_KEPT = ("units", "long_name", "standard_name", "axis", "positive")


def plain(attributes: Any) -> Attributes:
    """Those that still hold of a forecast."""
    return {key: own for key in _KEPT if isinstance(own := attributes.get(key), str)}
