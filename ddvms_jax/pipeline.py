"""The whole job in one call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any
from warnings import warn

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.dates import on_clock
from ddvms_jax.errors import FitWarning, InputError, caller_level
from ddvms_jax.front import ROM, SteadyROM
from ddvms_jax.placement import entry_point, find_devices, using
from ddvms_jax.progress import quiet
from ddvms_jax.recipes.noise.recipe import fit_noise
from ddvms_jax.reduction.diverged import describe_diverged
from ddvms_jax.reduction.mesh_weights import grading_note
from ddvms_jax.reduction.pod import leading_modes, pod
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import reduce
from ddvms_jax.reduction.runs import as_runs, check_some_change
from ddvms_jax.reduction.systems import bind_by_name, natural_inner_product
from ddvms_jax.rom.table import Table
from ddvms_jax.rom.travel import set_in_motion
from ddvms_jax.rom.trust import Untested
from ddvms_jax.search.blas import quiet_blas, quiet_pod
from ddvms_jax.search.constants import RANKS
from ddvms_jax.search.effort import further_modes
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Recipe
from ddvms_jax.selection.bases import (
    SWAMPED,
    centrings_to_try,
    least_variation,
    ranks_to_try,
)
from ddvms_jax.selection.choose import choose
from ddvms_jax.selection.features import choose_formulas
from ddvms_jax.selection.frames import Contest, choose_coordinates
from ddvms_jax.selection.noise import choose_noise
from ddvms_jax.selection.pick import Pick, choose_among
from ddvms_jax.selection.sample import sample_record
from ddvms_jax.selection.widening import choose_wider, could_gain, propose_rank
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady
from ddvms_jax.threads import allowing
from ddvms_jax.training.calibration import calibrate_if_asked
from ddvms_jax.trust.assess import assess
from ddvms_jax.trust.edges import add_edges


@entry_point
def fit(
    snapshots: Snapshots | Sequence[Snapshots] | Steady,
    system: Any = None,
    r: int | None = None,
    *,
    energy: float | None = None,
    closure: str = "3s",
    model: str | None = None,
    inner_product: Any = None,
    center: bool | None = None,
    horizon: float | None = None,
    recipes: Sequence[Recipe] | None = None,
    trust: bool = True,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Fit a reduced model: `pod`, then `reduce`, then `select`. It is a `ROM`, or a `SteadyROM`.

    Args:
        snapshots: one trajectory, or a list of them. Each may be a pandas or xarray object.
            Or `Steady` runs, which take only `system`, `inner_product` and `progress`.
        system: a solver object (see `System`), a function u -> du/dt, or None to learn it all.
        r: the number of modes. Or give `energy`, the fraction of the energy to capture. With
            neither, back-tests choose r.
        closure: "none" (Galerkin), "2s" or "3s".
        model: "quadratic", or "auto" to allow cubic terms, memory, a decoder of the unresolved
            scales, and modes that move with a feature. Default: "auto" if r is to be chosen.
        inner_product: weights, a mass matrix, or "mesh" for the sizes of the mesh's cells.
            Default: the system's mass matrix, if it has one.
        center: subtract the mean of the snapshots first. Default: with a given r, if that
            forecasts held-back data better. Otherwise, if it is over ten times their variation.
        horizon: the time or date up to which the model must stay bounded. Default: as far again
            beyond the training window as that is long.
        recipes: the ways to fit a model that are compared. See `Recipe`. Default:
            `default_recipes()`.
        trust: False leaves out `rom.trust`, `rom.band` and `rom.solve`.
        progress: False shows no progress bars.
        **options: passed on to `select`, such as `stepper`, `score` and `families`.
    """
    if isinstance(snapshots, Steady):
        from ddvms_jax.studies.steady import fit_parts

        given = {"r": r, "energy": energy, "model": model, "center": center, "horizon": horizon}
        _refuse_for_steady(given | {"recipes": recipes, **options})
        with quiet(not progress):
            return SteadyROM(**fit_parts(snapshots, system, inner_product)).seal()
    with quiet(not progress):
        runs, choose_r = as_runs(_load_runs(snapshots)), r is None and energy is None
    if system is None:
        check_some_change(runs)
    for fault in describe_diverged(runs):
        warn(fault, FitWarning, stacklevel=caller_level())
    horizon = None if horizon is None else on_clock(horizon, runs[-1].epoch)
    model = model or ("auto" if choose_r else "quadratic")
    asked = Options.of(closure=closure, horizon=horizon, model=model, recipes=recipes, **options)
    system = bind_by_name(system, runs[0].parameter_names)
    if inner_product is None:
        inner_product = natural_inner_product(system, runs[0].parameters)
    unknowns = runs[0].states.shape[1]
    further = further_modes(unknowns) if model == "auto" else 0
    holds_back = trust or choose_r or horizon is None or any(horizon > x.times[-1] for x in runs)
    energy = energy and checks.fraction(energy, "energy")
    devices = find_devices(asked.execution.device)
    with (
        using(devices),
        quiet(not progress),
        quiet_pod(sum(len(run.times) for run in runs), unknowns),
    ):
        modes = {"inner_product": inner_product, "spare": further or holds_back or center is None}
        if center is None and r is not None and energy is None:
            fixed = asked.score is not None and asked.score.fixes_basis
            bases, fewer = centrings_to_try(runs, r, modes, fixed), []
        else:
            modes["center"] = least_variation(runs) < SWAMPED if center is None else center
            if choose_r:
                widest = leading_modes(runs, RANKS[-1], **modes)
                *fewer, r = ranks_to_try(widest, runs)
                bases = [widest]
            else:
                bases, fewer = [pod(runs, r, energy=energy, **modes)], []
        records = [reduce(runs, system, basis, r=r) for basis in bases]

    def annotate(record: ReducedProblem) -> ReducedProblem:
        notes = grading_note(runs[0]) if inner_product is None else ()
        return replace(record, notes=record.notes + notes)

    def widen(r: int) -> ReducedProblem:
        return annotate(reduce(runs, system, leading_modes(runs, r, **modes)))

    with using(devices), quiet(not progress), allowing(asked.execution.threads):
        records = list(map(annotate, records))
        if asked.free and not asked.formulas:
            asked = replace(asked, parameter_features=choose_formulas(records[0]))
        in_fixed_modes = cache(lambda: choose_among(records, fewer, asked))
        contest = Contest(records, runs, system, None if choose_r else records[0].r, asked)
        choice = choose_coordinates(contest, in_fixed_modes)
        if choose_r and choice.record.travel is None:
            choice = _add_modes(choice, widen, asked)
        rom = _fit(choice, trust, choose_r)
        return _add_study(rom, choice, runs) if trust and len(choice.record.settings) > 1 else rom


def _refuse_for_steady(options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"A steady study has no use for {', '.join(given)}. Leave that out.")


def _add_study(rom: ROM, choice: Pick, runs: Sequence[Snapshots]) -> ROM:
    from ddvms_jax.studies.fit import fit_in_time  # SciPy's splines are slow to import

    decision = choice.decision
    problem = decision.problem if choice.sample is choice.record else choice.record.truncate(rom.r)
    with quiet_blas(rom.r):
        if (found := fit_in_time(rom, decision, problem, runs)) is None:
            return rom
    selection = replace(rom.selection, table=Table((*rom.selection.table, *found[1])))
    return replace(rom, study=found[0], selection=selection).with_trust(rom.trust)


def _load_runs(source: Any) -> Any:
    """Each xarray object or pandas frame is one run."""
    if isinstance(source, list | tuple):
        return [_load_runs(run) if hasattr(run, "to_dict") else run for run in source]
    if not hasattr(source, "to_dict"):
        return source
    from ddvms_jax.formats.load import load_snapshots  # the readers are slow to import

    return load_snapshots(source)


@entry_point
def select(problem: ReducedProblem, *, trust: bool = False, **options: Any) -> ROM:
    """Fit the candidate closures, integrate each, and return the best one that stays bounded.

    Args:
        closure: "none", "2s" or "3s". The Galerkin model is always a candidate.
        horizon: the time up to which the model must stay bounded.
        recipes: as for `fit`.
        families: the forms and regularisers to try, as `Family` objects or bare forms.
        small_families: those for the small scales, if they differ.
        r1: how many modes are large scales: one value or several. Default: all from 1 to r - 1.
        score: how candidates are compared. Default: chosen from the horizon and the data.
        stepper: "rk4", "backward-euler", "bdf2", "crank-nicolson" or any diffrax solver.
            Predictions use it too.
        max_step: the longest time step. Default: the snapshot spacing, cut until it is stable.
        bounded: False skips the boundedness check.
        perturbation: by what fraction of their size the starts of that check are moved.
        model: "auto" allows cubic terms, memory and a decoder, where held-back data favours them.
        parameter_features: formulas such as "1 / Re" or "1 / p0", in which the fitted terms are
            affine. Default: the parameters themselves.
        budget: the most three-scale candidates to try for each kind of closure. `math.inf` is
            exhaustive. Default: a few seconds' worth.
        execution: precision and batching. See `Execution`.
        trust: True adds `rom.trust` and `rom.band`.
    """
    asked = Options.of(**options)
    if not isinstance(problem, ReducedProblem):
        raise InputError("select takes a ReducedProblem. Make one with reduce(), or call fit().")
    if not all(np.isfinite(run.rates).all() for run in problem.runs):
        raise InputError("This problem is test data, with no closure targets. Give training data.")
    with using(find_devices(asked.execution.device)), allowing(asked.execution.threads):
        return _fit(choose_among([problem], [], asked), trust, r_was_chosen=False)


def _add_modes(choice: Pick, widen: Callable[[int], ReducedProblem], asked: Options) -> Pick:
    """For as long as the held-back error keeps falling. `widen` gives the record at another r."""
    # Memory, a decoder and a third scale make up for missing modes, and would cost far more here.
    options, first = asked if asked.recipes else replace(asked, model="quadratic"), choice.record
    if asked.closure == "3s" and asked.r1 is None:
        options = replace(options, closure="2s")
    while r := propose_rank(choice.decision):
        record = widen(r)
        sample = sample_record(record, first) if asked.free else record
        if not could_gain(choice.sample, sample):
            break
        wider = Pick(*choose([sample], options), record, sample)
        decision = choose_wider(choice.decision, wider.decision)
        if decision.problem is not sample:
            return replace(choice, decision=decision)
        choice = replace(wider, decision=decision)
    return choice


def _fit(choice: Pick, trust: bool, r_was_chosen: bool) -> ROM:
    """The chosen model, with its noise and its verdict."""
    with quiet_blas(choice.decision.problem.r):
        decision = choose_noise(choice.decision, choice.runners_up)
        problem = decision.problem
        rom = decision.fit(None if choice.sample is choice.record else choice.record)
        rom = calibrate_if_asked(rom, problem, decision.options)
        rom = ROM.of(replace(rom, perturbations=fit_noise(rom.dynamics, problem, decision.noise)))
        if not rom.selection.acceptable:
            warn(rom.selection.notes[-1], FitWarning, stacklevel=caller_level())
        verdict = assess(rom, decision, r_was_chosen) if trust else Untested()
        if choice.record.travel is not None:
            rom = set_in_motion(rom, record := choice.record.truncate(problem.r))
            verdict = add_edges(verdict, rom, record)
        return rom.with_trust(verdict)
