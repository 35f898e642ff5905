"""The whole job in one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

from ddvms_jax.errors import FitWarning
from ddvms_jax.front import ROM
from ddvms_jax.progress import quiet
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.mesh_weights import grading_note
from ddvms_jax.reduction.pod import leading_modes, pod
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import reduce
from ddvms_jax.reduction.systems import natural_inner_product
from ddvms_jax.rom.trust import Trust
from ddvms_jax.selection import rule
from ddvms_jax.selection.calibration import calibrated_by_rule
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.select import select_model
from ddvms_jax.snapshots import Snapshots, as_runs
from ddvms_jax.trust.assess import assessed
from ddvms_jax.trust.rank import choose_rank, ladder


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
        snapshots: one trajectory, or a list of them.
        system: a solver object (see `System`), a function u -> du/dt, or None to learn it all.
        r: the number of modes. Or give `energy`, the fraction of the energy to capture. With
            neither, back-tests choose r.
        closure: "none" (Galerkin), "2s" or "3s".
        model: "quadratic", or "auto" to allow cubic terms and a decoder of the unresolved scales.
            Default: "auto" if r is to be chosen.
        inner_product: weights, a mass matrix, or "mesh" for the sizes of the mesh's cells.
            Default: the system's mass matrix, if it has one.
        center: subtract the mean of the snapshots first. Default: only if the model is "auto" and
            r would otherwise split a pair of modes.
        horizon: the time up to which the model must stay bounded. Default: as far again beyond
            the training window as that is long.
        trust: False skips the back-tests behind `rom.trust` and `rom.band`.
        progress: False shows no progress bars.
        **options: passed on to `select`, such as `stepper`, `score` and `families`.
    """
    if hasattr(snapshots, "to_dict"):  # an xarray object or a pandas frame
        from ddvms_jax.formats.load import load_snapshots  # the readers are slow to import

        snapshots = load_snapshots(snapshots)
    runs, choose = as_runs(snapshots), r is None and energy is None
    options |= {"closure": closure, "horizon": horizon}
    options["model"] = model or ("auto" if choose else "quadratic")
    Options.of(**options)  # fail before the long stages
    if inner_product is None:
        inner_product = natural_inner_product(system, runs[0].parameters)
    rehearsed = trust or horizon is None or any(horizon > run.times[-1] for run in runs)
    further = rule.further_modes(runs[0].states.shape[1]) if options["model"] == "auto" else 0
    shape = {"inner_product": inner_product, "center": bool(center)}

    def reduced(basis: Basis, r: int | None = None) -> ReducedProblem:
        problem = reduce(runs, system, basis, r=r)
        graded = grading_note(runs[0]) if inner_product is None else ()
        return replace(problem, notes=problem.notes + graded)

    with quiet(not progress):
        if not choose:
            basis = pod(runs, r, energy=energy, spare=further or rehearsed, **shape)
            if center is None and further and r is not None and rule.centring_helps(basis, runs):
                basis = pod(runs, r, inner_product=inner_product, center=True, spare=further)
            return _selected(reduced(basis), trust, options)
        basis = leading_modes(runs, rule.RANKS[-1][1], spare=further or True, **shape)
        ranks = ladder(basis, sum(map(len, runs)))
        widest = reduced(basis, ranks[-1])
        problem, trade_off = choose_rank(widest, ranks, options)
        rom = _selected(problem, trust, options)
    if isinstance(rom.trust, Trust):
        rom = replace(rom, trust=replace(rom.trust, trade_off=trade_off))
    return rom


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
        model: "auto" allows cubic terms and a decoder, where held-back data favours them.
        parameter_features: formulas such as "1 / p0", in which the fitted terms are affine.
            Default: the parameters p0, p1, ... themselves.
        budget: the most three-scale candidates to try for each kind of closure. `math.inf` is
            exhaustive. Default: a few seconds' worth.
        execution: precision and batching. See `Execution`.
        trust: True adds the back-tests behind `rom.trust` and `rom.band`.
    """
    return _selected(problem, trust, options)


def _selected(problem: ReducedProblem, trust: bool, options: dict[str, Any]) -> ROM:
    rom = calibrated_by_rule(select_model(problem, **options), problem, options)
    if not rom.selection.acceptable:
        warn(rom.selection.notes[-1], FitWarning, stacklevel=3)
    return assessed(rom, problem, options) if trust else rom
