"""The templates and modes at the full size of the data, which is read a few snapshots at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddvms_jax.arrays import with_one
from ddvms_jax.coordinates.moving.frames import Frames, Positions, Sizes
from ddvms_jax.coordinates.moving.lattice import Fields
from ddvms_jax.coordinates.moving.sites import Sites, States
from ddvms_jax.data.limits import check_size
from ddvms_jax.progress import counted
from ddvms_jax.reduction.moving.separate import fill_unseen
from ddvms_jax.reduction.moving.survey import blocks, read_rows
from ddvms_jax.snapshots import Snapshots

#: Passes over the data for each frame, unless one is exact. The guide has settled the long waves.
_SWEEPS = 3


class Course(NamedTuple):
    """The coefficients of one run."""

    positions: Positions
    sizes: Sizes


def sharpen(
    guide: Frames, sites: Sites, runs: Sequence[Snapshots], courses: Sequence[Course]
) -> Frames:
    """The guide without its blur: each frame's share of the data, regressed on the sizes."""
    count, lattice = len(guide.frames), sites.lattice
    check_size((count + 2, guide.rank + 1, *sites.rows.shape[:-1]), "The moving modes")
    onto = guide.lattice.resample(lattice.points)
    shapes = np.array([onto(x[..., : len(sites.scales)]) for x in guide.shapes])
    frames, is_exact = Frames(lattice, guide.frames, shapes), count == 1 and sites.weights is None
    sizes = with_one(np.vstack([x.sizes for x in courses]))
    norms = np.linalg.norm(sizes, axis=0)
    inverse = np.linalg.pinv(sizes / norms, 1e-8) / norms[:, None]
    firsts = np.cumsum([0, *map(len, runs)])
    for index in counted("Moving modes", [0] if is_exact else list(range(count)) * _SWEEPS):
        total = np.zeros_like(shapes[index])
        for run, course, first in zip(runs, courses, firsts, strict=False):
            for rows in blocks(len(run), sites):
                states, some = read_rows(run, rows), Course(*(x[rows] for x in course))
                seen = (
                    sites.to_fields(states)
                    if is_exact
                    else _find_share(frames, index, sites, states, some)
                )
                pull = lattice.resample(guide.frames[index].place(lattice.points, some.positions))
                pulled = (
                    fill_unseen(frames, pull(seen), some.positions) if count == 1 else pull(seen)
                )
                total += np.tensordot(inverse[:, first:][:, rows], pulled, 1)
        shapes[index] = total
    return frames


def _find_share(frames: Frames, index: int, sites: Sites, states: States, course: Course) -> Fields:
    """One frame's part, plus all that is missed at the unknowns themselves.

    So what interpolation from an uneven mesh blurs in one pass is restored in the next.
    """
    missed = states - sites.to_states(frames.show(*course, sites.points))
    alone = replace(frames, frames=frames.frames[index : index + 1], shapes=frames.shapes[[index]])
    return alone.show(*course) + sites.to_fields(missed)
