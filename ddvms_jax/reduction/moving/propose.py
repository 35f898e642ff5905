"""Which frames are worth a fit: a few shifts, a part that stands still, a turn or a warp."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddvms_jax.coordinates.moving.crossings import bridge_crossings
from ddvms_jax.coordinates.moving.finder import track_back
from ddvms_jax.coordinates.moving.frames import Frame
from ddvms_jax.coordinates.moving.motions import Bend, Motion, Shift, Skew, Stretch, Turn
from ddvms_jax.data.rows import interpolate_rows, spread_rows
from ddvms_jax.progress import counted
from ddvms_jax.reduction.moving.separate import Separation, separate
from ddvms_jax.reduction.moving.speeds import Speeds, guess_speeds
from ddvms_jax.reduction.moving.survey import Survey

#: Frames are compared with so many modes each, on so many snapshots.
_MODES, _COMPARED = 2, 40
#: While tracking, the modes are renewed from so many.
_RENEWED = 24
#: Richer frames must leave at most this share of the squared miss: half the error.
_GAIN = 0.25
#: One frame's first template is made from so many intervals.
_FIRST = 3
#: With a lower correlation, a feature changes too much to have one velocity.
_RIGID = 0.7


def propose_frames(survey: Survey) -> list[Separation]:
    """From plain to rich. Each describes the snapshots far better than those before it, and than
    as many fixed modes. They have the positions at all of the survey's rows.
    """
    speeds = guess_speeds(survey.lens.lattice, survey.fields, survey.times)
    kept: list[Separation] = []
    for frames, rates in counted("Looking for moving features", _list_trials(survey, speeds)):
        count = _MODES + sum(bool(x.motions) for x in frames)
        misses = [_miss_of_fixed(survey, count), *(x.miss for x in kept)]
        beaten = survey.measure_excess(min(misses))
        # Each further frame brings a template and modes of its own, which explain some of anything.
        beaten *= _GAIN if kept and len(frames) > len(kept[-1].frames.frames) else 1
        if _GAIN * beaten < survey.measure_excess(0.0):
            continue
        # Several features must have parted before their templates can be told apart.
        first = min(2 * speeds.span, len(survey.rows) - 2) if len(frames) > 1 else _FIRST
        found = _track(survey, frames, rates, first, beaten)
        if found and survey.measure_excess(found.miss) < _GAIN * beaten:
            kept.append(found)
    return kept


def _list_trials(survey: Survey, speeds: Speeds) -> list[tuple[list[Frame], np.ndarray]]:
    """Some frames, and the rates of their positions at the end."""
    lattice, velocities = survey.lens.lattice, speeds.velocities
    if not len(velocities):
        return []
    shifts = tuple(map(Shift, range(len(lattice.axes))))
    (centre, width), trials = _find_feature(survey), []
    for count in range(1, len(velocities) + 1):
        frames = [Frame(shifts, centre, k * len(shifts)) for k in range(count)]
        trials.append((frames, velocities[:count].ravel()))
    beside_still = [([*frames, Frame((), centre)], rates) for frames, rates in trials]
    velocity = velocities[0] * (speeds.alike > _RIGID)
    warped = [
        ([Frame((*shifts, *warp), centre)], np.append(velocity, np.zeros(len(warp))))
        for warp in _list_warps(centre, width)
        if isinstance(warp[0], Turn) or not all(axis.ring for axis in lattice.axes)
    ]
    return [*trials[:2], *warped, *trials[2:], *beside_still]


def _list_warps(centre: tuple[float, ...], width: np.ndarray) -> Iterator[list[Motion]]:
    stretches: list[Motion] = [Stretch(*pair) for pair in enumerate(centre)]
    if len(centre) == 2:
        yield [Turn(centre)]
    yield stretches
    if len(centre) == 1:
        yield [*stretches, Skew(0, centre[0], float(width[0]) / 2)]
    if len(centre) == 2:
        along = int(np.argmax(width))
        yield [Bend(1 - along, along, centre[along], float(width[along]), n) for n in (1, 2, 3, 4)]


def _find_feature(survey: Survey) -> tuple[tuple[float, ...], np.ndarray]:
    """The centre and the width of the slopes of the last field."""
    lattice = survey.lens.lattice
    energy = np.sum(np.square(lattice.slopes(survey.fields[-1:])), axis=(0, 1, -1))
    energy = np.maximum(energy - 3 * np.median(energy), 0) + 1e-300
    # By their size and not its square, or the sharpest feature would hide the rest.
    weights, centre, width = np.sqrt(energy) / np.sqrt(energy).sum(), [], []
    for axis, (x,) in zip(lattice.axes, lattice.points, strict=True):
        if axis.ring:
            turn = 2 * np.pi / axis.length
            middle = np.angle(np.sum(weights * np.exp(1j * turn * x))) / turn
            x = (x - middle + axis.length / 2) % axis.length + middle - axis.length / 2
        centre.append(float(np.sum(weights * x)))
        width.append(np.hypot(np.sqrt(np.sum(weights * (x - centre[-1]) ** 2)), axis.spacing))
    return tuple(centre), np.array(width)


def _track(
    survey: Survey, frames: Sequence[Frame], rates: np.ndarray, first: int, beaten: float
) -> Separation | None:
    """Back from the last snapshot, in ever longer stretches. The `first` few go at these rates.

    It is given up once a stretch leaves more of an excess than the one to be `beaten`.
    """
    seen, times = survey.fields, survey.times
    start = max(len(seen) - first - 1, 0)
    positions = np.outer(times[start:] - times[-1], rates)
    found = Separation.start(survey.lens.lattice, frames, positions, seen.shape[-1])
    found = separate(seen[start:], found, 0, 4)
    positions, sizes = found.positions, found.sizes
    while start:
        stop, start = start, max(start - max(len(positions) // 2, 2), 0)
        stretch, later = slice(start, stop), (times[stop:], positions)
        given = seen[stretch], times[stretch], later, sizes[:1], found.ridges
        earlier, their_sizes = track_back(found.frames, *given)
        positions, sizes = np.vstack([earlier, positions]), np.vstack([their_sizes, sizes])
        positions = bridge_crossings(found.frames, times[start:], positions)
        rows = spread_rows(len(positions), _RENEWED if start else _COMPARED)
        found = found._replace(positions=positions, sizes=sizes).rows(rows)
        found = separate(seen[start:][rows], found, _MODES, 1 if start else 3)
        if len(rows) >= 3 * _MODES and not survey.measure_excess(found.miss) < beaten:
            return None
        # The rows between follow their neighbours.
        positions += interpolate_rows(len(positions), rows, found.positions - positions[rows])
        sizes = interpolate_rows(len(positions), rows, found.sizes)
    return found._replace(positions=positions, sizes=sizes)


def _miss_of_fixed(survey: Survey, count: int) -> float:
    """What so many fixed modes leave."""
    fields = survey.fields[spread_rows(len(survey.rows), _COMPARED)]
    apart = (fields - fields.mean(axis=0)).reshape(len(fields), -1)
    return float(np.linalg.eigvalsh(apart @ apart.T)[:-count].sum() / len(fields))
