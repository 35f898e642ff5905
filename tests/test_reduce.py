import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import evaluate, orders, random_operators, rms_error
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.dynamics.derivatives import time_derivative


@given(st.integers(0, 999), st.booleans(), st.sampled_from([1e-3, 1.0, 1e3]))
def test_polarisation_recovers_the_projected_system(seed, center, size):
    random, full = np.random.default_rng(seed), random_operators(seed, 9)
    snapshots = dv.Snapshots(size * random.standard_normal((12, 9)), np.arange(12))
    weights = random.uniform(1, 2, 9)
    basis = dv.pod(snapshots, 3, inner_product=weights, center=center)
    problem = dv.reduce(snapshots, lambda u: evaluate(full, u), basis)
    a = size * random.standard_normal(3)
    expected = (weights * evaluate(full, basis.reconstruct(a))) @ basis.modes
    np.testing.assert_allclose(problem.galerkin.galerkin(a), expected, rtol=1e-8)
    resolved = basis.reconstruct(problem.coefficients)
    missing = evaluate(full, snapshots.states) - evaluate(full, resolved)
    np.testing.assert_allclose(problem.targets, (weights * missing) @ basis.modes, rtol=1e-6)


@pytest.mark.parametrize("d", [None, 9])
@pytest.mark.parametrize("target", ["residual", "convective"])
def test_targets_are_the_difference_of_two_projections(solver, snapshots, d, target):
    basis = dv.pod(snapshots, 9, inner_product=solver.mass, center=True)
    problem = dv.reduce(snapshots, solver, basis, r=3, d=d, target=target)
    term = solver.residual if target == "residual" else lambda u: solver.bilinear(u, u)
    for row in (5, 150):
        u = snapshots.states[row]
        fine = u if d is None else basis.reconstruct(basis.project(u))
        coarse = basis.truncate(3).reconstruct(problem.coefficients[row])
        expected = (term(fine) - term(coarse)) @ basis.modes[:, :3]
        np.testing.assert_allclose(problem.targets[row], expected, atol=1e-11)


def test_all_ways_in_give_the_same_problem(solver, snapshots, basis, problem):
    mass, size = solver.mass.toarray(), len(solver.x)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    systems = [
        lambda u: np.linalg.solve(mass, solver.residual(u)),
        lambda u: jnp.linalg.solve(mass, solver.residual(u)),
        dv.Assembled(mass=solver.mass, linear=5e-3 * 128 * second, bilinear=solver.bilinear),
    ]
    for system in systems:
        other = dv.reduce(snapshots, system, basis)
        np.testing.assert_allclose(other.targets, problem.targets, atol=1e-9)
    wide = dv.pod(snapshots, 10, inner_product=solver.mass, spare=False)
    exported = dv.reduce(snapshots, solver, wide)
    operators = vars(exported.galerkin.galerkin)
    imported = dv.ReducedProblem.from_operators(
        snapshots.times, exported.coefficients, r=4, **operators
    )
    expected = dv.reduce(snapshots, solver, wide, r=4, d=10)
    np.testing.assert_allclose(imported.targets, expected.targets, atol=1e-10)
    fitted = dv.select(imported, horizon=1.0, closure="2s")
    assert rms_error(fitted, imported) < fitted.selection.galerkin_error / 10


def test_snapshots_alone_give_a_model(snapshots, problem, solver):
    modes = {"r": 4, "inner_product": solver.mass, "center": False}
    learned = dv.fit(snapshots, None, horizon=1.0, budget=200, **modes)
    galerkin = dv.select(problem, closure="none", horizon=1.0, bounded=False)
    assert rms_error(learned, problem) < rms_error(galerkin, problem) / 50


def test_derivatives_are_sixth_order_on_an_uneven_grid():
    errors = []
    for count in (81, 161):
        t = np.linspace(0, 1, count)
        t = t + 0.1 * np.sin(5 * t)
        errors.append(
            np.abs(time_derivative(t, np.exp(3 * t)[:, None])[:, 0] - 3 * np.exp(3 * t)).max()
        )
    assert orders(errors) == pytest.approx(6, abs=0.4)


def test_rotating_operators_is_a_galerkin_projection():
    full, modes = random_operators(0, 6), np.linalg.qr(np.random.default_rng(0).random((6, 3)))[0]
    a = np.array([0.3, -1.0, 2.0])
    np.testing.assert_allclose(full.rotate(modes)(a), evaluate(full, modes @ a) @ modes)
