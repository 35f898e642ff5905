"""What each unknown of a state stands for, and how to match the unknowns of two states."""

import math
from typing import NamedTuple

import numpy as np

from ddvms_jax.data.cells import cell_centres
from ddvms_jax.data.labels import NO_LABELS, Labels
from ddvms_jax.data.matching import ElsewhereError, Order, name_order, point_order, unless_same
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.variables import Variable, Variables
from ddvms_jax.errors import InputError


class Layout(NamedTuple):
    shape: tuple[int, ...]
    variables: Variables = Variables()
    mesh: Mesh | None = None
    labels: Labels = NO_LABELS

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> tuple[str, ...]:
        """The name of each unknown, if each has one."""
        scalars = len(self.variables) == self.size
        return self.labels.columns or (tuple(self.variables) if scalars else ())

    def unpaired(self) -> "Layout":
        """Of a complex state, from that of its real and imaginary parts."""
        return self._replace(shape=self.shape[1:], variables=self.variables.unpaired())

    @property
    def parts(self) -> tuple[Variable, ...]:
        """The variables, or else the whole field as one."""
        name = self.labels.name or ""
        return self.variables.members or (Variable(name, self.shape, 0, 1, name),)


def unknown_order(given: Layout, wanted: Layout, who: str) -> Order:
    """For each wanted unknown, which of the given ones means the same. None if all are in place.

    What has no names or coordinates on one side is matched by position. `who` is what is given.
    """
    if given.columns and wanted.columns:
        return unless_same(name_order(given.columns, wanted.columns, who), given.size)
    if given.variables and (wanted.variables or wanted.labels.name in given.variables):
        picks = name_order(list(given.variables), [x.name for x in wanted.parts], who, "variable")
        sources = [given.parts[index] for index in picks]
    elif bool(given.variables) == bool(wanted.variables):
        sources = list(given.parts)
    elif given.shape == wanted.shape:
        wanted = wanted if wanted.variables else wanted._replace(variables=given.variables)
        sources = list(wanted.parts)
    else:
        return None
    pairs = list(zip(sources, wanted.parts, strict=True))
    orders = [_within(source, given, other, wanted, who) for source, other in pairs]
    in_place = given.size == wanted.size and all(a.unknowns == b.unknowns for a, b in pairs)
    if all(x is None for x in orders) and (in_place or any(a.size != b.size for a, b in pairs)):
        return None
    every, order = np.arange(given.size), np.empty(wanted.size, int)
    for (source, other), within in zip(pairs, orders, strict=True):
        order[other.unknowns] = every[source.unknowns][... if within is None else within]
    return order


def _within(variable: Variable, given: Layout, other: Variable, wanted: Layout, who: str) -> Order:
    ours, theirs = given.labels.of(variable.name), wanted.labels.of(other.name)
    units = [x.attributes.get("units") for x in (ours, theirs)]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{who} has {variable.name!r} in {units[0]}, not {units[1]}. Convert it.")
    if ours.dimensions and sorted(ours.dimensions) == sorted(theirs.dimensions):
        return _by_axes(variable, given.labels, theirs.dimensions, wanted.labels, who)
    if given.mesh is None or wanted.mesh is None or given.mesh is wanted.mesh:
        return None
    return by_mesh(variable.shape, given.mesh, other.shape, wanted.mesh, who)


def _by_axes(
    variable: Variable, given: Labels, dimensions: tuple[str, ...], wanted: Labels, who: str
) -> Order:
    turn = [given.of(variable.name).dimensions.index(name) for name in dimensions]
    orders = [_along(name, given, wanted, who) for name in dimensions]
    if turn == sorted(turn) and all(order is None for order in orders):
        return None
    unknowns = np.arange(variable.size).reshape(variable.shape).transpose(turn)
    for axis, order in enumerate(orders):
        unknowns = unknowns if order is None else unknowns.take(order, axis)
    return unknowns.ravel()


def _along(dimension: str, given: Labels, wanted: Labels, who: str) -> Order:
    """By the coordinates that lie along this axis alone, such as the places of stations."""
    for name in [name for name in wanted.texts if name in given.texts]:
        if not wanted.texts[name].dimensions == given.texts[name].dimensions == (dimension,):
            continue
        needed, found = wanted.texts[name].values.tolist(), given.texts[name].values.tolist()
        # Words that repeat, such as each station's country, name nothing.
        if all(len(set(x)) == len(x) for x in (needed, found)):
            return unless_same(name_order(found, needed, who, name), len(found))
    ours, theirs = given.coordinates, wanted.coordinates
    names = [k for k, x in theirs.items() if k in ours and x.dimensions == (dimension,)]
    names = [k for k in names if k != dimension and not _counts(theirs[k].values)] or names
    if not (names := [k for k in names if ours[k].dimensions == (dimension,)]):
        return None
    places = [
        np.column_stack([_place(k, side[k].values) for k in names]) for side in (ours, theirs)
    ]
    try:
        return point_order(places[0], places[1], who)
    except ElsewhereError:
        spans = [f"{len(x)} from {x[0, 0]:g} to {x[-1, 0]:g}" for x in places]
        raise ElsewhereError(
            f"{who} has other values of {' and '.join(names)}: {spans[0]}, not {spans[1]}. "
            "Put the data on one grid."
        ) from None


def _counts(values: np.ndarray) -> bool:
    return np.array_equal(values - values[0], np.arange(len(values))) and values[0] in (0, 1)


def _place(name: str, values: np.ndarray) -> np.ndarray:
    return (values + 1e-3) % 360 - 1e-3 if name.lower().startswith("lon") else values


def by_mesh(
    shape: tuple[int, ...], given: Mesh, wanted_shape: tuple[int, ...], wanted: Mesh, who: str
) -> Order:
    """For a field with its components last. Cells are known by their centres."""
    sizes, given_sizes = np.cumprod(wanted_shape), np.cumprod(shape)
    if not (
        {len(wanted.points), wanted.cell_count} & {*sizes}
        and {len(given.points), given.cell_count} & {*given_sizes}
    ):
        return None
    ours, theirs = (
        mesh.points if mesh.holds_on_points(field) else cell_centres(mesh)
        for mesh, field in ((given, shape), (wanted, wanted_shape))
    )
    order, count = point_order(ours, theirs, who), len(ours)
    return None if order is None else np.arange(given_sizes[-1]).reshape(count, -1)[order].ravel()
