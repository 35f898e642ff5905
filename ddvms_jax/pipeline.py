"""The whole job in one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

from ddvms_jax.arrays import algebra_for
from ddvms_jax.data import checks
from ddvms_jax.data.dates import on_clock
from ddvms_jax.dynamics.operators import monomial_count
from ddvms_jax.errors import FitWarning, caller_level
from ddvms_jax.front import ROM
from ddvms_jax.precision import in_float64
from ddvms_jax.progress import quiet
from ddvms_jax.reduction.diverged import describe_diverged
from ddvms_jax.reduction.mesh_weights import grading_note
from ddvms_jax.reduction.pod import leading_modes, pod
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import reduce
from ddvms_jax.reduction.runs import as_runs, check_some_change
from ddvms_jax.reduction.systems import bind_by_name, natural_inner_product
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import Untested
from ddvms_jax.search.blas import quiet_blas, quiet_pod
from ddvms_jax.search.constants import RANKS
from ddvms_jax.search.effort import further_modes
from ddvms_jax.selection.coordinates import (
    SWAMPED,
    centrings_to_try,
    least_variation,
    ranks_to_try,
)
from ddvms_jax.selection.noise.choose import with_noise
from ddvms_jax.selection.noise.perturb import perturbed
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.sample import sample_of
from ddvms_jax.selection.select import Chosen, check_training_data, choose
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.threads import allowing
from ddvms_jax.training.calibration import calibrated_if_asked
from ddvms_jax.trust.assess import assess
from ddvms_jax.trust.centring import choose_centring


@in_float64
def fit(
    snapshots: Snapshots | Sequence[Snapshots],
    system: Any = None,
    r: int | None = None,
    *,
    energy: float | None = None,
    closure: str = "3s",
    model: str | None = None,
    inner_product: Any = None,
    center: bool | None = None,
    horizon: float | None = None,
    trust: bool = True,
    progress: bool = True,
    **options: Any,
) -> ROM:
    """Fit a reduced model: `pod`, then `reduce`, then `select`.

    Args:
        snapshots: one trajectory, or a list of them. Each may be a pandas or xarray object.
        system: a solver object (see `System`), a function u -> du/dt, or None to learn it all.
        r: the number of modes. Or give `energy`, the fraction of the energy to capture. With
            neither, back-tests choose r.
        closure: "none" (Galerkin), "2s" or "3s".
        model: "quadratic", or "auto" to allow cubic terms, memory, and a decoder of the unresolved
            scales. Default: "auto" if r is to be chosen.
        inner_product: weights, a mass matrix, or "mesh" for the sizes of the mesh's cells.
            Default: the system's mass matrix, if it has one.
        center: subtract the mean of the snapshots first. Default: with a given r, if that
            forecasts held-back data better. Otherwise, if it is over ten times their variation.
        horizon: the time or date up to which the model must stay bounded. Default: as far again
            beyond the training window as that is long.
        trust: False leaves out `rom.trust` and `rom.band`.
        progress: False shows no progress bars.
        **options: passed on to `select`, such as `stepper`, `score` and `families`.
    """
    with quiet(not progress):
        runs, choose_r = as_runs(_loaded(snapshots)), r is None and energy is None
    if system is None:
        check_some_change(runs)
    for fault in describe_diverged(runs):
        warn(fault, FitWarning, stacklevel=caller_level())
    horizon = None if horizon is None else on_clock(horizon, runs[-1].epoch)
    model = model or ("auto" if choose_r else "quadratic")
    asked = Options.of(closure=closure, horizon=horizon, model=model, **options)
    system = bind_by_name(system, runs[0].parameter_names)
    if inner_product is None:
        inner_product = natural_inner_product(system, runs[0].parameters)
    unknowns = runs[0].states.shape[1]
    further = further_modes(unknowns) if model == "auto" else 0
    holds_back = trust or choose_r or horizon is None or any(horizon > x.times[-1] for x in runs)
    energy = energy and checks.fraction(energy, "energy")
    with quiet(not progress), quiet_pod(sum(len(run.times) for run in runs), unknowns):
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
    if inner_product is None:
        records = [replace(x, notes=x.notes + grading_note(runs[0])) for x in records]
    with quiet(not progress):
        return _fitted(records, fewer, asked, trust, choose_r)


def _loaded(source: Any) -> Any:
    """Each xarray object or pandas frame is one run."""
    if isinstance(source, list | tuple):
        return [_loaded(own) if hasattr(own, "to_dict") else own for own in source]
    if not hasattr(source, "to_dict"):
        return source
    from ddvms_jax.formats.load import load_snapshots  # the readers are slow to import

    return load_snapshots(source)


@in_float64
def select(problem: ReducedProblem, *, trust: bool = False, **options: Any) -> ROM:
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
        perturbation: by what fraction of their size the starts of that check are moved.
        model: "auto" allows cubic terms, memory and a decoder, where held-back data favours them.
        parameter_features: formulas such as "1 / Re" or "1 / p0", in which the fitted terms are
            affine. Default: the parameters themselves.
        budget: the most three-scale candidates to try for each kind of closure. `math.inf` is
            exhaustive. Default: a few seconds' worth.
        execution: precision and batching. See `Execution`.
        trust: True adds `rom.trust` and `rom.band`.
    """
    return _fitted([problem], [], Options.of(**options), trust, r_was_chosen=False)


def completed(chosen: Chosen, record: ReducedProblem | None = None) -> FittedModel:
    """Fitted to all the data, and calibrated to its averages if the score asks for that."""
    winner = chosen.winner
    return calibrated_if_asked(chosen.fitted(record), winner.problem, winner.options)


def _fitted(
    records: Sequence[ReducedProblem],
    fewer: Sequence[int],
    options: Options,
    trust: bool,
    r_was_chosen: bool,
) -> ROM:
    """The records differ in their centring. `fewer` are the other values of r that are on offer."""
    check_training_data(records[0])
    samples = [sample_of(record) if options.free else record for record in records]
    work = len(samples[0].times) * monomial_count(samples[0].r) ** 2
    with algebra_for(work), allowing(options.execution.threads):
        each = [choose([*map(sample.truncate, fewer), sample], options) for sample in samples]
        with quiet_blas(each[0].winner.problem.r):
            best = choose_centring(each)
            chosen = with_noise(each[best])
            rom = completed(chosen, None if samples[best] is records[best] else records[best])
            rom = ROM.of(perturbed(rom, chosen.winner.problem, chosen.winner.randomness))
            if not rom.selection.acceptable:
                warn(rom.selection.notes[-1], FitWarning, stacklevel=caller_level())
            return rom.with_trust(assess(rom, chosen, r_was_chosen) if trust else Untested())
