import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import evaluate, random_operators, rms_error, slow
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from fom.burgers import Burgers

PROBES = np.random.default_rng(0).standard_normal((200, 4))


@pytest.fixture(scope="module")
def rough(problem):
    family = dv.Family(dv.Quadratic(normalize=True), dv.Ridge(1e-4))
    return dv.select(problem, families=family, horizon=1.0)


@pytest.mark.parametrize("method", ["closure", *slow("ridge")])
def test_training_lowers_the_error(rough, problem, snapshots, method):
    refined = dv.refine(rough, snapshots, method=method, steps=25)
    assert rms_error(refined, problem) < rms_error(rough, problem) / 2


@pytest.mark.sweep
def test_multiple_shooting_with_another_optimiser(rough, problem):
    refined = dv.refine(rough, problem, optimizer=optax.adam(0.1), segment=0.3, steps=60)
    assert rms_error(refined, problem) < rms_error(rough, problem)


def test_a_harmful_optimiser_changes_nothing(rough, problem):
    refined = dv.refine(rough, problem, optimizer=optax.sgd(-0.5), steps=5)
    np.testing.assert_array_equal(refined.model.closure.weights(), rough.model.closure.weights())
    assert "nothing was changed" in str(refined)


@pytest.mark.parametrize("form", [dv.Linear(), *slow(dv.Conserving(), dv.Dissipative())])
def test_constraints_survive_training(problem, form):
    start = dv.select(problem, families=dv.Family(form, dv.Ridge(1e-3)), horizon=1.0)
    refined = dv.refine(start, problem, steps=10)
    closure = refined.model.closure
    assert rms_error(refined, problem) < 0.99 * rms_error(start, problem)
    assert not np.any(closure.constant)
    assert np.any(closure.quadratic) != isinstance(form, dv.Linear)
    cubic = np.einsum("ijk,si,sj,sk->s", closure.quadratic, PROBES, PROBES, PROBES)
    assert np.abs(cubic).max() < 1e-12
    if isinstance(form, dv.Dissipative):
        assert np.sum(PROBES * evaluate(closure, PROBES), axis=1).max() < 1e-12


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["neural", "neural-bounded"])
def test_a_neural_closure_helps_and_is_saved(rough, problem, method, tmp_path):
    refined = dv.refine(rough, problem, method=method, steps=20, width=8)
    assert rms_error(refined, problem) < rms_error(rough, problem)
    refined.save(tmp_path / "rom.h5")
    assert rms_error(dv.load(tmp_path / "rom.h5"), problem) == rms_error(refined, problem)
    production = np.sum(PROBES * jax.vmap(refined.model.network)(PROBES), axis=1)
    assert (production.max() < 1e-14) == (method == "neural-bounded")


def burgers(viscosity):
    return Burgers(viscosity, 128, dt=5e-3)


def run(viscosity):
    times = np.linspace(0, 1, 201)
    return dv.Snapshots(burgers(viscosity).solve(times), times, parameters=viscosity)


@pytest.mark.sweep
def test_a_parametric_model_predicts_new_viscosities():
    runs, unseen = [run(nu) for nu in (4e-3, 6e-3, 9e-3)], run(7.5e-3)
    rom = dv.fit(runs, dv.Parametric(burgers), r=4, horizon=1.0, budget=100)
    test = dv.reduce(unseen, burgers(7.5e-3), rom.basis)
    a = test.coefficients[50]
    galerkin = rom.model.unclosed().operators(np.array([7.5e-3]))(a)
    np.testing.assert_allclose(galerkin, test.galerkin.galerkin(a), atol=1e-12)
    assert rms_error(rom, test) < rom.selection.galerkin_error / 5
    many = jax.vmap(lambda nu: rom.integrate(a, unseen.times, parameters=nu))(
        jnp.array([5e-3, 8e-3])
    )
    np.testing.assert_allclose(many[1], rom.integrate(a, unseen.times, parameters=8e-3), atol=1e-12)


@pytest.mark.sweep
def test_a_solver_that_rings_does_not_spoil_the_closure():
    def build(viscosity):
        return Burgers(viscosity, 1024)

    times = np.linspace(0, 1, 501)  # every second step, which hides the ringing but not its rates
    *runs, unseen = (
        dv.Snapshots(build(nu).solve(times), times, parameters=nu)
        for nu in (2e-3, 4e-3, 6e-3, 8e-3, 5e-3)
    )
    rom = dv.fit(runs, dv.Parametric(build), r=7, horizon=1.0, closure="2s", trust=False)
    assert rms_error(rom, dv.reduce(unseen, None, rom.basis)) < 2e-3


def test_a_system_need_not_be_affine_but_must_be_smooth():
    runs = [run(4e-3), run(9e-3)]
    options = {"r": 4, "closure": "none", "center": False, "trust": False}
    rom = dv.fit(runs, dv.Parametric(lambda nu: burgers(3.6e-5 / nu)), **options)
    plain = dv.fit(runs, dv.Parametric(burgers), **options)
    found, expected = (x.model.operators(np.array([y])) for x, y in ((rom, 5e-3), (plain, 7.2e-3)))
    np.testing.assert_allclose(found.linear, expected.linear, atol=1e-8)
    with pytest.raises(dv.InputError, match="not affine"):
        dv.fit(runs, dv.Parametric(lambda nu: burgers(1e-2 * (1e5 * nu % 1))), **options)


def test_a_model_with_inputs_follows_a_new_signal():
    full, matrix = random_operators(0, 4, 0.3), np.array([[1.0], [0.5], [0.0], [-1.0]])
    times = np.linspace(0, 4, 401)

    def simulate(signal):
        def rate(t, u):
            return evaluate(full, u) + matrix[:, 0] * signal(t)

        return solve_ivp(rate, (0, 4), np.zeros(4), t_eval=times, rtol=1e-10, atol=1e-12).y.T

    system = dv.Assembled(
        forcing=full.constant,
        linear=full.linear,
        bilinear=lambda wind, u: np.einsum("ijk,j,k->i", full.quadratic, wind, u),
        input_matrix=matrix,
    )
    training = dv.Snapshots(simulate(np.sin), times, inputs=np.sin(times))
    rom = dv.fit(training, system, r=4, closure="2s")
    assert rom.selection.error < 1e-4
    prediction = rom.predict(np.zeros(4), times, inputs=lambda t: jnp.cos(3 * t))
    np.testing.assert_allclose(prediction, simulate(lambda t: np.cos(3 * t)), atol=1e-4)
