"""Steady runs as the roots of their own equations, projected on the modes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.moving.survey import read_rows
from ddvms_jax.reduction.reduce import project_system
from ddvms_jax.responses.interpolated import Interpolated
from ddvms_jax.responses.process import Process
from ddvms_jax.responses.solved import Projected
from ddvms_jax.studies.contest import Candidate, guess_with
from ddvms_jax.studies.runs import Runs, Seen

#: Each is tried, since more modes can make a Galerkin model less stable.
RANKS = (8, 16, 32)


def propose_projections(
    runs: Runs, system: Any, basis: Basis, process: Process
) -> Iterator[Candidate]:
    """The `basis` has no mean, since that would show each fold the run that it lacks."""
    modes, duals = np.asarray(basis.modes), np.asarray(basis.duals)
    a = np.vstack([read_rows(run, slice(1)) @ duals for run in runs.each])
    model = project_system(system, runs.each, basis, a, basis.r)[0]

    def fit(r: int, seen: Seen) -> Projected:
        turn = np.linalg.svd(a[seen], full_matrices=False)[2][:r]
        table, count = (a @ turn.T)[:, None], len(turn)
        guess = Interpolated(process.seeing(seen), (0.0,), table, np.eye(count), np.zeros(count))
        return Projected(model.rotate(turn.T), guess, turn @ modes.T)

    for r in sorted({min(x, basis.r) for x in RANKS}):
        guess = guess_with(runs, partial(fit, r))
        yield Candidate("the projected equation", fit(r, process.seen), guess, process)
