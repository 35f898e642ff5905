"""The reduced problem in moving frames. Its first coefficients are positions, or their rates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.coordinates.moving.coordinates import Moving
from ddvms_jax.coordinates.moving.motions import Shift, Turn
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.dual import zero_operators
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.moving.settle import Settled
from ddvms_jax.reduction.moving.survey import Survey
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.probes import Probes
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.reduction.travel import Travel

#: In cells. The change that a wrong position makes is tabled at these.
_OFFSETS = np.append(0, np.geomspace(0.25, 4096, 15))
#: A feature repeats round a ring or a circle at most so many times.
_MOST_COPIES = 8
#: Copies are alike if they differ by less than this share of what any offset changes.
_SAME = 1e-2
#: The rate at the first snapshot comes from a polynomial through so many, of this degree.
_FIRST, _DEGREE = 9, 4


def reduce_in_frames(
    fixed: ReducedProblem, survey: Survey, settled: Settled
) -> list[ReducedProblem]:
    """With the positions by their rates, and by their values too if they stay within a range.

    `fixed` is the same data in fixed modes.
    """
    assert fixed.probes is not None
    coordinates = _make_coordinates(fixed.basis, settled)
    count, r = len(coordinates.scales), coordinates.basis.r
    probes = Probes.of(coordinates.basis, len(fixed.times))
    at_probes, runs = coordinates.at_unknowns(probes.unknowns), []
    for run, (positions, sizes) in zip(fixed.wide_runs, settled.courses, strict=True):
        a = np.hstack([positions * coordinates.scales, sizes])
        values = fixed.probes.mean + run.coefficients @ fixed.probes.modes.T + run.beyond
        beyond = values - at_probes.decode(a)
        runs.append(replace(run, coefficients=a, beyond=beyond, positions=a[:, :count], fixed=run))
    travel = _make_travel(fixed, survey, coordinates)
    # A position's error is measured by the table, and not by its slope.
    shapes = np.arange(r + 1) >= count
    quantities = tuple(replace(x, root=x.root * shapes) for x in probes.quantities)
    common = replace(
        fixed,
        wide_model=galerkin_model(zero_operators(r)),
        r=r,
        wide_basis=coordinates.basis,
        learned=True,
        probes=replace(probes, quantities=quantities),
    )
    rates = [_find_rates(run.times, run.coefficients[:, :count]) for run in runs]
    usual, span = np.vstack(rates).mean(axis=0), spacing(fixed)
    by_rates = [
        _with(run, np.hstack([span * (x - usual), run.coefficients[:, count:]]))
        for run, x in zip(runs, rates, strict=True)
    ]
    found = [
        replace(common, wide_runs=tuple(by_rates), travel=replace(travel, span=span, usual=usual))
    ]
    if _stays(runs, travel):
        by_values = tuple(_with(run, run.coefficients) for run in runs)
        found.append(replace(common, wide_runs=by_values, travel=travel))
    return found


def _make_coordinates(fixed: Basis, settled: Settled) -> Moving:
    finder, frames, courses, trail = settled
    moving = Moving(fixed, frames, finder.guide.strengths, finder.lens.sites, finder, trail)
    sizes = np.linalg.norm(np.vstack([x.sizes for x in courses]), axis=0)
    tangent = moving.linearise(np.zeros(len(frames.motions) + frames.rank))
    return replace(moving, tangent=replace(tangent, singular_values=sizes, noise_floor=0.0))


def _make_travel(fixed: ReducedProblem, survey: Survey, coordinates: Moving) -> Travel:
    assert fixed.probes is not None
    basis, count = coordinates.basis, len(coordinates.scales)
    named = basis.variables.quantities(len(basis.mean))
    groups = [named[x.name].ravel() for x in fixed.probes.quantities]

    def measure(column: int, offset: float) -> np.ndarray:
        ends = np.outer([0.5, -0.5], offset * np.eye(basis.r)[column])
        squares = np.subtract(*coordinates.resolve(ends)) ** 2
        return np.array([squares[x].sum() for x in groups])

    offsets = np.outer(coordinates.frames.units * coordinates.scales, _OFFSETS)
    changes = np.array([[measure(k, x) for x in offsets[k]] for k in range(count)])
    changes, periods = np.maximum.accumulate(changes, axis=1), np.zeros(count)
    for k, motion in enumerate(coordinates.frames.motions):
        axis = coordinates.frames.lattice.axes[motion.axis] if isinstance(motion, Shift) else None
        whole = 2 * np.pi if isinstance(motion, Turn) else axis.length if axis and axis.ring else 0
        parts = whole * coordinates.scales[k] / np.arange(_MOST_COPIES, 0, -1)
        alike = (x for x in parts if whole and measure(k, x).sum() < _SAME * changes[k, -1].sum())
        periods[k] = next(alike, parts[-1])
    sites = coordinates.sites
    variances = (survey.noise * sites.scales**2)[sites.order % len(sites.scales)]
    noise = np.array([variances[x].sum() for x in groups])
    size = float(np.sqrt(survey.variation))
    parts = periods, offsets, changes, size, noise, fixed.probes.quantities
    return Travel(coordinates, None, np.zeros(count), *parts)


def _find_rates(times: np.ndarray, positions: Table) -> Table:
    """Over the interval before each snapshot, so that none shows the future."""
    lag, early = times[1] - times[0], slice(_FIRST)
    degree = min(_DEGREE, len(times[early]) // 2)
    curves = np.polyfit((times[early] - times[0]) / lag, positions[early], degree)
    first = (curves[-1] - (-1.0) ** np.arange(degree, -1, -1) @ curves) / lag
    return np.vstack([first, np.diff(positions, axis=0) / np.diff(times)[:, None]])


def _with(run: Run, a: Table) -> Run:
    return replace(run, coefficients=a, rates=np.asarray(time_derivative(run.times, a)))


def _stays(runs: Sequence[Run], travel: Travel) -> bool:
    """Whether each position goes to and fro: its way is over three times as long as its range."""
    paths = [np.asarray(x.positions) for x in runs]
    ranges = np.ptp(np.vstack(paths), axis=0)
    ways = np.max([abs(np.diff(x[:: len(x) // 50 + 1], axis=0)).sum(axis=0) for x in paths], axis=0)
    return bool(
        np.all((ways > 3 * ranges) & ((ranges < travel.periods / 2) | (travel.periods == 0)))
    )
