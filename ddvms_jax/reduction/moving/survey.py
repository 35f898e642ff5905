"""A bounded view of one run, in which frames are looked for. It finds which axes are rings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.coordinates.moving.finder import Lens
from ddvms_jax.coordinates.moving.lattice import Axis, Fields, Lattice
from ddvms_jax.coordinates.moving.sites import Sites
from ddvms_jax.data.rows import spans, spread_rows
from ddvms_jax.snapshots import Snapshots

#: By dimension, the points in which features are tracked. More would be slow, and no more exact.
_POINTS = {1: 1024, 2: 80**2, 3: 28**3}
#: The most snapshots that are tracked, and those that show the ends, the scales and the noise.
_TRACKED, _GLANCED = 256, 48
#: Successive snapshots can be tracked if their squared distance is this share of the usual one.
_CLOSE = 0.5
#: An end is lively if it varies by this share of the variance of the liveliest point.
_LIVELY = 1e-2
#: Squared misses below these shares of the variation and of the noise are all alike.
_FAINT, _WITHIN_NOISE = 1e-6, 0.05


@dataclass(frozen=True, eq=False)
class Survey:
    """These `rows` of the `run`, as the `lens` shows them.

    `noise` is the variance at an unknown, in the units of the lens. The `possible_rings` include
    those axes whose ends are too quiet to tell.
    """

    run: Snapshots
    rows: Int[np.ndarray, " times"]
    lens: Lens
    noise: Float[np.ndarray, " components"]
    possible_rings: Lattice

    @classmethod
    def of(cls, run: Snapshots, sites: Sites) -> Self:
        glanced = spread_rows(len(run), _GLANCED)
        variance, noise, ends = _glance(run, sites, glanced)
        scales = _choose_scales(run, sites, variance)
        pairs = [_close(*pair, variance) for pair in zip(sites.lattice.axes, ends, strict=True)]
        certain, possible = (Lattice(axes) for axes in zip(*pairs, strict=True))
        lens = _make_lens(replace(sites, scales=scales), certain, run.paired)
        return cls(run, _choose_rows(run, lens), lens, noise / scales**2, possible)

    def closed(self) -> Self:
        """With all the rings that are possible."""
        return replace(self, lens=_make_lens(self.lens.sites, self.possible_rings, self.run.paired))

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.run.times[self.rows]

    @cached_property
    def fields(self) -> Fields:
        return view_rows(self.run, self.rows, self.lens)

    @cached_property
    def variation(self) -> float:
        """The mean squared distance of the fields from their mean."""
        return float(self.fields.var(axis=0).sum())

    @cached_property
    def blurred_noise(self) -> float:
        """The squared norm of a field's noise."""
        blur = self.lens.sites.lattice.blur(self.lens.lattice)
        return float(self.noise.sum() * np.prod([np.sum(x.weights**2) for x in blur.stencils]))

    def measure_excess(self, miss: float, faint: float = 1.0) -> float:
        """Of a squared miss over the noise. It is never less than what no forecast would notice."""
        noise = self.blurred_noise
        return max(miss - noise, 0) + _WITHIN_NOISE * noise + faint * _FAINT * self.variation


def read_rows(run: Snapshots, rows: slice | np.ndarray) -> Float[np.ndarray, "rows unknowns"]:
    return np.nan_to_num(np.asarray(run.rows(rows).states[:], float))


def view_rows(run: Snapshots, rows: np.ndarray, lens: Lens) -> Fields:
    return np.concatenate([lens(read_rows(run, rows[x])) for x in blocks(len(rows), lens.sites)])


def blocks(count: int, sites: Sites, modes: int = 0) -> list[slice]:
    """Of snapshots, with room for their copies and stencils."""
    return list(spans(0, count, 4 * (4 + modes) * sites.rows.size))


def _make_lens(sites: Sites, lattice: Lattice, is_complex: bool) -> Lens:
    kept = tuple(map(slice, lattice.shape))
    weights = None if sites.weights is None else sites.weights[kept]
    sites = replace(sites, lattice=lattice, rows=sites.rows[kept], weights=weights)
    return Lens(sites, lattice.coarsen(_POINTS[len(lattice.axes)]), is_complex)


def _glance(run: Snapshots, sites: Sites, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, list]:
    """The variance at each point, that of the noise, and the fields at both ends of each axis."""
    first, sums, squares, noises, ends = sites.to_fields(read_rows(run, rows[:1])), 0.0, 0.0, [], []
    for block in blocks(len(rows), sites):
        fields = sites.to_fields(read_rows(run, rows[block]))
        # The median of fourth differences is blind to a few sharp features.
        bends = np.diff(fields, 4, axis=-2).reshape(-1, fields.shape[-1])
        noises.append(np.median(bends[:: len(bends) // 10**4 + 1] ** 2, axis=0) / (70 * 0.455))
        fields = fields - first
        sums, squares = sums + fields.sum(axis=0), squares + (fields**2).sum(axis=0)
        axes = range(1, fields.ndim - 1)
        ends.append([np.moveaxis(fields.take([-2, -1, 0, 1], k), k, 1) for k in axes])
    variance = np.maximum(squares / len(rows) - (sums / len(rows)) ** 2, 0)
    return variance, np.mean(noises, axis=0), [np.concatenate(x) for x in zip(*ends, strict=True)]


def _choose_scales(run: Snapshots, sites: Sites, variance: np.ndarray) -> np.ndarray:
    """Each scalar or vector varies alike, so that none hides another."""
    owners, groups = np.zeros(len(sites.order), int), run.variables.quantities(len(sites.order))
    for index, unknowns in enumerate(groups.values()):
        owners[unknowns] = index
    owners = owners[sites.rows.reshape(-1, *sites.rows.shape[-2:])[0, :, 0]]
    sums = np.bincount(owners, variance.reshape(-1, len(owners)).sum(axis=0))
    # What does not vary at all keeps its size.
    return np.sqrt(np.where(sums > 1e-24 * sums.max(), sums / sums.max(), 1.0))[owners]


def _close(axis: Axis, ends: np.ndarray, variance: np.ndarray) -> tuple[Axis, Axis]:
    """The axis as it surely is, and as a ring if it may be one.

    On a ring the two ends vary together, and differ no more than other neighbours do.
    """
    ends = ends - ends.mean(axis=0)
    before, seam, after = (np.mean(x**2) for x in np.diff(ends, axis=1).swapaxes(0, 1))
    size, inside = np.mean(ends[:, 1:3] ** 2), (before + after) / 2
    is_lively = size > _LIVELY * variance.mean(axis=-1).max()
    if seam < size and seam <= 4 * inside:
        # Some grids list the first point again as the last.
        ring = replace(axis, ring=True, count=axis.count - int(seam < inside / 4))
        return ring if is_lively else axis, ring
    is_hinted = not is_lively and _lacks_its_last_point(axis)
    return axis, replace(axis, ring=True) if is_hinted else axis


def _lacks_its_last_point(axis: Axis) -> bool:
    """Whether it stops a cell short of a round length, as the grids of periodic solvers do."""

    def is_round(length: float) -> bool:
        return any(np.isclose(x, float(f"{x:.2g}"), 1e-6, 0) for x in (length, length / np.pi))

    length = axis.count * axis.spacing
    starts_plainly = min(abs(axis.first), abs(axis.first + length / 2)) < 1e-3 * axis.spacing
    is_index = axis.spacing == 1
    return starts_plainly and not is_index and is_round(length) and not is_round(axis.length)


def _choose_rows(run: Snapshots, lens: Lens) -> np.ndarray:
    """The last ones, as far apart as still lets a feature be followed from one to the next."""
    last, stride = len(run) - 1, len(run) // (_TRACKED + 1) + 1
    if stride > 1:
        some = view_rows(run, spread_rows(len(run), 8), lens)
        usual = 2 * some.var(axis=0).sum()

        def is_too_far(stride: int) -> bool:
            before = view_rows(run, np.array([last - stride]), lens)
            return bool(np.sum((before - some[-1]) ** 2) > _CLOSE * usual)

        while stride > 1 and is_too_far(stride):
            stride //= 2
    return np.arange(last, -1, -stride)[:_TRACKED][::-1]
