"""Project a system that depends on values which JAX is tracing.

The usual projection looks at the system's values, to tell which terms it has. Here the terms are
those of an earlier projection, and least squares finds their weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, is_traced
from ddvms_jax.dynamics.features import Features, Weighted
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.polynomial import around
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.runs import bursts
from ddvms_jax.reduction.systems import Parametric, as_system
from ddvms_jax.snapshots import Snapshots

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
#: A system that misses its quadratic projection by more than this, relative, is not quadratic.
_ROUND_OFF = 1e-4


def is_traced_system(system: Any, basis: Basis, parameters: int) -> bool:
    """Whether its right-hand side depends on a value that JAX is tracing."""
    if system is None:
        return False
    state = np.zeros(basis.layout.shape, complex if basis.paired else float)
    try:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            member = system.build(*[1.0] * parameters) if isinstance(system, Parametric) else system
            return is_traced(as_system(member).residual(state))
    except _UNTRACEABLE:
        return True
    except (TypeError, ValueError, IndexError, ArithmeticError):  # the projection will say why
        return False


def reduce_traced(
    seen: ReducedProblem, snapshots: Sequence[Snapshots], system: Any
) -> ReducedProblem:
    """The problem `seen` on these snapshots, with the Galerkin terms and the rates of a system."""
    basis, known = seen.basis, seen.galerkin.known
    beyond = {name: x for name, x in known.items() if name not in ("galerkin", "inputs")}
    blocks = [x.block for x in beyond.values() if isinstance(x, Weighted)]
    polynomial = sum(isinstance(block, Monomials) for block in blocks) == len(beyond)
    if isinstance(system, Parametric) or basis.paired or not polynomial:
        raise InputError(
            "JAX cannot trace the projection of a system that is parametric, complex or has a "
            "pointwise term. Call refit outside jit, vmap and grad."
        )
    with jax.core.eval_context():
        projected = ProjectedSystem(system, basis)
        states = [part.states[:] for run in snapshots for part in bursts(run)]
    features = Features((QUADRATIC, *blocks))
    points = around(seen.coefficients, seen.r, 3 * len(features.degrees(seen.r)) + 100)
    values = _project_rates(projected, basis, projected.mean + points @ projected.modes.T)
    fit = _fit_polynomial(seen.galerkin, features, points, values, exact=not blocks)
    others = {name: term for name, term in fit.fitted.items() if term is not fit.closure}
    matrix = projected.input_matrix()
    if (0 if matrix is None else matrix.shape[1]) != seen.needs.inputs:
        raise InputError(f"The system's `input_matrix` must take {seen.needs.inputs} inputs.")
    model = galerkin_model(fit.closure, others, input_matrix=matrix)
    runs = []
    for run, rows in zip(seen.runs, states, strict=True):
        driven = 0.0 if matrix is None else run.inputs @ matrix.T
        runs.append(replace(run, rates=_project_rates(projected, basis, rows) + driven))
    return replace(seen, wide_runs=tuple(runs), wide_model=model, learned=False)


def _project_rates(
    projected: ProjectedSystem, basis: Basis, states: Float[np.ndarray, "states unknowns"]
) -> Any:
    present = True if basis.missing is None else ~basis.missing

    def rate(u: Array) -> Array:
        residual = projected.system.residual(jnp.where(present, u, 0).reshape(basis.field_shape))
        return projected.tests @ jnp.where(present, jnp.ravel(residual), 0)

    try:
        return jax.vmap(rate)(jnp.asarray(states))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"JAX could not trace the right-hand side: {first_line(error)}. Write it with "
            "jax.numpy, from one state to du/dt, or call refit outside jit, vmap and grad."
        ) from error


def _fit_polynomial(
    blank: Model, features: Features, points: np.ndarray, values: AnyArray, exact: bool
) -> Model:
    """A traced value cannot be refused, so the weights are NaN if they are not `exact` as asked."""
    matrix = np.asarray(features(points))
    sizes = np.linalg.norm(matrix, axis=0)
    weights = (np.linalg.pinv(matrix / sizes, 1e-11) @ values).T / sizes
    if exact:
        miss = jnp.abs(matrix @ weights.T - values).max()
        weights = weights * jnp.where(miss <= _ROUND_OFF * jnp.abs(values).max(), 1.0, jnp.nan)
    return blank.closed(features, weights)
