"""Users' snapshots as a fit needs them: matched to each other, real, and with no gaps."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ddvms_jax.data.gaps import Gaps, count_missing
from ddvms_jax.data.layout import Layout
from ddvms_jax.data.matching import ElsewhereError, name_order
from ddvms_jax.data.parameters import match_names
from ddvms_jax.data.rows import spans
from ddvms_jax.data.stored import StoredStates
from ddvms_jax.errors import InputError, say
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.diverged import name_run
from ddvms_jax.reduction.gaps.fill import without_gaps
from ddvms_jax.reduction.sharding import my_share, total
from ddvms_jax.snapshots import Snapshots

#: An interval parts two bursts only if it is this many times the steps beside it.
_LONG = 10
#: In a shorter run, some fold would hold back a single snapshot or none.
FEWEST_SNAPSHOTS = 10


def as_runs(snapshots: Any, basis: Basis | None = None) -> tuple[Snapshots, ...]:
    """One or several trajectories of the same field, in the order of the first or of `basis`."""
    runs = list(snapshots) if isinstance(snapshots, Sequence) else [snapshots]
    if not runs or not all(isinstance(run, Snapshots) for run in runs):
        raise InputError(
            f"Expected snapshots, got {type(snapshots).__name__}. Use Snapshots(states, times) or "
            "load_snapshots(path), or a list of those."
        )
    layout = runs[0].layout if basis is None else basis.layout
    runs = [_like(run, runs[0], layout, f"Run {index}") for index, run in enumerate(runs)]
    runs = _without_stray_coordinates(runs)
    names = next((run.parameter_names for run in runs if run.parameter_names), ())
    runs = [with_parameters_named(run, names, f"Run {index}") for index, run in enumerate(runs)]
    _check_alike(runs)
    if any(run.dtype is complex or run.paired for run in runs) or (basis and basis.paired):
        runs = [run.in_pairs() for run in runs]
    for name in runs[0].output_series:
        if any(run.output_series[name].dtype is complex for run in runs):
            runs = [_with_output(run, name, run.output_series[name].in_pairs()) for run in runs]
    runs = without_gaps([_scan_for_gaps(run) for run in runs])
    for index, run in enumerate(runs):
        if len(run) < 2 and len(runs) > 1:
            raise InputError(
                f"{name_run(runs, index)} has only 1 snapshot. Leave it out. For runs that are all "
                "steady, use Steady, or load_runs with steady=True."
            )
        if len(run) < 2:
            raise InputError("Too few snapshots: a trajectory has only 1. Give more than r.")
    return tuple(runs)


def check_some_change(runs: Sequence[Snapshots]) -> None:
    """Without an equation, one state that never changes leaves nothing to learn."""
    first = runs[0].states[0]
    for run in runs:
        # The last snapshot settles it for almost all data, at the cost of one read.
        for rows in (slice(-1, None), *spans(0, len(run), len(first))):
            if (np.abs(run.states[rows] - first) > 0).any():
                return
    raise InputError(
        "Every snapshot is the same, so there are no dynamics to learn. Give states that change "
        "in time, with a row for each time."
    )


def _scan_for_gaps(run: Snapshots) -> Snapshots:
    """Of states on disk, each of several processes looks for gaps only in its own share."""
    size = run.states.shape[1]
    first, stop = my_share(size)
    if stop - first == size or not isinstance(run.states, StoredStates):
        return run
    counts, blocks = np.zeros(size), spans(0, len(run), size)
    counts[first:stop] = count_missing((run.states[rows, first:stop] for rows in blocks), first)[0]
    return run.changed(gaps=Gaps.counted(total(counts), len(run)))


def with_inputs_named(run: Snapshots, names: Sequence[str], who: str) -> Snapshots:
    """In the order of `names`. Inputs that have no names are taken by position."""
    if not (names and run.input_names) or run.inputs is None:
        return run
    order = name_order(run.input_names, names, who, "input")
    return run.changed(inputs=run.inputs[:, order], input_names=tuple(names))


def with_parameters_named(run: Snapshots, names: Sequence[str], who: str) -> Snapshots:
    """In the order of `names`. Parameters that have no names are taken by position."""
    if not names or run.parameters is None or run.parameter_names == names:
        return run
    if not run.parameter_names:
        fits = len(run.parameters) == len(names)
        return run.changed(parameter_names=tuple(names)) if fits else run
    keys = match_names(run.parameter_names, names, who)
    order = [run.parameter_names.index(key) for key in keys]
    return run.changed(parameters=run.parameters[order], parameter_names=tuple(names))


def drop_coordinates(run: Snapshots, kept: Collection[str]) -> Snapshots:
    """Leave out the parameters that came unasked, as scalar coordinates, unless they are `kept`."""
    names, coordinates = run.parameter_names, run.labels.parameters
    places = [k for k, name in enumerate(names) if name in kept or name not in coordinates]
    if run.parameters is None or len(places) == len(names):
        return run
    values = run.parameters[places] if places else None
    return run.changed(parameters=values, parameter_names=tuple(names[k] for k in places))


def _without_stray_coordinates(runs: Sequence[Snapshots]) -> list[Snapshots]:
    """One that only some runs state, all with one value, does not tell the runs apart."""
    seen = defaultdict(list)
    for run in runs:
        for index, name in enumerate(run.parameter_names):
            seen[name].append(np.asarray(run.parameters)[index])
    kept = {name for name, values in seen.items() if len(values) == len(runs) or np.ptp(values)}
    return [drop_coordinates(run, kept) for run in runs]


def bursts(run: Snapshots) -> list[Snapshots]:
    """The run, cut where it pauses for longer than it had gone on. No model steps through that."""
    steps, edges = np.diff(run.times), [0]
    pauses = np.flatnonzero(steps[1:-1] > _LONG * np.maximum(steps[:-2], steps[2:])) + 2
    for first, stop in zip(pauses.tolist(), [*pauses[1:].tolist(), len(run)], strict=False):
        before, after = run.times[edges[-1] : first], run.times[first:stop]
        enough = min(len(before), len(run) - first) >= FEWEST_SNAPSHOTS
        if enough and steps[first - 1] > min(np.ptp(before), np.ptp(after)):
            edges.append(first)
    return (
        [run] if len(edges) == 1 else [run.rows(x) for x in map(slice, edges, [*edges[1:], None])]
    )


def _like(run: Snapshots, first: Snapshots, layout: Layout, who: str) -> Snapshots:
    converted = with_inputs_named(run.in_unit_of(first.epoch), first.input_names, who)
    try:
        matched = converted.matched(layout, who)
    except ElsewhereError as error:
        if converted.layout.shape != layout.shape:
            raise
        # The shape of a domain may be a parameter.
        say(f"{error} Its unknowns were matched by their order.")
        return converted
    if (more := converted.states.shape[1] - matched.states.shape[1]) > 0:
        say(f"{who} has {more:,} unknown(s) that the first lacks. They were left out.")
    for name, series in converted.output_series.items():
        if run is not first and name in first.output_series:
            wanted = first.output_series[name].layout._replace(mesh=first.mesh)
            series = series.changed(mesh=run.mesh) if matched is not converted else series
            matched = _with_output(matched, name, series.matched(wanted, f"{who}, in {name!r},"))
    return matched


def _with_output(run: Snapshots, name: str, series: Snapshots) -> Snapshots:
    return run.changed(output_series=run.output_series | {name: series})


def _check_alike(runs: Sequence[Snapshots]) -> None:
    if len(shapes := sorted({run.layout.shape for run in runs})) > 1:
        raise InputError(f"The trajectories have fields of shapes {shapes}. Put them on one mesh.")
    if len({tuple(x.unknowns.indices(2**62) for x in run.variables.members) for run in runs}) > 1:
        raise InputError("The trajectories name different variables. Give each the same ones.")
    outputs = ({k: x.layout.shape for k, x in run.output_series.items()} for run in runs)
    if len({tuple(sorted(by_name.items())) for by_name in outputs}) > 1:
        raise InputError("The trajectories have different outputs. Give each the same ones.")
