"""From runs to a study: which candidates meet, for the state and for each output."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.runs import bursts
from ddvms_jax.responses.design import Design
from ddvms_jax.responses.study import Study
from ddvms_jax.rom.table import Row
from ddvms_jax.selection.decision import Decision
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.studies.contest import Candidate, Contest
from ddvms_jax.studies.implicit import ImplicitFits
from ddvms_jax.studies.integrate import DynamicFits
from ddvms_jax.studies.interpolate import propose_interpolation, propose_warps
from ddvms_jax.studies.projected import propose_projections
from ddvms_jax.studies.runs import (
    FEWEST_CASES,
    MOST_PARAMETERS,
    MOST_RUNS,
    Runs,
    find_cases,
    tabulate,
)

Found = tuple[Study, list[Row]]


def fit_steady(runs: Runs, design: Design, system: Any, basis: Basis) -> Found:
    fits, menus = None, {}
    for name in ["", *runs.each[0].output_series]:
        values = runs.take_output(name) if name else runs
        table = tabulate(values)
        candidates = [propose_interpolation(values, table), *propose_warps(values, table)]
        if not name and system is not None:
            candidates += propose_projections(runs, system, basis, table.response.process)
        # Where a warp helps, features move, and no small matrix describes them.
        elif not name and len(candidates) == 1:
            fits = ImplicitFits.find(runs, table)
        menus[name] = values, candidates + ([fits.propose(values, table)] if fits else [])
    return _decide(menus, design)


def fit_in_time(
    model: Any, decision: Decision, problem: ReducedProblem, given: Sequence[Snapshots]
) -> Found | None:
    """None if the runs are no study. Of a run with pauses, only the first stretch counts."""
    points, parts = np.array([run.parameters for run in given]), list(map(bursts, given))
    if len(points) > MOST_RUNS or points.shape[1] > MOST_PARAMETERS:
        return None
    if len(find_cases(points)) < FEWEST_CASES:
        return None
    runs, indices = Runs.of([x[0] for x in parts], points), np.cumsum([0, *map(len, parts)])[:-1]
    fits, menus = DynamicFits(model, decision, problem, runs, indices.tolist()), {}
    for name in ["", *model.readouts]:
        values, candidates = runs.take_output(name) if name else runs, []
        # Runs that were driven differently cannot be added up.
        if not problem.needs.inputs:
            table = tabulate(values)
            warps = propose_warps(values, table) if decision.options.model == "auto" else ()
            candidates = [propose_interpolation(values, table), *warps]
        menus[name] = values, [*candidates, fits.propose(name or None)]
    return _decide(menus, Design(points, problem.parameter_names))


def _decide(menus: dict[str, tuple[Runs, list[Candidate]]], design: Design) -> Found:
    answers, rows = {}, []
    for name, (runs, candidates) in menus.items():
        answers[name], found = Contest(runs, name).decide(candidates)
        rows += found
    return Study(answers, design), rows
