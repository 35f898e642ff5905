from dataclasses import replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import evaluate, orders, random_operators, slow, with_equation
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.linear_solve import solve
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import Operators

OPERATORS, A0 = random_operators(0, 4), np.array([0.5, -0.2, 0.3, 0.1])
OURS = ["rk4", "backward-euler", "bdf2", "crank-nicolson"]


def toy(rom, stepper="rk4", max_step=0.02, operators=OPERATORS, **terms):
    model = jax.device_put(galerkin_model(operators, **terms))
    return with_equation(rom, model=model, stepper=stepper, max_step=max_step)


def reference(times, forcing=lambda t: 0):
    def rate(t, a):
        return evaluate(OPERATORS, a) + forcing(t)

    return solve_ivp(rate, times[[0, -1]], A0, "DOP853", times, rtol=1e-13, atol=1e-14).y.T


@pytest.mark.parametrize(
    ("stepper", "order"),
    [
        ("rk4", 4),
        ("backward-euler", 1),
        ("bdf2", 2),
        ("crank-nicolson", 2),
        ("Heun", 2),
        *slow(("Kvaerno3", 3)),
    ],
)
def test_order_of_convergence_on_an_uneven_grid_with_forcing(rom, stepper, order):
    matrix, errors = np.array([[1.0], [0.0], [-2.0], [0.5]]), []
    for count in (41, 81):
        times = 1 + np.linspace(0, 1, count) ** 1.2
        model = toy(rom, stepper, 1.0, input_matrix=matrix)
        path = model.integrate(A0, times, inputs=lambda t: jnp.sin(3 * t))
        errors.append(np.abs(path - reference(times, lambda t: matrix[:, 0] * np.sin(3 * t))).max())
    assert orders(errors) == pytest.approx(order, abs=0.3)


def test_crank_nicolson_is_the_trapezoidal_rule_to_far_below_its_own_error(rom):
    times = np.linspace(0, 1, 101)
    path = np.asarray(toy(rom, "crank-nicolson", 0.01).integrate(A0, times))
    rates = evaluate(OPERATORS, path)
    defects = np.diff(path, axis=0) - 0.005 * (rates[1:] + rates[:-1])
    assert np.abs(defects[1:]).max() < 1e-9 < 1e-6 < np.abs(path - reference(times)).max()


def test_bdf2_freezes_the_advecting_state(rom):
    dt, path = 0.1, [A0]
    for step in range(5):
        wind = 2 * path[-1] - path[-2] if step else A0
        lead, history = (1.5, 2 * path[-1] - path[-2] / 2) if step else (1.0, A0)
        matrix = OPERATORS.linear + np.einsum("ijk,j->ik", OPERATORS.quadratic, wind)
        path.append(
            np.linalg.solve(lead * np.eye(4) - dt * matrix, history + dt * OPERATORS.constant)
        )
    np.testing.assert_allclose(
        toy(rom, "bdf2", dt).integrate(A0, dt * np.arange(6)), path, atol=1e-13
    )


@pytest.mark.parametrize("stepper", [*OURS, "Tsit5"])
def test_our_loop_equals_diffeqsolve(rom, stepper):
    term, model = (
        diffrax.ODETerm(VectorField(jax.device_put(OPERATORS))),
        toy(rom, stepper, 2.0**-11),
    )
    expected = diffrax.diffeqsolve(term, model.stepper, 0.0, 1.0, 2.0**-11, jnp.array(A0)).ys[0]
    found = model.integrate(A0, [0.0, 1.0])[-1]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("kind", [dv.RK4, dv.BackwardEuler, dv.LinearisedBDF2, dv.CrankNicolson])
def test_our_diffrax_solvers_go_back_in_time_and_stay_with_a_model(rom, kind):
    solver, term = toy(rom, kind()).stepper, diffrax.ODETerm(lambda t, y, rate: rate * t * y)
    assert isinstance(solver, kind)
    found = diffrax.diffeqsolve(term, solver, 1.0, 0.0, -1e-3, jnp.ones(1), args=2.0).ys[0, 0]
    assert found == pytest.approx(np.exp(-1), rel=3 * 1e-3 ** min(solver.order(term), 3))


@pytest.mark.parametrize("stepper", [dv.BackwardEuler(), dv.LinearisedBDF2()])
def test_implicit_steppers_take_any_vector_field(stepper):
    term = diffrax.ODETerm(lambda t, y, _: -1e4 * (y - jnp.cos(t)))
    assert diffrax.diffeqsolve(term, stepper, 0, 1, 0.01, jnp.zeros(1)).ys[0, 0] == pytest.approx(
        np.cos(1), abs=1e-3
    )


@pytest.mark.parametrize(
    "stepper", ["rk4", "backward-euler", *slow("bdf2", "crank-nicolson", "Tsit5", "ImplicitEuler")]
)
def test_gradients_match_finite_differences(rom, stepper):
    slopes = jax.tree.map(lambda x: x[None], random_operators(1, 4, 0.3))
    base, change = toy(rom, stepper, 0.05, parametric=slopes), random_operators(2, 4)

    @jax.jit
    def loss(x):
        closure = jax.tree.map(lambda term: x[1] * term, change)
        model = eqx.tree_at(lambda m: m.model.closure, base, closure)
        return jnp.sum(model.integrate(A0 * x[0], np.linspace(0, 1, 6), parameters=x[2]) ** 2)

    x = np.array([1.0, 0.1, 0.5])
    expected = [(loss(x + step) - loss(x - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(x), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(loss)(x), expected, rtol=1e-6)


def test_jit_and_vmap_agree_with_plain_calls_even_for_traced_times(rom):
    model, times = toy(rom), np.array([0.0, 0.013, 0.4, 1.0])
    plain = model.integrate(A0, times)
    np.testing.assert_allclose(plain, reference(times), atol=1e-6)
    np.testing.assert_allclose(jax.jit(model.integrate)(A0, times), plain, atol=1e-13)
    np.testing.assert_allclose(jax.jit(lambda: model.integrate(A0, times))(), plain, atol=1e-13)
    batch = jax.vmap(model.integrate, (0, None))(np.array([0 * A0, A0]), times)
    np.testing.assert_allclose(batch[1], plain, atol=1e-13)
    gradient = jax.grad(lambda a, t: model.integrate(a, t)[-1, 0])
    np.testing.assert_allclose(jax.jit(gradient)(A0, times), gradient(A0, times), atol=1e-13)
    few = jax.jit(lambda t: model.integrate(A0, t, max_steps=200))
    assert np.isfinite(few(times / 100)).all()
    assert np.isnan([few(100 * times), few(times[::-1] / 100)]).all()
    whole = eqx.filter_jit(lambda m, u: m.reconstruct(m.integrate(m.project(u), times)))
    u0 = model.reconstruct(A0)
    np.testing.assert_allclose(whole(model, u0), model.predict(u0, times), atol=1e-12)


def test_adaptive_steps(rom):
    times, controller = np.linspace(0, 1, 5), diffrax.PIDController(1e-10, 1e-12)
    path = toy(rom, "Tsit5").integrate(A0, times, controller=controller)
    np.testing.assert_allclose(path, reference(times), atol=1e-8)


@pytest.mark.parametrize("stepper", ["rk4", "backward-euler"])
def test_a_blow_up_raises_with_its_time(rom, stepper):
    squares = np.zeros((4, 4, 4))
    squares[0, 0, 0] = 1
    model = toy(rom, stepper, 1e-3, replace(Operators.zeros(4), quadratic=squares))
    with pytest.raises(dv.DivergenceError, match="diverged before t = 2") as caught:
        model.predict(model.reconstruct(A0), np.linspace(0, 3, 31))
    assert caught.value.time == pytest.approx(2.05, abs=0.051)  # a' = a^2 ends at t = 1 / a0


def test_a_stiff_system_is_subdivided():
    rates, times = np.array([-1.0, -400.0]), np.linspace(0, 1, 21)
    exact = np.exp(np.outer(times, rates))
    model = dv.fit(dv.Snapshots(exact, times), lambda u: rates * u, r=2, closure="none")
    assert model.max_step <= 2.7 / 400
    np.testing.assert_allclose(model.predict(exact[0], times), exact, atol=1e-6)


@given(st.integers(0, 999))
def test_the_small_solver_pivots(seed):
    matrix = np.random.default_rng(seed).standard_normal((5, 5)) * (1 - np.eye(5))
    found = jax.jit(solve)(matrix, jnp.arange(5.0))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, np.arange(5.0)), rtol=1e-8)
