"""The runs of a study on one clock, as a table of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ddvms_jax.data.limits import check_size
from ddvms_jax.data.rows import spans, spread_rows
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.moving.survey import read_rows
from ddvms_jax.reduction.pod import leading_modes
from ddvms_jax.responses.interpolated import Interpolated, resample
from ddvms_jax.responses.process import Process
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.studies.kriging import fit_process

Table = Float[np.ndarray, "runs times r"]
Seen = Bool[np.ndarray, " runs"]

#: The fewest values of the parameters that can be tested, and the most runs and parameters.
FEWEST_CASES, MOST_RUNS, MOST_PARAMETERS = 3, 2000, 50
#: The most times of a table, and the most of all runs together.
_MOST_TIMES, _MOST_ROWS = 2000, 100_000
#: Of runs in time: the snapshots that modes come from, the most modes, and the values in them all.
_SAMPLED, _MOST_MODES, _MODE_VALUES = 1500, 400, 2**26
#: Modes are dropped for as long as they hold less than this share of the interpolation's error.
_SPARED = 0.01
#: If most runs start further apart than this share of their length, each is timed from its start.
_APART = 0.25
#: Parameters are the same if they differ by less than this share of their range.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class Runs:
    """`each` holds the state or one output, at one of the `points`. A steady run has one time."""

    each: Sequence[Snapshots]
    points: Float[np.ndarray, "runs parameters"]

    @classmethod
    def of(cls, each: Sequence[Snapshots], points: np.ndarray) -> Self:
        firsts, lasts = np.array([x.times[[0, -1]] for x in each]).T
        if np.median(abs(firsts - np.median(firsts))) > _APART * np.median(lasts - firsts):
            each = [x.changed(times=x.times - x.times[0] + firsts.min()) for x in each]
        return cls(each, points)

    def take_output(self, name: str) -> Self:
        return replace(self, each=[x.output_series[name].changed(times=x.times) for x in self.each])

    @cached_property
    def times(self) -> Float[np.ndarray, " times"]:
        """Those of the finest runs, as far as a third of them all reach."""
        count, fewest = len(self.each), max(len(self.each) // 3, 2)
        first = np.sort([x.times[0] for x in self.each])[fewest - 1]
        last = np.sort([x.times[-1] for x in self.each])[count - fewest]
        times = np.array([first, last])
        for run in sorted(self.each, key=lambda x: np.ptp(x.times) / len(x), reverse=True):
            times = np.append(times[(times < run.times[0]) | (times > run.times[-1])], run.times)
        times = np.unique(np.append(times, [first, last]).clip(first, last))
        times = times[np.append(True, np.diff(times) > 1e-3 * np.ptp(times) / len(times))]
        return times[spread_rows(len(times), min(_MOST_TIMES, max(_MOST_ROWS // count, 2)))]

    @cached_property
    def slack(self) -> float:
        """By which a time may lie outside a run, as rounded ones do."""
        return float(np.diff(self.times).min() / 10) if len(self.times) > 1 else 0.0

    @cached_property
    def covers(self) -> Bool[np.ndarray, "runs times"]:
        firsts, lasts = np.array([x.times[[0, -1]] for x in self.each]).T[..., None]
        return (firsts - self.slack <= self.times) & (self.times <= lasts + self.slack)

    @cached_property
    def cases(self) -> list[np.ndarray]:
        """The runs at each value of the parameters."""
        return find_cases(self.points)

    @cached_property
    def form(self) -> Basis:
        first = self.each[0]
        none, mean = np.zeros((first.states.shape[1], 0)), np.zeros(first.states.shape[1])
        described = {"variables": first.variables, "missing": first.missing, "paired": first.paired}
        return Basis(none, none, mean, np.empty(0), first.field_shape, 0, **described)  # type: ignore[arg-type]

    def align(self, courses: Sequence[np.ndarray]) -> Table:
        """Values along each run, at the common times. Beyond its ends, a run stays as it was."""
        check_size((len(self.each), len(self.times), courses[0].shape[1]), "The table of the runs")
        pairs = zip(self.each, courses, strict=True)
        return np.array(
            [resample(x.times, a, self.times.clip(*x.times[[0, -1]])) for x, a in pairs]
        )


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A `response` that has seen all the runs, and the times that each really `covers`."""

    response: Interpolated
    covers: Bool[np.ndarray, "runs times"]

    @classmethod
    def of(
        cls,
        runs: Runs,
        table: Table,
        modes: np.ndarray | None = None,
        mean: np.ndarray | None = None,
    ) -> Self:
        """With no `modes`, the table holds the values themselves."""
        covers, times = (
            runs.covers[:, : table.shape[1]],
            tuple(runs.times[: table.shape[1]].tolist()),
        )
        shared = covers.sum(axis=0) == covers.sum(axis=0).max()
        process = fit_process(runs.points, table[:, shared])
        modes = np.eye(table.shape[2]) if modes is None else modes
        mean = np.zeros(modes.shape[1]) if mean is None else mean
        return cls(
            Interpolated(process, times, _complete(table, covers, process), modes, mean), covers
        )

    def seeing(self, seen: Seen) -> Interpolated:
        process = self.response.process.seeing(seen)
        table = _complete(np.asarray(self.response.table), self.covers, process)
        return replace(self.response, process=process, table=table)


def find_cases(points: np.ndarray) -> list[np.ndarray]:
    """The runs at each value, in an order that does not depend on theirs."""
    order, widths = np.lexsort(points.T[::-1]), np.ptp(points, axis=0)
    # A range of decades has distinct values that lie close together at its low end.
    is_wide = (points > 0).all(axis=0) & (widths > points.min(axis=0))
    places = np.where(is_wide, np.log(np.where(is_wide, points, 1)), points)[order]
    places = places / np.where(widths > 0, np.ptp(places, axis=0), 1)
    count, owners = connected_components(cdist(places, places, "chebyshev") < _SAME)
    return [np.sort(order[owners == k]) for k in range(count)]


def check_design(points: np.ndarray) -> None:
    runs, count = points.shape
    if runs > MOST_RUNS or count > MOST_PARAMETERS:
        raise InputError(
            f"A study may have {MOST_RUNS:,} runs and {MOST_PARAMETERS} parameters, and this has "
            f"{runs:,} and {count}. Use fewer."
        )
    if (cases := len(find_cases(points))) < FEWEST_CASES:
        raise InputError(
            f"A study needs runs at {FEWEST_CASES} values of the parameters or more, and this has "
            f"{cases}. Add runs."
        )


def tabulate(runs: Runs) -> Tabulated:
    """In as many modes as the interpolation can make use of."""
    modes, duals, mean = _find_modes(runs)
    courses = [
        np.vstack([(read_rows(x, rows) - mean) @ duals for rows in spans(0, len(x), len(mean))])
        for x in runs.each
    ]
    whole = Tabulated.of(runs, runs.align(courses), modes.T, mean)
    table = np.asarray(whole.response.table)
    misses = table - np.tensordot(whole.response.process.weigh_others(), table, 1)
    left = np.cumsum(np.mean(table**2, axis=(0, 1))[::-1])[::-1]
    r = max(int(np.sum(left > _SPARED**2 * np.median(np.mean(misses**2, axis=1).sum(axis=1)))), 1)
    kept = replace(whole.response, table=table[..., :r].copy(), modes=modes.T[:r].copy())
    return replace(whole, response=kept)


def _find_modes(runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With their duals, and the mean."""
    count, first = len(runs.each), read_rows(runs.each[0], slice(1))[0]
    sample = list(runs.each)
    if len(first) > _SAMPLED:
        sample = [x.rows(spread_rows(len(x), max(_SAMPLED // count, 2))) for x in sample]
    # A constant has no modes to find.
    if not any((read_rows(x, spread_rows(len(x), 3)) != first).any() for x in sample[::-1]):
        return np.zeros((len(first), 1)), np.zeros((len(first), 1)), first
    most = max(min(_MOST_MODES, _MODE_VALUES // len(first)), count if len(runs.times) == 1 else 16)
    basis = leading_modes(sample, most, inner_product=None, center=True, spare=0)
    return np.asarray(basis.modes), np.asarray(basis.duals), np.asarray(basis.mean)


def _complete(table: Table, covers: np.ndarray, process: Process) -> Table:
    """Where a run has ended, it takes the answer of the others, and so has no say."""
    if covers.all():
        return table
    table = table.copy()
    patterns, owners = np.unique(covers.T, axis=0, return_inverse=True)
    for index, known in enumerate(patterns):
        if not known.all() and (seen := known & process.seen).any():
            weights, times = (
                process.seeing(seen).weigh(process.points[~known]),
                owners.ravel() == index,
            )
            table[np.ix_(~known, times)] = np.tensordot(weights, table[:, times], 1)
    return table
