"""From frames that were found in a survey to coordinates for all the data, at its full size."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ddvms_jax.coordinates.moving.crossings import bridge_crossings
from ddvms_jax.coordinates.moving.finder import GLIMPSE, Finder, Lens
from ddvms_jax.coordinates.moving.frames import Frame, Frames, Positions
from ddvms_jax.coordinates.moving.lattice import Fields
from ddvms_jax.coordinates.moving.motions import Shift, Turn
from ddvms_jax.coordinates.moving.trail import Trail
from ddvms_jax.data.rows import interpolate_rows, spread_rows
from ddvms_jax.progress import counted
from ddvms_jax.reduction.moving.separate import Separation, separate
from ddvms_jax.reduction.moving.sharpen import Course, sharpen
from ddvms_jax.reduction.moving.survey import Survey, blocks, read_rows, view_rows
from ddvms_jax.reduction.moving.trail import make_trail
from ddvms_jax.snapshots import Snapshots

#: More modes are added in these steps, for as long as that takes a third from the squared miss.
_RANKS, _FALLS = (2, 4, 7, 12), 2 / 3
#: The snapshots that the modes are made from, and the rounds of each step.
_SAMPLED, _ROUNDS = 96, 4
#: A state is compared with so many of the data's. A turning feature is also tried at these angles.
_GUESSES, _ANGLES = 6, np.arange(1, 12) * np.pi / 6


class Settled(NamedTuple):
    """`frames` are on the lattice of the sites."""

    finder: Finder
    frames: Frames
    courses: list[Course]
    trail: Trail


def settle(survey: Survey, tracked: Separation, runs: Sequence[Snapshots]) -> Settled:
    """Track every run, make the modes from a sample of them all, and fit each snapshot to those."""
    domain = survey.lens.sites.lattice
    survey, found = _close_rings(survey, _drop_idle_motions(survey, tracked))
    lens = survey.lens
    finder = _make_finder(lens, found, found.positions, survey.times)
    paths = [
        bridge_crossings(found.frames, run.times, found.positions)
        if run is survey.run and len(run) == len(survey.rows)
        else _track(finder, run)
        for run in runs
    ]
    picks = [spread_rows(len(run), max(_SAMPLED // len(runs), 4)) for run in runs]
    seen = np.concatenate([view_rows(*pair, lens) for pair in zip(runs, picks, strict=True)])
    sampled = np.vstack([path[rows] for path, rows in zip(paths, picks, strict=True)])
    found = _add_modes(survey, seen, found, sampled)
    moves = np.split(found.positions - sampled, np.cumsum(list(map(len, picks)))[:-1])
    courses = [
        _fit_run(lens, found, run, path + interpolate_rows(len(run), rows, moved))
        for run, path, rows, moved in zip(runs, paths, picks, moves, strict=True)
    ]
    course = courses[next(i for i, run in enumerate(runs) if run is survey.run)]
    shown = Course(*(x[survey.rows] for x in course))
    finder = _make_finder(lens, found, shown.positions, survey.times)
    trail = make_trail(survey, found.frames, shown, domain, courses)
    return Settled(finder, sharpen(found.frames, lens.sites, runs, courses), courses, trail)


def _drop_idle_motions(survey: Survey, found: Separation) -> Separation:
    """Those that change the field by no more than is missed anyway, such as along a plane front."""
    effects = (found.frames.strengths * found.positions.std(axis=0)) ** 2
    is_busy = effects > min(survey.measure_excess(found.miss), effects.max() / 2)
    frames, first = [], 0
    for frame in found.frames.frames:
        motions = tuple(x for x, k in zip(frame.motions, frame.columns, strict=True) if is_busy[k])
        frames.append(Frame(motions, frame.centre, first))
        first += len(motions)
    kept = replace(found.frames, frames=tuple(frames))
    return found._replace(frames=kept, positions=found.positions[:, is_busy])


def _close_rings(survey: Survey, found: Separation) -> tuple[Survey, Separation]:
    """A pulse between quiet ends may lap. A front, whose two sides differ, does not."""
    if survey.possible_rings == survey.lens.sites.lattice:
        return survey, found
    rows, closed = spread_rows(len(survey.rows), _SAMPLED // 2), survey.closed()

    def start_on(each: Survey) -> Separation:
        lattice, seen = each.lens.lattice, each.fields[rows]
        start = Separation.start(
            lattice, found.frames.frames, found.positions[rows], seen.shape[-1]
        )
        return separate(seen, start, 0, 2)

    plain, lapping = start_on(survey), start_on(closed)
    if _FALLS * closed.measure_excess(lapping.miss) > survey.measure_excess(plain.miss):
        return survey, found
    lapping = separate(closed.fields[rows], lapping, found.frames.rank, 2)
    sizes = interpolate_rows(len(survey.rows), rows, lapping.sizes)
    return closed, lapping._replace(positions=found.positions, sizes=sizes)


def _make_finder(lens: Lens, sample: Separation, path: Positions, times: np.ndarray) -> Finder:
    """Its guesses are from the sample, and its rates from the end of a path."""
    frames, count = sample.frames, len(sample.frames.motions)
    rows = spread_rows(len(sample.positions), _GUESSES)
    warps = sample.positions[rows] * [not isinstance(x, Shift) for x in frames.motions]
    guesses = np.hstack([warps, sample.sizes[rows]])
    # A warp may go on for as far again, and a turn to any angle.
    onward = np.pad(warps[-1] - warps[0], (0, frames.rank))
    changes = [np.outer([0.5, 1], onward)] if onward.any() else []
    for column, motion in enumerate(frames.motions):
        if isinstance(motion, Turn):
            changes.append(np.outer(_ANGLES, np.eye(count + frames.rank)[column]))
    guesses = np.vstack([guesses, *(guesses[-1] + x for x in changes)])
    late = -min(len(times), GLIMPSE)
    rates = (path[-1] - path[late]) / (times[-1] - times[late])
    return Finder(lens, frames, sample.ridges + np.zeros(frames.rank), guesses, rates)


def _track(finder: Finder, run: Snapshots) -> Positions:
    return finder.track(partial(read_rows, run), run.times, blocks(len(run), finder.lens.sites))[0]


def _add_modes(survey: Survey, seen: Fields, found: Separation, positions: Positions) -> Separation:
    excess = partial(survey.measure_excess, faint=1e-2)
    found = found._replace(
        positions=positions, sizes=found.frames.fit_sizes(seen, positions, found.ridges)
    )
    best = found = separate(seen, found, _RANKS[0], _ROUNDS)
    bare = separate(seen, found, 0, _ROUNDS)
    if _FALLS * excess(bare.miss) < excess(best.miss):
        return bare
    for rank in _RANKS[1:]:
        found = separate(seen, found, rank, _ROUNDS)
        if excess(found.miss) > _FALLS * excess(best.miss):
            break
        best = found
    return best


def _fit_run(lens: Lens, found: Separation, run: Snapshots, positions: Positions) -> Course:
    frames, parts = found.frames, blocks(len(run), lens.sites, found.frames.rank)
    positions, sizes = positions.copy(), np.zeros((len(run), frames.rank))
    for rows in counted("Following the frames", parts):
        seen = lens(read_rows(run, rows))
        both = positions[rows], frames.fit_sizes(seen, positions[rows], found.ridges)
        for _ in range(_ROUNDS):
            both = frames.improve(seen, *both, found.ridges)[:2]
        positions[rows], sizes[rows] = both
    bridged = bridge_crossings(frames, run.times, positions)
    for rows in parts:
        if np.any(bridged[rows] != positions[rows]):
            sizes[rows] = frames.fit_sizes(lens(read_rows(run, rows)), bridged[rows], found.ridges)
    return Course(bridged, sizes)
