"""From snapshots, a system and a basis to a reduced problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.snapshots import Snapshots, as_runs, spans
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction import sharding
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.derivatives import time_derivative
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix
from ddvms_jax.reduction.systems import Parametric

Target = Literal["residual", "convective"]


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
    runs = as_runs(snapshots)
    checks.one_of(target, "target", ("residual", "convective"))
    resolved = basis if r is None else basis.truncate(r)
    if d is not None and not resolved.r <= checks.whole_number(d, "d") <= basis.r:
        raise InputError(f"d = {d} must lie between r = {resolved.r} and the {basis.r} modes.")
    _check_parameters(runs, system)
    if resolved.wider is not None and (d, target) == (None, "residual"):
        return reduce(runs, system, resolved.wider).truncate(resolved.r)
    resolved = replace(resolved, wider=None)
    if system is None:
        model = galerkin_model(Operators.zeros(resolved.r))
        return ReducedProblem(observed_runs(runs, resolved, model), model, resolved, learned=True)
    wider = resolved if d is None else basis.truncate(d)
    tables = [coefficients_of(run, wider) for run in runs]
    amplitude = float(np.sqrt(np.mean(np.vstack(tables) ** 2) * wider.r)) or 1.0
    if isinstance(system, Parametric):
        model, systems = _parametric_model(runs, system, resolved, amplitude)
    else:
        projected = ProjectedSystem(system, resolved)
        operators, systems = projected.operators(amplitude), [projected] * len(runs)
        model = galerkin_model(operators, input_matrix=projected.input_matrix())
    _check_inputs(runs, model.input_matrix)
    reduced = []
    for run, a, projected in zip(runs, tables, systems, strict=True):
        rates = true_rates(run, projected, a, None if d is None else wider, target)
        reduced.append(Run(run.times, a[:, : resolved.r], rates, run.parameters, run.inputs))
    return ReducedProblem(tuple(reduced), model, resolved)


def observed_runs(snapshots: Any, basis: Basis, model: Model) -> tuple[Run, ...]:
    """Runs whose rates come from finite differences, with no call to the system."""
    runs, observed = as_runs(snapshots), []
    _check_inputs(runs, model.input_matrix)
    for run in runs:
        count = 0 if run.parameters is None else len(run.parameters)
        if model.parametric is not None and count != len(model.parametric.constant):
            raise InputError("The model is parametric. Give each run its `parameters`.")
        a = coefficients_of(run, basis)
        rates = time_derivative(run.times, a)
        if run.inputs is not None:
            rates = rates - run.inputs @ np.asarray(model.input_matrix).T
        observed.append(Run(run.times, a, rates, run.parameters, run.inputs))
    return tuple(observed)


def coefficients_of(run: Snapshots, basis: Basis) -> Table:
    if run.field_shape != basis.field_shape:
        raise InputError(
            f"The snapshots have fields of shape {run.field_shape}, and the basis "
            f"{basis.field_shape}. Use a basis from the same mesh."
        )
    return SnapshotMatrix([run], np.asarray(basis.mean)).project(np.asarray(basis.duals))


def true_rates(
    run: Snapshots, system: ProjectedSystem, a: Table, wider: Basis | None, target: Target
) -> Table:
    """The Galerkin rates plus the closure targets, from the modes of `wider` or whole snapshots."""

    def states(rows: slice) -> np.ndarray:
        return run.states[rows] if wider is None else np.asarray(wider.reconstruct(a[rows]))

    if target == "residual":
        return _each_state(system.rate, states, len(run), system)
    linear = np.array([system.linear_part(mode) for mode in system.modes.T])
    at_mean = system.rate(system.mean) - system.quadratic_part(system.mean)
    convective = _each_state(system.quadratic_part, states, len(run), system)
    return at_mean + a[:, : len(linear)] @ linear + convective


def _each_state(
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


def _parametric_model(
    runs: Sequence[Snapshots], family: Parametric, basis: Basis, amplitude: float
) -> tuple[Model, list[ProjectedSystem]]:
    """Recover the affine terms from one more system than there are parameters, and check them."""

    def project(parameters: np.ndarray) -> ProjectedSystem:
        return ProjectedSystem(family.build(*map(float, parameters)), basis)

    values = np.array([run.parameters for run in runs])
    systems = [project(row) for row in values]
    centre = values.mean(axis=0)
    shifts = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(centre)) / 4
    shifts = np.where(shifts > 0, shifts, 1.0)
    middle = project(centre).operators(amplitude)
    shifted = [project(centre + shift).operators(amplitude) for shift in np.diag(shifts)]
    slopes = jax.tree.map(lambda at, *near: ((np.array(near) - at).T / shifts).T, middle, *shifted)
    at_zero = galerkin_model(middle, parametric=slopes).operators(-centre)
    model = galerkin_model(at_zero, parametric=slopes, input_matrix=systems[0].input_matrix())
    for row, system in [*zip(values, systems, strict=True), (centre - shifts, None)]:
        actual = system or project(row)
        same_inputs = model.input_matrix is None or np.allclose(
            np.asarray(actual.input_matrix()), model.input_matrix, rtol=1e-8, atol=0
        )
        if actual.mismatch(model.operators(row), amplitude) is not None or not same_inputs:
            raise InputError(
                "The system is not affine in its parameters, or its input matrix depends on them. "
                "Choose parameters that multiply its terms: the viscosity, not the Reynolds number."
            )
    return model, systems


def _check_parameters(runs: Sequence[Snapshots], system: Any) -> None:
    counts = {None if run.parameters is None else len(run.parameters) for run in runs}
    if isinstance(system, Parametric):
        if len(counts) > 1 or not counts.pop():
            raise InputError(
                "A parametric system needs the same number of parameters for every run. "
                "Use Snapshots(states, times, parameters=[...])."
            )
    elif len({None if run.parameters is None else tuple(run.parameters) for run in runs}) > 1:
        raise InputError(
            "The runs have different parameters, but the system has none. Use Parametric(build)."
        )


def _check_inputs(runs: Sequence[Snapshots], matrix: Any) -> None:
    expected = 0 if matrix is None else matrix.shape[1]
    for run in runs:
        if (found := 0 if run.inputs is None else run.inputs.shape[1]) != expected:
            raise InputError(
                f"The snapshots have {found} inputs, but the system takes {expected}. Give both "
                "Snapshots(..., inputs=v) and a system with an `input_matrix`."
            )
