"""What a model keeps of its features' way through the training data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.coordinates.moving.finder import stack_slopes
from ddvms_jax.coordinates.moving.frames import Frames
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice
from ddvms_jax.coordinates.moving.trail import Trail
from ddvms_jax.data.rows import spread_rows
from ddvms_jax.reduction.moving.sharpen import Course
from ddvms_jax.reduction.moving.survey import Survey

#: The marks on a feature, and the most points and times of a picture.
_MARKS, _PICTURE = 64, 256
#: A squared slope below this share of the steepest is no part of a feature, and may be noise.
_LEVEL = 0.01


def make_trail(
    survey: Survey, guide: Frames, shown: Course, domain: Lattice, courses: Sequence[Course]
) -> Trail:
    """`shown` is the course at the rows of the survey."""
    marks = np.array([_mark(guide.lattice, x) for x in guide.mix(shown.sizes[-1:])])
    trail = Trail(survey.times, shown.positions, np.empty((0, 0)), 0, marks, domain)
    ways = np.ptp(trail.place_marks(guide, shown.positions), axis=2)
    axis = int(ways.max(axis=(0, 2)).argmax())
    # Of a complex field, the modulus is the last component.
    lines = np.moveaxis(survey.fields[..., -1 if survey.run.paired else 0], axis + 1, 1)
    picture = lines.reshape(*lines.shape[:2], -1).mean(axis=2)
    paths = (x.positions[spread_rows(len(x.positions), _PICTURE)] for x in courses)
    outside = trail.measure_outside(guide, np.vstack(list(paths))).max(axis=0)
    stride = math.ceil(picture.shape[1] / _PICTURE)
    return replace(trail, picture=picture[:, ::stride], axis=axis, outside=outside)


def _mark(lattice: Lattice, field: Fields) -> Float[np.ndarray, "dimension marks"]:
    """Points that each stand for an equal share of the squared slopes."""
    points = np.reshape(np.broadcast_arrays(*lattice.points), (len(lattice.axes), -1))
    energy = np.sum(stack_slopes(lattice, field) ** 2, axis=-1).ravel()
    sums = np.cumsum(np.where(energy > _LEVEL * energy.max(), energy, 0) + 1e-300)
    return points[:, np.searchsorted(sums / sums[-1], (np.arange(_MARKS) + 0.5) / _MARKS)]
