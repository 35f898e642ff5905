"""Snapshots with gaps become snapshots without."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import scipy

from ddvms_jax.data.gaps import FillDoubt
from ddvms_jax.data.rows import spans
from ddvms_jax.data.stored import StoredStates
from ddvms_jax.errors import InputError, say
from ddvms_jax.progress import counted
from ddvms_jax.reduction.diverged import name_run
from ddvms_jax.reduction.gaps.doubt import (
    has_long_gap,
    least_doubt,
    measure_long_gaps,
    weigh_gaps,
)
from ddvms_jax.reduction.gaps.gappy_pod import GappyPOD
from ddvms_jax.reduction.gaps.record import FillMethod, GappyRecord, Interpolation, Values
from ddvms_jax.reduction.gaps.smoothing import Smoothing
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.solve.rule import rule
from ddvms_jax.storage.spool import Spool

#: Up to so many unknowns are sensors: too few for modes alone, and few enough to model jointly.
SENSORS = 40
#: Sensors that all fail for this many samples in a row leave a gap in time, not one to fill.
_OUTAGE = 4
#: Methods are compared on about so many values, which give their errors to a few per cent.
_SAMPLE, _FEWEST_COLUMNS, _FEWEST_ROWS = 300_000, 128, 2000
_RANKS, _ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48), (2, 6, 16, 32)
#: A linear model needs so many windows for each of its weights.
_WINDOWS = 4
_MOST_BAND = 10**8
#: The hidden values are dealt in turn to so many folds, so that each has a share of long gaps.
_FOLDS = 5
#: Below this share, the gaps and two copies of them leave over two thirds of the values.
_FEW_GAPS = 0.1


def without_gaps(runs: Sequence[Snapshots]) -> list[Snapshots]:
    """What is missing in every run stays so. The first run gets a note of what was done, and
    the `doubt` of the filled values.
    """
    names = [f"{name_run(runs, index)}: " if len(runs) > 1 else "" for index in range(len(runs))]
    runs = with_whole_inputs(
        [with_some_value(run, who) for run, who in zip(runs, names, strict=True)]
    )
    for name in runs[0].output_series:
        outputs = _fill([run.output_series[name] for run in runs], f"values of {name!r}")
        runs = [
            run.changed(
                output_series=run.output_series | {name: x.changed(notes=())},
                notes=run.notes + x.notes,
            )
            for run, x in zip(runs, outputs, strict=True)
        ]
    return _fill(runs, "values")


def with_whole_inputs(runs: Sequence[Snapshots]) -> list[Snapshots]:
    if not any(run.inputs is not None and np.isnan(run.inputs).any() for run in runs):
        return list(runs)
    filled = _fill([Snapshots(np.asarray(x.inputs), x.times) for x in runs], "inputs' values")
    pairs = zip(runs, filled, strict=True)
    return [run.changed(inputs=x.states, notes=run.notes + x.notes) for run, x in pairs]


def with_some_value(run: Snapshots, who: str = "") -> Snapshots:
    """Without the snapshots that have none. `who` starts the note on that."""
    if not run.gaps.count:
        return run
    blocks = (run.states[rows] for rows in spans(0, len(run), run.states.shape[1]))
    empty = np.concatenate([np.isnan(block).all(axis=1) for block in blocks])
    if run.states.shape[1] <= SENSORS:
        empty = scipy.ndimage.binary_opening(
            np.pad(empty, _OUTAGE, constant_values=True), np.ones(_OUTAGE)
        )
        empty = empty[_OUTAGE:-_OUTAGE]
    if not empty.any():
        return run
    note = (
        f"{who}{empty.sum():,} of {len(run):,} snapshots have no value at all, and were left out."
    )
    if empty[-1] and run.states.shape[1] > 1:
        say(f"{note} If the run blew up, cut it off before that, with between() or --stop.")
    return run.rows(np.flatnonzero(~empty)).changed(notes=(*run.notes, note))


def _fill(runs: Sequence[Snapshots], what: str) -> list[Snapshots]:
    unknowns = runs[0].states.shape[1]
    absent = [np.zeros(unknowns, bool) if x.missing is None else x.missing for x in runs]
    present = np.flatnonzero(~np.all(absent, axis=0))
    pairs = zip(runs, absent, strict=True)
    if not (
        count := sum(
            run.gaps.count + len(run) * int(missing[present].sum()) for run, missing in pairs
        )
    ):
        return list(runs)
    total = sum(map(len, runs))
    size = min(max(_SAMPLE // total, _FEWEST_COLUMNS), len(present))
    sample = np.sort(np.random.default_rng(0).choice(present, size, replace=False))
    blocks = list(spans(0, unknowns, 8 * total)) if len(present) > SENSORS else [slice(0, unknowns)]
    values = np.hstack(
        [
            _read(runs, x)[:, sample[(sample >= x.start) & (sample < x.stop)] - x.start]
            for x in blocks
        ]
    )
    scales = _scales(runs[0], values, sample)
    record = _record(runs, (values - np.nanmean(values, axis=0)) / scales[sample])
    method, miss = _choose_method(record.head(max(_SAMPLE // size, _FEWEST_ROWS)), len(present))
    fill, results = method.learn(record), [_Result(run) for run in runs]
    long_misses = _misses_in_long_gaps(method, record, runs[0], values, sample)
    doubt = FillDoubt(np.zeros(unknowns), np.ones(unknowns), np.zeros(unknowns))
    variables = _variable_of_each(runs[0])
    activity = _activity(values, variables[sample], variables.max() + 1)
    for columns in counted("Filling gaps", blocks):
        block = _read(runs, columns)
        alive = ~np.isnan(block).all(axis=0)
        gaps = np.isnan(block[:, alive])
        squares = np.where(
            has_long_gap(gaps), np.fmax(long_misses[columns][alive], miss**2), miss**2
        )
        least = least_doubt(gaps, squares, activity[:, variables[columns][alive]])
        doubt.squares[columns][alive] = np.maximum(squares * scales[columns][alive] ** 2, least)
        doubt.shares[columns][alive] = gaps.mean(axis=0)
        doubt.weights[columns][alive] = weigh_gaps(gaps)
        if np.isnan(part := block[:, alive]).any():
            centre, scale = np.nanmean(part, axis=0), scales[columns][alive]
            guess = centre + scale * fill((part - centre) / scale)
            block[:, alive] = np.where(np.isnan(part), guess, part)
        for result, rows in zip(results, _rows_of(runs), strict=True):
            result.write(columns, block[rows])
    note = (
        f"{100 * count / total / len(present):.2g} % of the {what} are missing. They were filled "
        f"by {method}, which recovered known ones to {100 * miss:.2g} % of their spread."
    )
    if (far := np.sqrt(np.nanmax(long_misses, initial=0))) > 2 * miss:
        note += f" In long gaps, it misses by up to {100 * far:.3g} %."
    first, *others = (result.snapshots() for result in results)
    return [first.changed(notes=(*first.notes, note), doubt=doubt), *others]


def _misses_in_long_gaps(
    method: FillMethod, record: GappyRecord, run: Snapshots, values: Values, sample: np.ndarray
) -> np.ndarray:
    """Squared, for each unknown. Those outside the `sample` get the mean of those within it."""

    def trial(hidden: np.ndarray) -> Values:
        # A long gap also spoils the mean and the spread, so those are found again.
        shown = np.where(hidden, np.nan, values)
        anchored = np.where(np.isnan(shown).all(axis=0), values, shown)
        centre, scale = np.nanmean(anchored, axis=0), _scales(run, anchored, sample)[sample]
        standard = (shown - centre) / scale
        return method.learn(record.of(standard))(standard) - (values - centre) / scale

    measured = measure_long_gaps(np.isnan(values), trial)
    found = measured[~np.isnan(measured)]
    squares = np.full(run.states.shape[1], found.mean() if len(found) else np.nan)
    squares[sample] = measured
    return squares


class _Result:
    """A run that is too large for memory is filled into a temporary file."""

    def __init__(self, run: Snapshots) -> None:
        on_disk, self._run = isinstance(run.states, StoredStates), run
        self._place = Spool((len(run), *run.field_shape)) if on_disk else np.empty(run.states.shape)

    def write(self, columns: slice, block: Values) -> None:
        if isinstance(self._place, np.ndarray):
            self._place[:, columns] = block
            return
        for index, row in enumerate(block):
            self._place.write(index, columns.start, row)

    def snapshots(self) -> Snapshots:
        place = self._place
        return self._run.changed(
            states=StoredStates.of(place.array()) if isinstance(place, Spool) else place
        )


def _read(runs: Sequence[Snapshots], columns: slice) -> Values:
    return np.vstack([run.states[:, columns] for run in runs])


def _rows_of(runs: Sequence[Snapshots]) -> Iterator[slice]:
    return (slice(*pair) for pair in pairwise(np.cumsum([0, *map(len, runs)]).tolist()))


def _scales(run: Snapshots, values: Values, sample: np.ndarray) -> np.ndarray:
    """The spread of each variable, so that units do not matter. Each sensor is a variable."""
    unknowns = run.states.shape[1]
    variances, scales = np.full(unknowns, np.nan), np.ones(unknowns)
    variances[sample] = np.nanvar(values, axis=0)
    groups = run.variables.quantities(unknowns).values()
    for group in range(unknowns) if unknowns <= SENSORS else groups:
        if np.nansum(variances[group]) > 0:
            scales[group] = np.sqrt(np.nanmean(variances[group]))
    return scales


def _variable_of_each(run: Snapshots) -> np.ndarray:
    """For each unknown, the number of its scalar or vector."""
    numbers = np.zeros(run.states.shape[1], int)
    for number, unknowns in enumerate(run.variables.quantities(len(numbers)).values()):
        numbers[unknowns] = number
    return numbers


def _activity(values: Values, variables: np.ndarray, count: int) -> np.ndarray:
    """By time and variable: the mean square of its known values, each about its own mean."""
    squares = (values - np.nanmean(values, axis=0)) ** 2
    sums, known = np.zeros((2, count, len(values)))
    np.add.at(sums, variables, np.nan_to_num(squares).T)
    np.add.at(known, variables, ~np.isnan(squares).T)
    return (sums / np.maximum(known, 1)).T


def _record(runs: Sequence[Snapshots], values: Values) -> GappyRecord:
    steps = [np.diff(run.times) for run in runs]
    breaks = [np.append(True, dt > 1.5 * np.median(dt) if len(dt) else dt > 0) for dt in steps]
    # With steps that vary all along, only the runs' own ends part the record.
    breaks = [starts if starts.mean() < 0.1 else np.arange(len(starts)) == 0 for starts in breaks]
    inputs = np.vstack([np.empty((len(x), 0)) if x.inputs is None else x.inputs for x in runs])
    inputs = (inputs - inputs.mean(axis=0)) / np.where(
        inputs.std(axis=0) > 0, inputs.std(axis=0), 1
    )
    times = np.concatenate([run.times for run in runs])
    return GappyRecord(values, times, np.cumsum(np.concatenate(breaks)), inputs)


def _choose_method(record: GappyRecord, unknowns: int) -> tuple[FillMethod, float]:
    """Hide known values in the pattern of the real gaps, and rule on how each method finds them.

    Returns the method, and its miss as a fraction of the spread.
    """
    values = record.values
    gaps, random = np.isnan(values), np.random.default_rng(0)
    shifted = _copy_gaps(gaps)
    hidden = ~gaps & (shifted | (random.random(gaps.shape) < max(0.01, min(30 / gaps.size, 0.2))))
    trial = record.of(np.where(hidden, np.nan, values))
    variance = max(np.nanmean(values**2), 1e-300)
    misses: dict[FillMethod, float] = {}
    by_fold: dict[FillMethod, list[float]] = {}

    def relative_size(errors: np.ndarray) -> float:
        return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1) / variance))

    for family in counted("Comparing ways to fill gaps", _families(trial, unknowns)):
        so_far: list[float] = []
        for method in family:
            errors = (method.learn(trial)(trial.values) - values)[hidden]
            folds = [errors[first::_FOLDS] for first in range(np.clip(len(errors), 1, _FOLDS))]
            misses[method], by_fold[method] = relative_size(errors), list(map(relative_size, folds))
            so_far.append(misses[method])
            # A pair of modes may help where one alone did not.
            if len(so_far) > 2 and min(so_far[-2:]) > 0.98 * min(so_far[:-2]):
                break
    if not (methods := [method for method, miss in misses.items() if np.isfinite(miss)]):
        raise InputError("Too few values are known to fill the gaps. Give more.")
    ruling = rule(np.array([by_fold[method] for method in methods]), range(len(methods)), 1.0)
    return methods[ruling.chosen], misses[methods[ruling.chosen]]


def _copy_gaps(gaps: np.ndarray) -> np.ndarray:
    """The same pattern at other times.

    Few gaps are copied twice and whole, since a long one that went untested would flatter
    interpolation. Many are copied only into every other sixth, to leave enough to learn from.
    """
    count = len(gaps)
    copy = np.roll(gaps, count // 3, axis=0)
    if gaps.mean() < _FEW_GAPS:
        return copy | np.roll(gaps, 2 * count // 3, axis=0)
    return copy & (np.arange(count) * 6 // count % 2 == 1)[:, None]


def _families(record: GappyRecord, unknowns: int) -> list[list[FillMethod]]:
    """The families go from simple to rich, and so do the methods in each."""
    (rows, columns), gaps = record.values.shape, int(np.isnan(record.values).sum())
    lengths = np.array([part.stop - part.start for part in record.parts])
    joint = columns + record.inputs.shape[1]

    def affordable(order: int, series: int, width: int) -> bool:
        windows = series * (lengths - order).clip(0).sum()
        return windows > _WINDOWS * (order * width + 1) and gaps * order * width < _MOST_BAND

    return [
        [Interpolation(1), Interpolation(5)],
        [GappyPOD(rank) for rank in _RANKS if rank < min(rows, columns)],
        [Smoothing(x, False) for x in _ORDERS if columns > 1 and affordable(x, columns, 1)],
        [
            Smoothing(x, True)
            for x in (1, *_ORDERS)
            if unknowns <= SENSORS and affordable(x, 1, joint)
        ],
    ]
