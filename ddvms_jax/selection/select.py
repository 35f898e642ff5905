"""From a reduced problem to a ROM, with a record of why it won."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ddvms_jax.closure.estimator import Entry, Regression
from ddvms_jax.closure.trajectory.smoothing import last_states
from ddvms_jax.dynamics.model import Model
from ddvms_jax.errors import InputError
from ddvms_jax.front import ROM
from ddvms_jax.reduction.knowledge import EVERYTHING
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Candidates, Choice, Ending, Selection, Training
from ddvms_jax.selection import rule
from ddvms_jax.selection.blas import quiet_blas
from ddvms_jax.selection.decoder import fit_decoder
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.outputs import fit_outputs
from ddvms_jax.selection.race import Finisher
from ddvms_jax.selection.rehearsal import Rehearsal
from ddvms_jax.selection.search import Search

_ADVICE = (
    "Try a shorter horizon, more snapshots, another r, center=True, or "
    "families=Dissipative(normalize=True)."
)
#: A fraction of the winner's error that no margin or luck explains.
_FAR_BETTER = 0.01


def select_model(problem: ReducedProblem, **options: Any) -> ROM:
    """See `ddvms_jax.select`."""
    return _stages(problem, options, every=False)[-1]


def select_in_turn(problem: ReducedProblem, **options: Any) -> list[ROM]:
    """The Galerkin, two-scale and three-scale models, up to `closure`, from one search."""
    return _stages(problem, options, every=True)


def _stages(problem: ReducedProblem, options: dict[str, Any], every: bool) -> list[ROM]:
    if not isinstance(problem, ReducedProblem):
        raise InputError("select takes a ReducedProblem. Make one with reduce(), or call fit().")
    if not all(np.isfinite(run.rates).all() for run in problem.runs):
        raise InputError("This problem is test data, with no closure targets. Give training data.")
    chosen, roms = Options.of(**options), []
    with quiet_blas(problem.r):
        search = Search(problem, chosen.settings(problem), closed=chosen.closure != "none")
        for closure, stage in (
            ("none", None),
            ("2s", search.two_scales),
            ("3s", search.three_scales),
        ):
            if stage is not None:
                stage()
            if every or closure == chosen.closure:
                roms.append(_as_rom(search, closure))
            if closure == chosen.closure:
                break
    return roms


def _fault(search: Search, winner: Finisher | None, closure: str) -> str:
    """Why the model is not acceptable, if it is not."""
    if winner is None:
        what = "The Galerkin model does not" if closure == "none" else "No candidate would"
        advice = "Try closure='3s'." if closure == "none" else _ADVICE
        return f"{what} stay bounded, so do not trust this model's forecasts. {advice}"
    if search.problem.learned and winner.triple[1] == winner.space == 0:
        return f"No learned model did better than standing still. {_ADVICE}"
    if search.worse_than_the_mean(winner):
        return f"No candidate follows its own training data better than the mean does. {_ADVICE}"
    if search.galerkin_cost < _FAR_BETTER**2 * (winner.cost - 1e-12 * search.scale**2):
        return (
            "No candidate that stays bounded comes near the Galerkin model, which does not. The "
            "growth may be real. Try a shorter horizon, or bounded=False."
        )
    return ""


def _as_rom(search: Search, closure: str) -> ROM:
    problem, settings = search.problem, search.settings
    winner = search.winner()
    fault = _fault(search, winner, closure)
    winner = winner or search.least_bad(closed=closure != "none")
    space, (r1, large, small) = search.spaces[winner.space], winner.triple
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
        acceptable=not fault,
        exhaustive=search.exhaustive,
        notes=(*settings.notes, *filter(None, [fault])),
        candidates=_candidates(search),
        starts=search.passed.starts,
    )
    model = space.model(problem, winner.triple)
    times, first = problem.runs[0].times, tuple(problem.runs[0].coefficients[0].tolist())
    spacing = float(np.diff(times).mean())
    training = Training(float(times[0]), float(times[-1]), spacing, first, search.scale)
    decoder, rehearsal = None, None
    if (settings.decode or problem.outputs) and min(
        map(len, problem.runs)
    ) >= rule.FEWEST_SNAPSHOTS:
        rehearsal = Rehearsal.of(search, winner, rule.rehearsal(problem))
        decoder = fit_decoder(problem, rehearsal) if settings.decode else None
    return ROM(
        problem.basis,
        jax.device_put(model),
        settings.stepper,
        settings.max_step,
        training,
        selection,
        _own_endings(search, winner) or endings(model, problem, settings.max_step),
        decoder,
        fit_outputs(problem, rehearsal, settings.factors),
        range=Range.of(problem),
    )


def endings(model: Model, problem: ReducedProblem, max_step: float) -> tuple[Ending, ...]:
    return tuple(map(Ending.of, problem.runs, last_states(model, problem, max_step)))


def unchanged(rom: ROM, reason: str) -> ROM:
    return replace(rom, selection=rom.selection.noting(f"{reason}, so nothing was changed."))


def _own_endings(search: Search, winner: Finisher) -> tuple[Ending, ...]:
    """Where the winner's own fit puts the last states, as it did for the tail that it won on."""
    pool, triples = search.spaces[winner.space].pool(np.array([winner.triple]), EVERYTHING)
    runs = search.problem.runs
    shifts = [pool.start_shifts(triples, (index, -1))[0] for index in range(len(runs))]
    if not np.all(shifts):
        return ()
    return tuple(
        Ending.of(x, x.coefficients[-1] + shift) for x, shift in zip(runs, shifts, strict=True)
    )


def _choice(entry: Entry | None) -> Choice | None:
    if entry is None:
        return None
    form, parameter = entry.family.form, entry.family.regulariser.parameter
    shape = (type(form).__name__, form.label, form.constant, form.normalize)
    estimator = entry.family.estimator
    how = "" if isinstance(estimator, Regression) else str(estimator)
    method = (type(estimator).__name__, tuple(estimator.stored().items()))
    return Choice(*shape, parameter, entry.value, entry.tolerance, how, form.blocks, method)


def _candidates(search: Search) -> Candidates:
    offsets = np.cumsum([0, *(len(space.entries) for space in search.spaces)])
    spaces, triples, costs, statuses = zip(*search.race.log, strict=True)
    shifts = [[0, offsets[space], offsets[space]] for space in spaces]
    r1, large, small = np.vstack([t + shift for t, shift in zip(triples, shifts, strict=True)]).T
    errors = np.concatenate(costs) ** (0.5 if search.settings.score.squared else 1)
    choices = tuple(_choice(entry) for space in search.spaces for entry in space.entries)
    return Candidates(choices, r1, large, small, errors, np.concatenate(statuses))
