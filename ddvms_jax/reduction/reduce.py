"""From snapshots, a system and a basis to a reduced problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.rows import spans
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.dual import zero_operators
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction import sharding
from ddvms_jax.reduction.basis import Basis, default_spare
from ddvms_jax.reduction.diverged import describe_diverged
from ddvms_jax.reduction.excitation import excitation_faults
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.known import known_family, known_model
from ddvms_jax.reduction.outliers import outliers
from ddvms_jax.reduction.outputs import output_bases, output_coefficients
from ddvms_jax.reduction.paired import paired_system
from ddvms_jax.reduction.probes import Probes
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.reduction.runs import (
    as_runs,
    bursts,
    drop_coordinates,
    with_inputs_named,
    with_parameters_named,
)
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix
from ddvms_jax.reduction.systems import Parametric, bind_by_name
from ddvms_jax.snapshots import Snapshots

Target = Literal["residual", "convective"]


@entry_point
def reduce(
    snapshots: Snapshots | Sequence[Snapshots],
    system: Any,
    basis: Basis,
    *,
    r: int | None = None,
    d: int | None = None,
    target: Target = "residual",
) -> ReducedProblem:
    """Project the data and the system on the first `r` modes of `basis` (default: all).

    The closure targets come from the first `d` modes of each snapshot (default: all of it), and
    from the whole residual or from its convective, that is quadratic, term alone. With
    `system=None` they are the time derivatives of the coefficients.
    """
    whole = as_runs(snapshots, basis)
    (runs, pauses), faults = _in_bursts(whole), describe_diverged(whole)
    basis = basis.add_sources(run.sources for run in whole)
    system = bind_by_name(system, runs[0].parameter_names)
    system = paired_system(system) if basis.paired else system
    checks.one_of(target, "target", ("residual", "convective"))
    resolved = basis if r is None else basis.truncate(r)
    if d is not None and not resolved.r <= checks.whole_number(d, "d") <= basis.r:
        raise InputError(f"d = {d} must lie between r = {resolved.r} and the {basis.r} modes.")
    _check_parameters(runs, system)
    exact = (d, target) == (None, "residual")
    modelled = resolved.resolved(resolved.r + exact * default_spare(resolved.r))
    probes = Probes.of(resolved, sum(map(len, runs)))
    observed = [
        observe(*pair, resolved, modelled.r, probes) for pair in zip(runs, pauses, strict=True)
    ]
    if outputs := output_bases(runs):
        tables = (output_coefficients(run, outputs) for run in runs)
        observed = [
            replace(x, outputs=y, outputs_beyond=z)
            for x, (y, z) in zip(observed, tables, strict=True)
        ]
    problem = partial(
        ReducedProblem,
        r=resolved.r,
        wide_basis=resolved,
        probes=probes,
        outputs=outputs,
        input_names=runs[0].input_names,
        parameter_names=runs[0].parameter_names,
        faults=faults,
        doubt=whole[0].doubt,
        output_doubts=tuple(x.doubt for x in whole[0].output_series.values()),
    )
    prepared = (*(note for run in whole for note in run.notes), *faults)
    if system is None:
        learned = problem(tuple(observed), galerkin_model(zero_operators(modelled.r)), learned=True)
        return replace(learned, notes=prepared + outliers(learned) + excitation_faults(learned))
    a = np.vstack([run.coefficients[:, : modelled.r] for run in observed])
    model, notes, systems = project_system(system, runs, modelled, a, resolved.r)
    if notes and target == "convective":
        raise InputError("Only a quadratic system has a convective term. Use target='residual'.")
    advice = "Give both Snapshots(..., inputs=v) and a system with an `input_matrix`, or no system."
    _check_inputs(runs, model.needs.inputs, "the equations take", advice)
    wider, reduced = None if d is None else basis.truncate(d), []
    for run, seen, run_system in zip(runs, observed, systems, strict=True):
        projected = ProjectedSystem(run_system, modelled)
        rates = true_rates(run, projected, seen.coefficients[:, :d], wider, target)
        if not np.isfinite(rates).all():
            raise InputError(
                f"The right-hand side gives NaN or inf at snapshot "
                f"{np.argmin(np.isfinite(rates).all(axis=1))}. It must be finite on the data."
            )
        if run.inputs is not None:
            rates = rates + run.inputs @ np.asarray(model.input_matrix).T
        reduced.append(replace(seen, rates=rates))
    known = problem(tuple(reduced), model)
    return replace(known, notes=prepared + outliers(known) + notes)


def project_system(
    system: Any, runs: Sequence[Snapshots], basis: Basis, a: Table, r: int
) -> tuple[Model, tuple[str, ...], list[Any]]:
    """Its model, notes on what in that is not exact, and the system of each run."""
    if not isinstance(system, Parametric):
        return *known_model(system, basis, a, r), [system] * len(runs)
    values = np.array([run.parameters for run in runs])
    return *known_family(system, values, basis, a, r), [
        system.build(*map(float, x)) for x in values
    ]


def _in_bursts(runs: Sequence[Snapshots]) -> tuple[list[Snapshots], list[bool]]:
    """And whether another burst of the same run follows each."""
    parts = list(map(bursts, runs))
    return [x for of_run in parts for x in of_run], [
        x is not of_run[-1] for of_run in parts for x in of_run
    ]


def observe(run: Snapshots, pauses: bool, basis: Basis, modelled: int, probes: Probes) -> Run:
    """A run in all modes of the basis. Its rates come from differences, not from a system."""
    check_field(run, basis)
    matrix = SnapshotMatrix([run], np.asarray(basis.mean))
    a, picked = matrix.project_and_pick(np.asarray(basis.wide_duals), probes.unknowns)
    rates = np.asarray(time_derivative(run.times, a[:, :modelled]))
    beyond = picked - a @ probes.modes.T
    return Run(
        run.times, a, rates, run.parameters, run.inputs, beyond, epoch=run.epoch, pauses=pauses
    )


def match_runs(snapshots: Any, rom: Any) -> list[Snapshots]:
    """Runs with a fitted model's unit of time, and its order of inputs and parameters."""
    needs, training = rom.needs, rom.training
    names = training.parameter_names if needs.parameters else ()
    named = (
        with_parameters_named(drop_coordinates(run, names), names, "The data")
        for run in as_runs(snapshots, rom.basis)
    )
    runs = [
        with_inputs_named(run.in_unit_of(training.epoch), training.input_names, "The data")
        for run in named
    ]
    _check_inputs(runs, needs.inputs, "the model takes", "Give them as Snapshots(..., inputs=v).")
    for run in runs:
        count = 0 if run.parameters is None else len(run.parameters)
        if needs.parameters not in (0, count):
            raise InputError("The model is parametric. Give each run its `parameters`.")
    return runs


def observed_problem(snapshots: Any, rom: Any) -> ReducedProblem:
    """The problem that a fitted model faces on these snapshots, with no call to a system."""
    whole = match_runs(snapshots, rom)
    (runs, pauses), basis = _in_bursts(whole), rom.basis.add_sources(x.sources for x in whole)
    probes = Probes.of(basis, sum(map(len, runs)))
    observed = tuple(
        observe(*pair, basis, basis.r, probes) for pair in zip(runs, pauses, strict=True)
    )
    return ReducedProblem(observed, rom.model.unclosed(), basis.r, basis, probes=probes)


def check_field(run: Snapshots, basis: Basis) -> None:
    if run.paired and not basis.paired:
        raise InputError(
            "The snapshots are complex, and the basis is real. Use one of complex data."
        )
    if run.field_shape != basis.field_shape:
        raise InputError(
            f"The snapshots have fields of shape {run.layout.shape}, and the basis "
            f"{basis.layout.shape}. Use a basis from the same mesh."
        )


def coefficients_of(run: Snapshots, basis: Basis) -> Table:
    check_field(run, basis)
    return SnapshotMatrix([run], np.asarray(basis.mean)).project(np.asarray(basis.duals))


def true_rates(
    run: Snapshots, system: ProjectedSystem, a: Table, wider: Basis | None, target: Target
) -> Table:
    """The Galerkin rates plus the closure targets, from the modes of `wider` or whole snapshots."""

    def states(rows: slice) -> np.ndarray:
        return run.states[rows] if wider is None else np.asarray(wider.decode(a[rows]))

    if target == "residual":
        return rates_at_states(system.rate, states, len(run), system)
    linear = np.array([system.linear_part(mode) for mode in system.modes.T])
    at_mean = system.rate(system.mean) - system.quadratic_part(system.mean)
    convective = rates_at_states(system.quadratic_part, states, len(run), system)
    return at_mean + a[:, : len(linear)] @ linear + convective


def rates_at_states(
    function: Callable[[np.ndarray], np.ndarray],
    states: Callable[[slice], np.ndarray],
    count: int,
    system: ProjectedSystem,
) -> Table:
    unknowns, r = system.modes.shape
    result = np.zeros((count, r))
    start, stop = sharding.my_share(count)
    with progress_bar("Closure targets", stop - start) as advance:
        for rows in spans(start, stop, unknowns):
            for index, u in enumerate(states(rows), rows.start):
                result[index] = function(u.ravel())
                advance(1)
    return sharding.total(result)


def _check_parameters(runs: Sequence[Snapshots], system: Any) -> None:
    counts = {None if run.parameters is None else len(run.parameters) for run in runs}
    if isinstance(system, Parametric):
        if len(counts) > 1 or not counts.pop():
            raise InputError(
                "A parametric system needs the same number of parameters for every run. "
                "Use Snapshots(states, times, parameters=[...])."
            )
    elif system is None:
        widths = {None if run.inputs is None else run.inputs.shape[1] for run in runs}
        for name, found in (("parameters", counts), ("inputs", widths)):
            if len(found) > 1:
                numbers = " and ".join(sorted(str(count or 0) for count in found))
                raise InputError(f"The runs have {numbers} {name}. Give each run the same number.")
    elif len({None if run.parameters is None else tuple(run.parameters) for run in runs}) > 1:
        raise InputError(
            "The runs have different parameters, but the system has none. Use Parametric(build)."
        )


def _check_inputs(runs: Sequence[Snapshots], expected: int, taker: str, advice: str) -> None:
    for run in runs:
        if (found := 0 if run.inputs is None else run.inputs.shape[1]) != expected:
            raise InputError(f"The snapshots have {found} inputs, but {taker} {expected}. {advice}")
