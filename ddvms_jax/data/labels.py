"""What a source calls its fields, their columns and their axes."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, final

import numpy as np

from ddvms_jax.data.foreign import to_pandas
from ddvms_jax.data.storable import Storable

Attributes = dict[str, Any]


@final
@dataclass(frozen=True, eq=False)
class Coordinate(Storable, tag="Coordinate"):
    """With no dimensions, it says something of the whole field, such as its height."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: Attributes = field(default_factory=dict)

    def stored(self) -> dict[str, Any]:
        """HDF5 has no type for NumPy's text."""
        parts = super().stored()
        if self.values.dtype.kind == "U":
            parts["values"] = self.values.tolist()
        return parts

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        return cls(parts["dimensions"], np.asarray(parts["values"]), parts["attributes"])


@final
@dataclass(frozen=True, eq=False)
class Field(Storable, tag="Field"):
    """The names of its axes, without that of time, and attributes such as its units."""

    dimensions: tuple[str, ...] = ()
    attributes: Attributes = field(default_factory=dict)


@final
@dataclass(frozen=True, eq=False)
class Labels(Storable, tag="Labels"):
    """`fields` are by name. A table has `columns` instead. `clock` names the axis of time.

    `coordinates` hold numbers, and `texts` are those that hold words, such as the stations' names.
    `mappings` are the projections that the fields' `grid_mapping` attributes refer to.
    """

    fields: dict[str, Field] = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    clock: str = "time"
    texts: dict[str, Coordinate] = field(default_factory=dict)
    mappings: dict[str, Attributes] = field(default_factory=dict)

    @classmethod
    def of_columns(cls, headings: Any) -> Self:
        """Headings that repeat, or only count the columns, name nothing."""
        names = tuple(map(str, headings))
        named = len(set(names)) == len(names) and not all(name.isdigit() for name in names)
        return cls(columns=names if named else ())

    @classmethod
    def of_array(cls, array: Any, timed: bool) -> "Labels":
        """Those of a pandas or xarray object. If it is `timed`, its first axis is time."""
        if hasattr(array := to_pandas(array), "iloc"):
            return cls.of_columns(
                array.columns if array.ndim == 2 else () if timed else array.index
            )
        if not hasattr(array, "coords"):
            return NO_LABELS
        axes = tuple(map(str, array.dims[timed:]))
        coordinates = {
            str(name): Coordinate(tuple(map(str, x.dims)), x.values, x.attrs)
            for name, x in array.coords.items()
            if set(x.dims) <= set(axes)
        }
        field = Field(axes, attributes_of(array))
        return cls.of_field(str(array.name or "u"), field, coordinates)

    @classmethod
    def of_field(
        cls, name: str, field: Field, coordinates: Mapping[str, Coordinate], clock: str = "time"
    ) -> Self:
        """From coordinates of any type, with all the attributes that the source gives."""
        referred = mapping_names(field.attributes)
        numbers, texts, mappings = {}, {}, {}
        for key, coordinate in coordinates.items():
            dimensions, values = coordinate.dimensions, np.asarray(coordinate.values)
            if key in referred or {"grid_mapping_name", "crs_wkt"} & {*coordinate.attributes}:
                mappings[key] = _storable(coordinate.attributes)
            elif values.dtype.kind in "fiu":
                numbers[key] = Coordinate(dimensions, values, plain(coordinate.attributes))
            elif (words := _as_text(values)) is not None:
                texts[key] = Coordinate(dimensions, words, plain(coordinate.attributes))
        fields = {name: Field(field.dimensions, plain(field.attributes))}
        return cls(fields, numbers, clock=clock, texts=texts, mappings=mappings)

    @property
    def parameters(self) -> dict[str, float]:
        """The scalar coordinates, but for times and for those that only tell runs apart."""
        return {
            name: float(str(x.values))  # so 0.1 in single precision stays 0.1
            for name, x in self.coordinates.items()
            if not x.dimensions and np.isfinite(x.values) and not _is_time_or_count(name, x)
        }

    @property
    def name(self) -> str | None:
        """Of the field, if there is just one."""
        return next(iter(self.fields)) if len(self.fields) == 1 else None

    def of(self, name: str | None) -> Field:
        return self.fields.get(name or self.name or "", Field())

    def __add__(self, other: "Labels") -> "Labels":
        return Labels(
            self.fields | other.fields,
            self.coordinates | other.coordinates,
            self.columns + other.columns,
            self.clock,
            self.texts | other.texts,
            self.mappings | other.mappings,
        )

    def keep_shared(self, others: Iterable["Labels"]) -> "Labels":
        """Without the scalar coordinates that have another value, or none, in other runs."""
        scalars = {k: x for k, x in (self.coordinates | self.texts).items() if not x.dimensions}
        varying = {
            name
            for found in (other.coordinates | other.texts for other in others)
            for name, x in scalars.items()
            if name not in found or not np.array_equal(found[name].values, x.values)
        }
        if not varying:
            return self
        coordinates, texts = (
            {name: x for name, x in group.items() if name not in varying}
            for group in (self.coordinates, self.texts)
        )
        return replace(self, coordinates=coordinates, texts=texts)


#: One shared instance, so that models with no labels have equal pytree structures.
NO_LABELS = Labels()

_KEPT = {"units", "long_name", "standard_name", "axis", "positive"}
_KEPT |= {"calendar", "cf_role", "grid_mapping"}
_TIME_OR_COUNT = re.compile(
    r"t|(?i:(\w+_)?time|forecast_period|step|iter(ation)?"
    r"|(run|case|member|reali[sz]ation|ensemble|sample|trial|station)(_?(id|number))?"
    r"|number|index|id|seed)"
)


def plain(attributes: Any) -> Attributes:
    """Those that still hold of a forecast."""
    return {key: x for key, x in attributes.items() if key in _KEPT and isinstance(x, str)}


def attributes_of(variable: Any) -> Attributes:
    """Of an xarray variable. Once a grid mapping is a coordinate, xarray names it elsewhere."""
    mapping = variable.encoding.get("grid_mapping")
    return ({"grid_mapping": mapping} if mapping else {}) | variable.attrs


def mapping_names(attributes: Mapping[str, Any]) -> list[str]:
    """CF allows one name, or several as in "osgb: x y wgs84: lat lon"."""
    said = plain(attributes).get("grid_mapping", "")
    return re.findall(r"(\S+):", said) or said.split()


def _is_time_or_count(name: str, scalar: Coordinate) -> bool:
    about = scalar.attributes
    dated = about.get("axis") == "T" or " since " in about.get("units", "")
    return dated or any(map(_TIME_OR_COUNT.fullmatch, (name, about.get("standard_name", ""))))


def _as_text(values: np.ndarray) -> np.ndarray | None:
    """Without the blanks that pad a name in an array of characters."""
    words = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.flat]
    if not all(isinstance(word, str) for word in words):
        return None
    return np.array([word.rstrip() for word in words], str).reshape(values.shape)


def _storable(attributes: Mapping[str, Any]) -> Attributes:
    """Text and numbers. NetCDF keeps names with a leading underscore for itself."""
    return {
        key: np.asarray(value).tolist()
        for key, value in attributes.items()
        if np.asarray(value).dtype.kind in "fiuU" and key[:1] != "_" and key != "coordinates"
    }
