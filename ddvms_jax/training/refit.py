"""Fit a model again, with the modes and the settings that it has, and with no search."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ddvms_jax.arrays import is_traced, namespace, on_host
from ddvms_jax.closure.dissipative import Dissipative
from ddvms_jax.closure.estimator import Family, Regression
from ddvms_jax.closure.forms import CoupledForm
from ddvms_jax.closure.layout import Layout
from ddvms_jax.closure.regression import factorise_form
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.standard import LeastSquares
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.choices import family_of
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import match_runs, reduce
from ddvms_jax.reduction.traced import is_traced_system, reduce_traced
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Training
from ddvms_jax.rom.trust import Untested
from ddvms_jax.search.recipe import fit_candidate
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.training.changes import add_note, change_dynamics, with_model


def refit(rom: FittedModel, snapshots: Snapshots | Sequence[Snapshots], system: Any) -> FittedModel:
    """See `ROM.refit`."""
    rom.coordinates.require_fixed("refit")
    if any(isinstance(term, LeastSquares) for term in rom.model.terms):
        raise InputError("Petrov-Galerkin needs spare modes, which a model does not keep. Use fit.")
    if is_traced(rom):
        raise InputError("refit can trace the system, but not the model. Close over the model.")
    traced = is_traced_system(system, rom.basis, rom.needs.parameters)
    if traced and not (_is_closure(rom) and all(map(_is_traceable, _chosen_families(rom)))):
        raise InputError(
            "JAX can trace refit only for a closure that is a regression on rates, and not "
            "dissipative. Call it outside jit, vmap and grad, or fit with families=Quadratic()."
        )
    with jax.core.eval_context():  # nothing here depends on what the caller may be tracing
        runs = match_runs(snapshots, rom)
        problem = reduce(runs, None if traced else system, rom.basis)
        if system is None or traced:
            known = on_host(rom.model.unclosed())
            learned = not any(map(np.any, jax.tree.leaves(known)))
            problem = replace(problem, wide_model=known, learned=learned)
        if not traced:
            return refit_problem(rom, problem)
        # The smoothing and the noise cannot be traced, so they stay those of the given model.
        moved = _move_to(rom, problem).ending(problem.runs)
    model = _fit_closure(rom, reduce_traced(problem, runs, system))
    return replace(moved, dynamics=with_model(rom, model))


def refit_problem(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    """The model's recipe, fitted to a problem with as many modes."""
    if not _is_closure(rom):
        recipe, index = rom.selection.recipe, rom.selection.index
        if recipe is None or index is None:
            raise InputError(
                "A file does not hold the recipe, except of a data-driven closure, so this "
                "model cannot be fitted again. Call refit before saving it, or use fit or refine."
            )
        dynamics = fit_candidate(recipe, index, problem)
        return change_dynamics(_move_to(rom, problem), dynamics, problem)
    dynamics = with_model(rom, jax.device_put(_fit_closure(rom, problem)))
    spans: Any = [family.estimator.smoothing(problem) for family in _chosen_families(rom)]
    smoothing = min(spans) if spans and all(spans) and problem.noise.any() else None
    return change_dynamics(_move_to(rom, problem), dynamics, problem, smoothing)


def _move_to(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    """With the record of the new data, and without what was only checked on the old."""
    selection = replace(rom.selection, horizon=None, starts=None, notes=problem.notes)
    rom = replace(
        rom.add_sources([problem.basis.sources]),
        training=Training.of(problem),
        range=Range.of(problem),
        selection=selection,
        study=None,
    ).with_trust(Untested("It was fitted again, and not back-tested.", "Use fit for a verdict."))
    return add_note(rom, "It was fitted again with these settings. The score is from before that.")


def _is_closure(rom: FittedModel) -> bool:
    """A closure is recorded by its choices, and any other recipe only by a description."""
    return not rom.selection.description


def _chosen_families(rom: FittedModel) -> list[Family]:
    """Those of the large and of the small scales. The Galerkin model has none."""
    return [x for x in map(family_of, (rom.selection.large, rom.selection.small)) if x is not None]


def _is_traceable(family: Family) -> bool:
    return isinstance(family.estimator, Regression) and not isinstance(family.form, Dissipative)


def _fit_closure(rom: FittedModel, problem: ReducedProblem) -> Model:
    model = problem.galerkin.unclosed()
    if families := _chosen_families(rom):
        form, is_large = families[0].form, np.arange(rom.r) < (rom.selection.r1 or 0)
        entries = [family.estimator.entries(family, problem)[0] for family in families]
        products = max(family.estimator.products(family.form, problem) for family in families)
        layout = Layout.of(form.features, products, problem)
        if isinstance(form, CoupledForm):
            ridges = np.where(is_large, *(entry.value for entry in entries))
            weights = form.solve(factorise_form(form, problem), ridges)
        else:
            fits = [x.family.estimator.estimate(x, problem, rom.scheme).weights for x in entries]
            weights = namespace(*fits).where(is_large[:, None], *map(layout.widen, fits))
        model = layout.close(families[0].estimator.base(model), weights)
    # Terms with no weight are there so that the model takes the inputs and the parameters.
    idle = {name: term for name, term in rom.model.fitted.items() if name != "network"}
    return Model(model.known, idle | model.fitted)
