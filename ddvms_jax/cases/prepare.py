"""From a case's solver to its snapshots, and from those to its reduced data."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.cases.case import Case, Regime, RunSettings
from ddvms_jax.cases.reduced import ReducedData, load_reduced
from ddvms_jax.data import checks
from ddvms_jax.data.rows import spans
from ddvms_jax.errors import InputError
from ddvms_jax.formats.load import load_snapshots
from ddvms_jax.reduction.basis import Basis, default_spare
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.inner_product import as_inner_product
from ddvms_jax.reduction.pod import pod
from ddvms_jax.reduction.reduce import coefficients_of, reduce, true_rates
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import read_text
from ddvms_jax.storage.recording import record

BUNDLED = Path(__file__).with_name("data")


def simulate(case: Case, settings: RunSettings, path: Path) -> None:
    checks.one_of(settings.precision, f"The precision for {case.name}", case.precisions)
    times = settings.times
    files.check_writable(path)
    solver, mesh = case.simulation(settings)
    record(solver, times, path, asdict(settings), mesh)


def reduced_data(
    case: Case, regime: Regime, ranks: Sequence[int], stored: Sequence[Path] = ()
) -> ReducedData:
    """From stored runs if there are some, else the bundled data. A quick solver is simply run."""
    if stored:
        runs = _in_turn({path: _settings_of(path, case) for path in stored})
        snapshots = load_snapshots(list(runs) if len(runs) > 1 else stored[0])
        solver, _ = case.solver(runs[stored[0]], snapshots.mesh)
        return reduce_run(case, list(runs.values()), solver, snapshots, regime, ranks)
    if case.bundled:
        return load_reduced(BUNDLED / f"{case.name}.h5")
    solver, mesh = case.solver(case.settings)
    times = case.settings.times
    fresh = Snapshots(solver.solve(times), times, mesh=mesh)
    return reduce_run(case, [case.settings], solver, fresh, regime, ranks)


def _settings_of(path: Path, case: Case) -> RunSettings:
    with files.open_hdf5(path, "snapshots") as file:
        settings = json.loads(read_text(file, "settings") or "{}")
    if settings.get("case") != case.name:
        raise InputError(
            f"{path} is not a run of {case.name}. Make one with `ddvms simulate {case.name}`, or "
            "use `ddvms fit` for other data."
        )
    return RunSettings(**settings)


def _in_turn(runs: dict[Path, RunSettings]) -> dict[Path, RunSettings]:
    """Runs that share a window, so that each can have a core of its own, in the order of time."""
    ordered = sorted(runs.items(), key=lambda run: run[1].start)
    for (first, early), (second, late) in pairwise(ordered):
        if replace(late, start=early.start, until=early.until) != early:
            raise InputError(
                f"{first} and {second} differ in resolution or precision. Simulate them alike."
            )
        follows = early.times[-1] + early.spacing
        if abs(late.start - follows) > 1e-6 * early.spacing:
            raise InputError(
                f"{first} ends at t = {early.times[-1]:g}, but {second} starts at {late.start:g}. "
                f"Simulate that one with --start {follows:g}."
            )
    return dict(ordered)


def _command(runs: Sequence[RunSettings]) -> str:
    made = [
        f"ddvms simulate {run.case} -o run{n}.h5 --resolution {run.resolution} "
        f"--precision {run.precision} --start {run.start:g} --until {run.until:g}"
        for n, run in enumerate(runs)
    ]
    given = "".join(f" --snapshots run{n}.h5" for n in range(len(runs)))
    return " && ".join([*made, f"ddvms run {runs[0].case}{given}"])


def reduce_run(
    case: Case,
    runs: Sequence[RunSettings],
    solver: Any,
    snapshots: Snapshots,
    regime: Regime,
    ranks: Sequence[int],
) -> ReducedData:
    settings = replace(runs[0], until=runs[-1].until)
    first, last, slack = regime.training[0], regime.test[1], settings.spacing / 2
    if snapshots.times[0] > first + slack or snapshots.times[-1] < last - slack:
        raise InputError(
            f"The run covers t = {snapshots.times[0]:g} to {snapshots.times[-1]:g}, but this "
            f"regime needs {first:g} to {last:g}. Simulate that window."
        )
    snapshots, most = snapshots.between(first), max(ranks)
    training = snapshots.between(*regime.training)
    sampled = training.between(every=case.stride)
    basis = pod(sampled, most * (case.depth or 1), inner_product=solver.mass, center=case.center)
    forecasts = any(
        other.test[1] > other.training[1] for other in _find_sharing_regimes(case, regime)
    )
    kept = basis.resolved(most + default_spare(most) if forecasts else most)
    problem = reduce(training, solver, kept)
    fitted = sampled.between(
        stop=max(other.paper_fit[1] for other in _find_sharing_regimes(case, regime))
    )
    a = coefficients_of(fitted, basis)
    paper_rates = {}
    for r in ranks:
        wider = basis.truncate(case.depth * r) if case.depth else None
        system = ProjectedSystem(solver, basis.truncate(r))
        paper_rates[r] = true_rates(fitted, system, a[:, : (wider or basis).r], wider, "convective")
    about: dict[str, Any] = {"stride": case.stride, "unknowns": len(basis.mean), "largest_r": most}
    about |= {"command": _command(runs), "seams": [run.start for run in runs[1:]]}
    coefficients = coefficients_of(snapshots, kept)
    remainder = _sizes(snapshots, kept, solver.mass) - np.sum(coefficients**2, axis=1)
    return ReducedData(
        settings=asdict(settings) | about,
        times=snapshots.times,
        coefficients=coefficients,
        rates=problem.runs[0].rates,
        singular_values=np.asarray(basis.singular_values)[:200],
        galerkin=problem.galerkin.galerkin.operators(),
        paper_rates=paper_rates,
        extras=case.extras(solver, snapshots, kept) | {"remainder": remainder.clip(0)},
    )


def _sizes(snapshots: Snapshots, basis: Basis, mass: Any) -> np.ndarray:
    """The squared distance of each snapshot from the basis's mean."""
    product, sizes = as_inner_product(mass, snapshots.field_shape), np.zeros(len(snapshots))
    for rows in spans(0, len(snapshots), 3 * len(basis.mean)):
        block = (snapshots.states[rows] - np.asarray(basis.mean)).T
        sizes[rows] = np.sum(block * product(block), axis=0)
    return sizes


def _find_sharing_regimes(case: Case, regime: Regime) -> list[Regime]:
    """The regimes that the same reduced data serves."""
    return [other for other in case.regimes.values() if other.training == regime.training]
