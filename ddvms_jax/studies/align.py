"""Slides that bring the features of all runs to the same places.

They are found on blurred fields of bounded size. Shifts come first, and then a warp on each axis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist

from ddvms_jax.coordinates.moving.finder import Lens
from ddvms_jax.coordinates.moving.lattice import Lattice
from ddvms_jax.data.rows import spans, spread_rows
from ddvms_jax.progress import counted
from ddvms_jax.responses.interpolated import resample
from ddvms_jax.responses.warped import ROOM, Slide
from ddvms_jax.solve.rule import typical
from ddvms_jax.studies.kriging import fit_process
from ddvms_jax.studies.runs import Runs, Table, Tabulated

#: For each run and time.
Films = Float[np.ndarray, "runs times *points components"]

#: The most times that are aligned, the values at all those, and the most runs that judge a slide.
_TIMES, _VALUES, _JUDGES = 21, 10**6, 40
#: A further slide must leave at most this share of the error.
_GAIN = 0.8
#: If shifts leave less than this share, no warp is tried without them.
_FAR_AHEAD = 0.05
#: The splines along a warp's axis, and across it in two and in three dimensions.
_ALONG, _ACROSS = (3, 6, 12), {2: 4, 3: 2}
#: A ring's position is read from one of its longest waves.
_WAVES = 8
#: Gauss-Newton steps at each blur, and the weight of a warp's bending against the mismatch.
_STEPS, _STIFFNESS = 4, 1e-3
#: When the variation along a line is shared out, this much of it is spread evenly.
_EVEN = 0.05


class Step(NamedTuple):
    """A slide, with its amounts for each run at all the times."""

    slide: Slide
    amounts: Table


@dataclass(frozen=True, eq=False)
class Alignment:
    """The runs at some `rows` of their times: as `seen`, and as the `steps` have `aligned` them."""

    runs: Runs
    lattice: Lattice
    rows: np.ndarray
    seen: Films
    aligned: Films
    steps: tuple[Step, ...] = ()

    def add(self, slide: Slide, amounts: Table) -> Self:
        """They are given at all the times, or at the rows."""
        times = self.runs.times
        if amounts.shape[1] < len(times):
            amounts = np.array([resample(times[self.rows], x, times) for x in amounts])
        aligned = _each(slide.pull, self.lattice, self.aligned, amounts[:, self.rows])
        return replace(self, aligned=aligned, steps=(*self.steps, Step(slide, amounts)))

    @cached_property
    def error(self) -> float:
        """Of the runs as they are seen, when each is left out."""
        judges, points = spread_rows(len(self.seen), _JUDGES), self.runs.points
        covers = self.runs.covers[:, self.rows]
        shared = covers.sum(axis=0) == covers.sum(axis=0).max()

        def guess(runs: np.ndarray) -> np.ndarray:
            return np.tensordot(fit_process(points, runs).weigh_others()[judges], runs, 1)

        films = guess(self.aligned[:, shared])
        for slide, amounts in reversed(self.steps):
            films = _each(slide.push, self.lattice, films, guess(amounts[:, self.rows[shared]]))
        misses = (films - self.seen[judges][:, shared]).reshape(len(judges), -1)
        return float(typical(np.linalg.norm(misses, axis=1)))


def find_steps(runs: Runs, fixed: Tabulated, lens: Lens) -> tuple[Step, ...]:
    """None, unless they help. `fixed` holds the runs in fixed modes."""
    response, lattice = fixed.response, lens.lattice
    table, modes = np.asarray(response.table), np.asarray(response.modes)
    shapes = np.concatenate([lens(modes[x]) for x in spans(0, len(modes), 4 * modes.shape[1])])
    mean = lens(np.asarray(response.mean)[None])[0]
    rows = spread_rows(
        len(runs.times), int(np.clip(_VALUES // (len(table) * mean.size), 4, _TIMES))
    )
    seen = np.tensordot(table[:, rows], shapes, 1) + mean
    best = shifted = Alignment(runs, lattice, rows, seen, seen)
    for index, axis in enumerate(lattice.axes):
        slide = Slide(index, (1,) * len(lattice.axes))
        if axis.ring:
            shifted = shifted.add(slide, _follow_ring(runs, lattice, index, table, shapes, mean))
        else:
            shifted = shifted.add(
                slide, _register(shifted, slide, _find_centres(shifted, slide), 2)
            )
    # A shift that helps may be what a warp needs, or be in its way.
    starts = [best, shifted] if shifted.error < _GAIN * best.error else [best]
    starts = starts[shifted.error < _FAR_AHEAD * best.error :]
    for rival in [shifted, *map(_warp, starts)]:
        best = rival if rival.error < _GAIN * best.error else best
    return best.steps


def _warp(best: Alignment) -> Alignment:
    """Along one axis after another, for as long as that helps."""
    left = list(range(len(best.lattice.axes)))
    while left:
        found = {
            k: min(_list_warps(best, k), key=lambda x: x.error) for k in counted("Aligning", left)
        }
        axis = min(found, key=lambda k: found[k].error)
        if not found[axis].error < _GAIN * best.error:
            break
        best = found[axis]
        left.remove(axis)
    return best


def _list_warps(before: Alignment, axis: int) -> Iterator[Alignment]:
    """Finer ones start from the best so far, and are tried for as long as that gains."""
    shape = before.lattice.shape

    def make_slide(along: int) -> Slide:
        counts = [_ACROSS.get(len(shape), 1)] * len(shape)
        counts[axis] = min(along, shape[axis] // 4)
        return Slide(axis, tuple(counts))

    if len(shape) > 1:
        rigid = make_slide(1)
        yield before.add(rigid, _register(before, rigid, _share_variation(before, rigid), 4))
    slide = make_slide(_ALONG[0])
    shared = _share_variation(before, slide)
    starts = [(shared, 0), (shared, shape[axis] / 50), (0 * shared, shape[axis] / 12)]
    best = min(
        (before.add(slide, _register(before, slide, *x)) for x in starts), key=lambda x: x.error
    )
    yield best
    bar = before.error
    for slide in map(make_slide, _ALONG[1:]):
        if not best.error < bar:
            return
        coarse, amounts = best.steps[-1]
        splines = (x.list_splines(before.lattice).reshape(x.size, -1) for x in (coarse, slide))
        finer = amounts[:, before.rows] @ (next(splines) @ np.linalg.pinv(next(splines)))
        starts = [(_share_variation(before, slide), 0), (finer, shape[axis] / 100 + 0.5)]
        bar = best.error
        best = min(
            (before.add(slide, _register(before, slide, *x)) for x in starts), key=lambda x: x.error
        )
        yield best


def _each(move: Callable[..., np.ndarray], lattice: Lattice, films: Films, amounts: Table) -> Films:
    fields, rows = films.reshape(-1, *films.shape[2:]), amounts.reshape(-1, amounts.shape[2])
    blocks = spans(0, len(fields), ROOM * fields[0].size)
    return np.concatenate([move(lattice, fields[x], rows[x]) for x in blocks]).reshape(films.shape)


def _follow_ring(
    runs: Runs, lattice: Lattice, index: int, table: Table, shapes: np.ndarray, mean: np.ndarray
) -> Table:
    """The phase of the wave that stays strongest. It goes on from time to time, and run to run."""
    axis, fields = lattice.axes[index], np.concatenate([shapes, mean[None]])
    lines = np.moveaxis(fields, index + 1, 1).reshape(len(fields), axis.count, -1, mean.shape[-1])
    waves = np.fft.rfft(lines.mean(axis=2), axis=1)[:, 1 : _WAVES + 1]
    sizes = np.tensordot(table, waves[:-1], 1) + waves[-1]
    strengths = np.quantile(abs(sizes), 0.1, axis=(0, 1))
    wave, component = np.unravel_index(strengths.argmax(), strengths.shape)
    phases = np.unwrap(-np.angle(sizes[..., wave, component]), axis=1)
    unit = runs.points / np.where(np.ptp(runs.points, axis=0) > 0, np.ptp(runs.points, axis=0), 1)
    order, parents = breadth_first_order(minimum_spanning_tree(cdist(unit, unit) + 1), 0, False)
    for run in order[1:]:
        phases[run] -= (
            2 * np.pi * np.round((phases[run, 0] - phases[parents[run], 0]) / (2 * np.pi))
        )
    # The crest comes to the middle, since a warp keeps the ends in place.
    return (phases[..., None] / (2 * np.pi * (wave + 1)) - 0.5) * axis.length


def _measure_variation(before: Alignment, axis: int) -> Float[np.ndarray, "runs times *points"]:
    return np.linalg.norm(np.gradient(before.aligned, axis=axis + 2), axis=-1)


def _find_centres(before: Alignment, slide: Slide) -> Table:
    squares = np.moveaxis(_measure_variation(before, slide.axis) ** 2, slide.axis + 2, -1)
    weights = squares.reshape(*squares.shape[:2], -1, squares.shape[-1]).sum(axis=2) + 1e-300
    centres = weights @ before.lattice.axes[slide.axis].points / weights.sum(axis=-1)
    return (centres - centres.mean(axis=0))[..., None]


def _share_variation(before: Alignment, slide: Slide) -> Table:
    """So that each part of a line holds the same share of its variation in all runs."""
    x, variation = before.lattice.axes[slide.axis].points, _measure_variation(before, slide.axis)
    lines = np.moveaxis(variation, slide.axis + 2, -1)
    lines = lines + _EVEN * variation.mean() + 1e-300
    shares, levels = np.cumsum(lines, axis=-1) - lines / 2, np.linspace(0, 1, 4 * len(x))
    shares = (shares - shares[..., :1]) / (shares[..., -1:] - shares[..., :1])
    places = np.apply_along_axis(lambda line: np.interp(levels, line, x), -1, shares)
    usual, moves = np.broadcast_to(places.mean(axis=0), places.shape), np.empty_like(lines)
    weights = np.empty_like(lines)
    for line in np.ndindex(lines.shape[:-1]):
        moves[line] = np.interp(x, usual[line], places[line]) - x
        weights[line] = np.gradient(np.interp(x, usual[line], levels))
    weights, moves = (np.moveaxis(z, -1, slide.axis + 2) for z in (weights**2, moves))
    return _solve(before, slide, weights, weights * moves, np.zeros((*lines.shape[:2], slide.size)))


def _register(before: Alignment, slide: Slide, amounts: Table, blur: float) -> Table:
    """Match the slopes of each run to those of the mean. The `blur` is in cells, and shrinks."""
    lattice, axis = before.lattice, slide.axis + 2
    spacing, covers = lattice.axes[slide.axis].spacing, before.runs.covers[:, before.rows]
    shares = np.expand_dims(covers / covers.sum(axis=0), tuple(range(2, before.seen.ndim)))
    values = tuple(range(2, before.seen.ndim))
    while blur > 0.4:
        slopes = gaussian_filter1d(before.aligned, max(blur, 0.6), axis, order=1, mode="nearest")
        both = np.concatenate([slopes, np.gradient(slopes, spacing, axis=axis)], axis=-1)
        for _ in range(_STEPS):
            pulled, changes = np.split(_each(slide.pull, lattice, both, amounts), 2, axis=-1)
            target = np.sum(shares * pulled, axis=0, keepdims=True)
            # A feature may be stronger in one run than in another.
            gains = np.sum(pulled**2, values, keepdims=True) / (
                np.sum(target**2, values, keepdims=True) + 1e-300
            )
            misses = np.sqrt(gains) * target - pulled
            weights, pulls = np.sum(changes**2, axis=-1), np.sum(changes * misses, axis=-1)
            step = _solve(before, slide, weights, pulls, amounts)
            # The slopes say nothing of places that lie further off than their blur.
            reach = 2 * max(blur, 1) * spacing
            amounts = amounts + step * reach / np.maximum(abs(step).max(-1, keepdims=True), reach)
            amounts = amounts - amounts.mean(axis=0)
        blur /= 2
    return amounts


def _solve(
    before: Alignment, slide: Slide, weights: np.ndarray, pulls: np.ndarray, amounts: Table
) -> Table:
    """The change of the amounts that moves each point by about `pulls / weights`, smoothly."""
    splines = slide.list_splines(before.lattice)
    flat, weights = splines.reshape(slide.size, -1), weights.reshape(*amounts.shape[:2], -1)
    grams = np.array([(flat * x[:, None]) @ flat.T for x in weights])
    bending = np.zeros((slide.size,) * 2)
    for axis in np.flatnonzero(np.array(slide.counts) > 2):
        bends = np.diff(splines, 2, axis + 1).reshape(slide.size, -1)
        bending += bends @ bends.T / np.sum(bends**2) * (slide.counts[axis] / _ALONG[0]) ** 2
    size = np.trace(grams.mean(axis=(0, 1))) + 1e-300
    stiffness = _STIFFNESS * size * (bending + _STIFFNESS * np.eye(slide.size) / slide.size)
    forces = pulls.reshape(weights.shape) @ flat.T - amounts @ stiffness
    return np.linalg.solve(grams + stiffness, forces[..., None])[..., 0]
