"""From a reduced problem to a ROM, with a record of why it won."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ddvms_jax.closure.candidates import Entry
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.errors import FitWarning, InputError
from ddvms_jax.reduction.basis import identity_basis
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.record import Candidates, Choice, Selection, Training
from ddvms_jax.rom.rom import ROM
from ddvms_jax.selection.execution import quiet_blas
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.search import Search

_ADVICE = (
    "Try a shorter horizon, more snapshots, another r, center=True, or "
    "families=Dissipative(normalize=True)."
)


def select(problem: ReducedProblem, **options: Any) -> ROM:
    """Fit the candidate closures, integrate each, and return the best one that stays bounded.

    Args:
        closure: "none", "2s" or "3s". The Galerkin model is always a candidate.
        horizon: the time up to which the model must stay bounded.
        families: the forms and regularisers to try, as `Family` objects or bare forms.
        small_families: those for the small scales, if they differ.
        r1: how many modes are large scales: one value or several. Default: all from 1 to r - 1.
        score: how candidates are compared. Default: chosen from the horizon and the data.
        stepper: "rk4", "backward-euler", "bdf2", "crank-nicolson" or any diffrax solver.
            Predictions use it too.
        max_step: the longest time step. Default: the snapshot spacing, cut until it is stable.
        bounded: False skips the boundedness check.
        budget: the most three-scale candidates to try for each kind of closure. `math.inf` is
            exhaustive. Default: a few seconds' worth.
        execution: precision and batching. See `Execution`.
    """
    *_, rom = select_in_turn(problem, **options)
    if not rom.selection.acceptable:
        warnings.warn(rom.selection.notes[-1], FitWarning, stacklevel=2)
    return rom


def select_in_turn(problem: ReducedProblem, **options: Any) -> list[ROM]:
    """The Galerkin, two-scale and three-scale models, up to `closure`, from one search."""
    if not isinstance(problem, ReducedProblem):
        raise InputError("select takes a ReducedProblem. Make one with reduce(), or call fit().")
    if not all(np.isfinite(run.rates).all() for run in problem.runs):
        raise InputError("This problem is test data, with no closure targets. Give training data.")
    chosen = Options.of(**options)
    with quiet_blas(problem.r):
        search = Search(problem, chosen.settings(problem), closed=chosen.closure != "none")
        roms = [_as_rom(search, "none")]
        if chosen.closure != "none":
            search.two_scales()
            roms.append(_as_rom(search, "2s"))
        if chosen.closure == "3s":
            search.three_scales()
            roms.append(_as_rom(search, "3s"))
    return roms


def _as_rom(search: Search, closure: str) -> ROM:
    problem, settings = search.problem, search.settings
    winner, notes = search.winner(), list(settings.notes)
    acceptable = winner is not None
    if winner is None:
        winner = search.least_bad(closed=closure != "none")
        what = "The Galerkin model does not" if closure == "none" else "No candidate would"
        advice = "Try closure='3s'." if closure == "none" else _ADVICE
        notes.append(f"{what} stay bounded, so do not trust this model's forecasts. {advice}")
    space, (r1, large, small) = search.spaces[winner.space], winner.triple
    if problem.learned and space.entries[large] is None and acceptable:
        acceptable = False
        notes.append(f"No learned model did better than standing still. {_ADVICE}")
    weights = space.weights(np.array(winner.triple))
    error = np.sqrt if settings.score.squared else float
    selection = Selection(
        closure=closure,
        r1=r1 or None,
        large=_choice(space.entries[large]),
        small=_choice(space.entries[small]),
        score=str(settings.score),
        selected_on=settings.score.selected_on,
        error=float(error(winner.cost)),
        galerkin_error=None if problem.learned else float(error(search.galerkin_cost)),
        horizon=max(settings.horizons, default=None),
        norm_limit=float(settings.limit),
        acceptable=acceptable,
        exhaustive=search.exhaustive,
        notes=tuple(notes),
        candidates=_candidates(search),
    )
    model = replace(problem.galerkin, closure=Operators.from_weights(weights))
    model = jax.device_put(model)
    times, first = problem.runs[0].times, tuple(problem.runs[0].coefficients[0].tolist())
    spacing = float(np.diff(times).mean())
    training = Training(float(times[0]), float(times[-1]), spacing, first, search.scale)
    basis = problem.basis or identity_basis(problem.r)
    return ROM(basis, model, settings.stepper, settings.max_step, training, selection)


def _choice(entry: Entry | None) -> Choice | None:
    if entry is None:
        return None
    form, parameter = entry.family.form, entry.family.regulariser.parameter
    shape = (type(form).__name__, form.label, form.constant, form.normalize)
    return Choice(*shape, parameter, entry.value, entry.tolerance)


def _candidates(search: Search) -> Candidates:
    offsets = np.cumsum([0, *(len(space.entries) for space in search.spaces)])
    spaces, triples, costs, statuses = zip(*search.race.log, strict=True)
    shifts = [[0, offsets[space], offsets[space]] for space in spaces]
    r1, large, small = np.vstack([t + shift for t, shift in zip(triples, shifts, strict=True)]).T
    errors = np.concatenate(costs) ** (0.5 if search.settings.score.squared else 1)
    choices = tuple(_choice(entry) for space in search.spaces for entry in space.entries)
    return Candidates(choices, r1, large, small, errors, np.concatenate(statuses))
