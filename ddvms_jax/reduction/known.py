"""The terms that the equations give, for one system or for a family of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg

from ddvms_jax.dynamics.driven import ParameterFactors, Product
from ddvms_jax.dynamics.features import Weighted
from ddvms_jax.dynamics.formulas import evaluate
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.operators import Operators, ParametricOperators
from ddvms_jax.dynamics.term import Drive, Term
from ddvms_jax.errors import InputError
from ddvms_jax.progress import counted
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.family import MOST_FORMULAS, find_formulas
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.hyperreduction import hyperreduce
from ddvms_jax.reduction.polynomial import Table, around, fit_polynomial
from ddvms_jax.reduction.systems import Parametric

Known = tuple[Model, tuple[str, ...]]

#: A family that is not affine is sampled at so many cases, and may be missed by this share.
_CASES, _SMOOTH = 64, 1e-2


def known_model(system: Any, basis: Basis, coefficients: Table, r: int) -> Known:
    """The model in all modes of `basis`, and notes on what in it is not exact."""
    (model,), notes = _models([ProjectedSystem(system, basis)], basis, coefficients, r)
    return model, notes


def known_family(
    family: Parametric, values: np.ndarray, basis: Basis, coefficients: Table, r: int
) -> Known:
    """Affine in the parameters or in formulas of them. Each costs one more projection."""

    def project(parameters: np.ndarray) -> ProjectedSystem:
        return ProjectedSystem(family.build(*map(float, parameters)), basis)

    centre = values.mean(axis=0)
    shifts = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(centre)) / 4
    shifts = np.where(shifts > 0, shifts, 1.0)
    cases, points = np.array([centre, *(centre + np.diag(shifts))]), around(coefficients, r, 8)
    systems, formulas, notes = list(map(project, cases)), list[str](), tuple[str, ...]()
    checked = ((project(row), (row - centre) / shifts) for row in (*values, centre - shifts))
    if not all(_is_affine(system, systems, steps, points) for system, steps in checked):
        formulas, cases, notes = _find_cases(project, values, points)
        systems = list(map(project, cases))
    factors = ParameterFactors((), (), tuple(formulas), values.shape[1] * bool(formulas))
    raw = factors.raw(Drive(parameters=cases))
    (first, *others), more = _models(systems, basis, coefficients, r)
    sizes, inverse = np.ptp(raw, axis=0), np.linalg.inv(raw[1:] - raw[0])

    def find_slopes(at: np.ndarray, *near: np.ndarray) -> np.ndarray:
        return np.tensordot(inverse, np.array(near) - at, 1)

    slopes = jax.tree.map(find_slopes, *(model.galerkin for model in (first, *others)))
    factors = replace(factors, centres=tuple(raw[0].tolist()), sizes=tuple(sizes.tolist()))
    terms = dict(first.known)
    for name, term in first.known.items():
        if isinstance(term, Weighted):
            rises = find_slopes(*(model.known[name].weights for model in (first, *others)))  # type: ignore[attr-defined]
            block = Product(factors, term.block)
            terms[block.label] = Weighted(block, np.hstack(list(sizes[:, None, None] * rises)))
    terms["parametric"] = ParametricOperators(slopes, factors.formulas, factors.count)
    at_zero = galerkin_model(first.galerkin, parametric=slopes).operators(-raw[0])
    return galerkin_model(at_zero, terms), notes + more


def _is_affine(
    system: ProjectedSystem, corners: Sequence[ProjectedSystem], steps: np.ndarray, points: Table
) -> bool:
    actual, middle, *shifted = (
        np.array([s.rate_at(a) for a in points]) for s in (system, *corners)
    )
    expected = middle + np.tensordot(steps, np.array(shifted) - middle, 1)
    allowed = system.round_off * (1 + np.abs(steps).sum()) * np.nanmax(np.abs(actual))
    _check_inputs(system, corners[0])
    return not np.any(np.abs(actual - expected) > allowed)


def _check_inputs(system: ProjectedSystem, other: ProjectedSystem) -> None:
    matrix = system.input_matrix()
    if matrix is not None and not np.allclose(matrix, np.asarray(other.input_matrix()), 1e-8, 0):
        raise InputError("The input matrix depends on the parameters. Scale the inputs instead.")


def _find_cases(
    project: Callable[[np.ndarray], ProjectedSystem], values: np.ndarray, points: Table
) -> tuple[list[str], np.ndarray, tuple[str, ...]]:
    """Formulas in which the family is affine, the parameters that fix their terms, and a note."""
    low, high = values.min(axis=0), values.max(axis=0)
    cases = np.vstack([values, np.random.default_rng(0).uniform(low, high, (_CASES, len(low)))])
    first, rates = project(cases[0]), []
    for case in counted("Sampling the systems", list(cases)):
        _check_inputs(system := project(case), first)
        rates.append(np.nan_to_num([system.rate_at(a) for a in points]).ravel())
    formulas, misfit = find_formulas(cases, np.array(rates), first.round_off)
    if misfit > _SMOOTH or not formulas:
        raise InputError(
            f"The system is not affine in its parameters, nor in {MOST_FORMULAS} formulas of them, "
            f"which miss it by {misfit:.1e}. Narrow their ranges, or fit without the system."
        )
    columns = np.column_stack([np.ones(len(cases)), *(evaluate(x, cases) for x in formulas)])
    picks = scipy.linalg.qr(np.linalg.qr(columns).Q.T, mode="r", pivoting=True)[1]
    named = (
        ", ".join(formulas) if len(formulas) < 4 else f"{len(formulas)} formulas of its parameters"
    )
    note = (
        f"The system is taken to be affine in {named}, which misses it by {misfit:.1e}, relative."
    )
    return formulas, cases[picks[: len(formulas) + 1]], (note,)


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
