"""The terms that the equations give, for one system or for a family of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ddvms_jax.dynamics.driven import ParameterFactors, Product
from ddvms_jax.dynamics.features import Weighted
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import Term
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.hyperreduction import hyperreduce
from ddvms_jax.reduction.polynomial import Table, around, fit_polynomial
from ddvms_jax.reduction.systems import Parametric

Known = tuple[Model, tuple[str, ...]]


def known_model(system: Any, basis: Basis, coefficients: Table, r: int) -> Known:
    """The model in all modes of `basis`, and notes on what in it is not exact."""
    (model,), notes = _models([ProjectedSystem(system, basis)], basis, coefficients, r)
    return model, notes


def known_family(
    family: Parametric, values: np.ndarray, basis: Basis, coefficients: Table, r: int
) -> Known:
    """Recover the affine terms from one more system than there are parameters, and check them."""

    def project(parameters: np.ndarray) -> ProjectedSystem:
        return ProjectedSystem(family.build(*map(float, parameters)), basis)

    centre = values.mean(axis=0)
    shifts = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(centre)) / 4
    shifts = np.where(shifts > 0, shifts, 1.0)
    systems = [project(row) for row in (centre, *(centre + np.diag(shifts)))]
    points = around(coefficients, r, 8)
    for row in (*values, centre - shifts):
        _check_affine(project(row), systems, (row - centre) / shifts, points)
    (middle, *shifted), notes = _models(systems, basis, coefficients, r)
    slopes = jax.tree.map(
        lambda at, *near: ((np.array(near) - at).T / shifts).T,
        *(model.galerkin for model in (middle, *shifted)),
    )
    others = dict(middle.known)
    factors = ParameterFactors(tuple(centre.tolist()), tuple(shifts.tolist()))
    for name, term in middle.known.items():
        if isinstance(term, Weighted):
            rises = [model.known[name].weights - term.weights for model in shifted]  # type: ignore[attr-defined]
            block = Product(factors, term.block)
            others[block.label] = Weighted(block, np.hstack(rises))
    at_zero = galerkin_model(middle.galerkin, parametric=slopes).operators(-centre)
    return galerkin_model(at_zero, others, parametric=slopes), notes


def _check_affine(
    system: ProjectedSystem, corners: Sequence[ProjectedSystem], steps: np.ndarray, points: Table
) -> None:
    actual, middle, *shifted = (
        np.array([s.rate_at(a) for a in points]) for s in (system, *corners)
    )
    expected = middle + np.tensordot(steps, np.array(shifted) - middle, 1)
    allowed = system.round_off * (1 + np.abs(steps).sum()) * np.nanmax(np.abs(actual))
    matrix, other = system.input_matrix(), corners[0].input_matrix()
    same_inputs = matrix is None or np.allclose(matrix, np.asarray(other), rtol=1e-8, atol=0)
    if np.any(np.abs(actual - expected) > allowed) or not same_inputs:
        raise InputError(
            "The system is not affine in its parameters, or its input matrix depends on them. "
            "Choose parameters that multiply its terms: the viscosity, not the Reynolds number."
        )


def _models(
    systems: Sequence[ProjectedSystem], basis: Basis, coefficients: Table, r: int
) -> tuple[list[Model], tuple[str, ...]]:
    """Models whose terms are of the same kinds, and differ only in their weights."""
    amplitude = float(np.sqrt(np.mean(np.sum(coefficients**2, axis=1)))) or 1.0
    others: dict[str, Term] = {}
    notes: tuple[str, ...] = ()
    if all(system.pointwise is not None for system in systems):
        sampled = [hyperreduce(*system.pointwise_problem(), coefficients, r) for system in systems]
        term, misfit = sampled[0]
        # One table serves all parameters, so it must not depend on them.
        if all(eqx.tree_equal(term, other) for other, _ in sampled):
            others["pointwise"] = term
            systems = [ProjectedSystem(replace(s.system, pointwise=None), basis) for s in systems]
            notes = (
                f"The pointwise term is sampled at {len(term.offsets)} of {len(basis.mean):,} "
                f"unknowns, which misses its projection by {misfit:.1e}, relative.",
            )
    exact = [found for system in systems if (found := system.operators(amplitude)) is not None]
    if len(exact) == len(systems):
        models = [galerkin_model(operators, others) for operators in exact]
    else:
        features, weights, misfit = fit_polynomial([s.rate_at for s in systems], coefficients, r)
        blank = galerkin_model(Operators.zeros(basis.r))
        fits = [blank.closed(features, run_weights) for run_weights in weights]
        models = [galerkin_model(f.closure, others | _beyond_quadratic(f)) for f in fits]
        notes += (
            f"The right-hand side is not quadratic. A {features.blocks[-1].label} polynomial "
            f"misses its projection by {misfit:.1e}, relative, near the data.",
        )
    matrix = systems[0].input_matrix()
    return [galerkin_model(x.galerkin, x.known, input_matrix=matrix) for x in models], notes


def _beyond_quadratic(model: Model) -> dict[str, Term]:
    return {name: term for name, term in model.fitted.items() if term is not model.closure}
