"""The places of a field's unknowns, from its mesh or its array's axes, and a lattice over them."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import Delaunay, KDTree, QhullError

from ddvms_jax.coordinates.moving.lattice import Axis, Lattice
from ddvms_jax.coordinates.moving.sites import Sites
from ddvms_jax.data.cells import cell_centres
from ddvms_jax.data.layout import Layout
from ddvms_jax.snapshots import Snapshots

Places = Float[np.ndarray, "places dimension"]
Unknowns = Int[np.ndarray, "places components"]

#: A shorter axis of an array counts components. It has no room for a feature to move in.
_SHORTEST = 16
#: Coordinates are alike if they agree to this share of the domain, as those in text files do.
_ALIKE = 1e-5
#: A lattice over an uneven mesh has at most so many points for each of the mesh's.
_MOST_POINTS = 4


def find_sites(run: Snapshots, most: float = np.inf) -> Sites | None:
    """None if the unknowns are not the same few components at each of some places.

    Of an uneven mesh, about the `most` places are read.
    """
    if (found := _find_places(run.layout)) is None:
        return None
    places, unknowns = found
    if run.paired:
        unknowns = np.hstack([unknowns, unknowns + run.layout.size])
    extents = np.ptp(places, axis=0)
    lines = [_find_line(x, extents.max()) for x in places.T]
    wide = [k for k, (line, _) in enumerate(lines) if len(line) > 2]
    if not wide or len(wide) > 3 or len(places) < _SHORTEST ** len(wide):
        return None
    # The two sides of a plane that is one cell thick hold the same values.
    places, (lines, cells) = places[:, wide], zip(*(lines[k] for k in wide), strict=True)
    shape, components = tuple(map(len, lines)), unknowns.shape[1]
    known = np.ones(len(places), bool) if run.missing is None else ~run.missing[unknowns].any(1)
    is_grid = math.prod(shape) <= len(places)
    if is_grid:
        points, numbers = np.ix_([0], *lines)[1:], np.asarray(np.ravel_multi_index(cells, shape))
    else:
        points, numbers = tuple(places.T[:, None]), np.arange(len(places))
    order = np.empty(unknowns.size, int)
    order[unknowns] = numbers[:, None] * components + np.arange(components)
    if is_grid and all(np.ptp(np.diff(x)) < 2 * _ALIKE * np.ptp(x) / len(x) ** 0.5 for x in lines):
        lattice = Lattice(
            tuple(Axis(float(x[0]), float(np.ptp(x) / (len(x) - 1)), len(x)) for x in lines)
        )
        rows, weights = _find_nearest(places, numbers, known, lattice)[..., None], None
    else:
        known &= np.random.default_rng(0).random(len(known)) < most / known.sum()
        lattice = _cover(places[known])
        try:
            rows, weights = _interpolate(places[known], lattice)
        except QhullError:  # the places lie in a slanting plane, or on a line
            return None
        rows, weights = np.flatnonzero(known)[rows], weights[..., None, :]
    return Sites(points, order, np.ones(components), lattice, unknowns[rows].mT, weights)


def _find_places(layout: Layout) -> tuple[Places, Unknowns] | None:
    if layout.columns:
        return None
    every = np.arange(layout.size)
    parts = [every[part.unknowns].reshape(part.shape) for part in layout.parts]
    if (mesh := layout.mesh) is None:
        return _use_axes(layout, parts)
    for count in (len(mesh.points), mesh.cell_count):
        if count and all(part.size % count == 0 for part in parts):
            places = mesh.points if count == len(mesh.points) else cell_centres(mesh)
            # Components come last, if the shape says so. Otherwise they are blocks.
            columns = [
                x.reshape(count, -1) if count in np.cumprod(x.shape) else x.reshape(-1, count).T
                for x in parts
            ]
            return np.asarray(places, float), np.hstack(columns)
    return None


def _use_axes(layout: Layout, parts: list[np.ndarray]) -> tuple[Places, Unknowns] | None:
    """The long axes of the arrays, with the coordinates that they came with."""
    long = [[k for k, length in enumerate(x.shape) if length >= _SHORTEST] for x in parts]
    shapes = {tuple(x.shape[k] for k in axes) for x, axes in zip(parts, long, strict=True)}
    if len(shapes) > 1 or not 1 <= len(shape := shapes.pop()) <= 3:
        return None
    names, coordinates = (
        layout.labels.of(layout.parts[0].name).dimensions,
        layout.labels.coordinates,
    )
    lines = [
        coordinates[names[k]].values if names and names[k] in coordinates else np.arange(length)
        for k, length in zip(long[0], shape, strict=True)
    ]
    places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(shape))
    columns = [
        np.moveaxis(x, axes, range(len(axes))).reshape(len(places), -1)
        for x, axes in zip(parts, long, strict=True)
    ]
    return places.astype(float), np.hstack(columns)


def _find_line(x: np.ndarray, extent: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of one coordinate, and which of them each place has."""
    values, owners = np.unique(x, return_inverse=True)
    gaps = np.diff(values)
    is_new = np.append(True, gaps > min(_ALIKE * extent, 1e-3 * gaps.max(initial=0)))
    return values[is_new], np.cumsum(is_new)[owners] - 1


def _list_points(lattice: Lattice) -> Float[np.ndarray, "*lattice dimension"]:
    return np.stack(np.broadcast_arrays(*lattice.points), axis=-1)[0]


def _find_nearest(
    places: Places, numbers: np.ndarray, known: np.ndarray, lattice: Lattice
) -> Int[np.ndarray, "*lattice"]:
    """For each point of an even grid, its own place, or else the nearest that has values."""
    rows = np.full(lattice.shape, -1)
    rows.flat[numbers[known]] = np.flatnonzero(known)
    if (lacking := rows < 0).any():
        nearest = KDTree(places[known]).query(_list_points(lattice)[lacking])[1]
        rows[lacking] = np.flatnonzero(known)[nearest]
    return rows


def _cover(places: Places) -> Lattice:
    """As fine as the finer parts of the mesh, if that is not too many points."""
    extents, some = np.ptp(places, axis=0), places[:: len(places) // 1000 + 1]
    apart = KDTree(places).query(some, 2 * len(extents) + 1)[0][:, 1:].mean(axis=1)
    least = (extents.prod() / (_MOST_POINTS * len(places))) ** (1 / len(extents))
    counts = np.ceil(extents / max(np.quantile(apart, 0.1), least)).astype(int).clip(8)
    parts = zip(places.min(axis=0).tolist(), extents.tolist(), counts.tolist(), strict=True)
    return Lattice(tuple(Axis(first, extent / n, n + 1) for first, extent, n in parts))


def _interpolate(places: Places, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Linearly within Delaunay's simplices. Outside them all, the nearest place serves."""
    points = _list_points(lattice)
    if places.shape[1] == 1:
        order = np.argsort(places[:, 0])
        cells = np.interp(points, places[order, 0], np.arange(len(order)))
        below = cells.astype(int).clip(max=len(order) - 2)
        return order[below + np.arange(2)], np.hstack([below + 1 - cells, cells - below])
    mesh = Delaunay(places)
    simplices = mesh.find_simplex(points)
    maps, outside = mesh.transform[simplices], simplices < 0
    shares = np.einsum("...ij,...j", maps[..., :-1, :], points - maps[..., -1, :])
    rows, weights = (
        mesh.simplices[simplices],
        np.concatenate([shares, 1 - shares.sum(-1)[..., None]], -1),
    )
    rows[outside] = KDTree(places).query(points[outside])[1][:, None]
    weights[outside] = 1 / rows.shape[-1]
    return rows, weights
