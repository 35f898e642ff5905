"""Models with hundreds of modes."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import relative
from scipy.linalg import expm

import ddvms_jax as dv
from ddvms_jax.closure import layout
from ddvms_jax.closure.layout import Layout
from ddvms_jax.closure.regression import regress
from ddvms_jax.closure.trajectory.exponentials import fit_exponentials
from ddvms_jax.dynamics.dual import DualOperators
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.smoothing.last_state import last_states
from ddvms_jax.dynamics.smoothing.observer import observe_last_states
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.recipes.closures import spaces
from ddvms_jax.reduction.pace import linear_rates
from ddvms_jax.search.correlation import is_mixing

R = 66


def random_dual(r, anchors, seed=0):
    random = np.random.default_rng(seed)
    return DualOperators(*map(random.standard_normal, (r, (r, r), (r, anchors), (anchors, r))))


def waves(count, times, noise=0.0, points=200):
    """Travelling waves of one size, whose frequencies share no period."""
    random, k = np.random.default_rng(0), np.arange(1, count + 1)
    frequencies = 0.05 + (k + 0.4 * random.random(count)) / count
    x = np.linspace(0, 2 * np.pi, points, endpoint=False)
    phases = frequencies * times[:, None] + random.uniform(0, 2 * np.pi, count)
    u = (np.exp(1j * phases) @ np.exp(-1j * np.outer(k, x))).real
    return u + noise * u.std() * random.standard_normal(u.shape), frequencies


def reduced(u, times, r):
    snapshots = dv.Snapshots(u, times)
    return dv.reduce(snapshots, None, dv.pod(snapshots, r))


@pytest.mark.parametrize("seed", range(3))
def test_the_dual_form_is_its_tensor(seed):
    dual, a = random_dual(5, 7, seed), np.random.default_rng(seed).standard_normal((9, 5))
    tensor = sum(
        np.einsum("i,j,k", w, z, z) for w, z in zip(dual.duals.T, dual.anchors, strict=True)
    )
    dense, modes = Operators(dual.constant, dual.linear, tensor), np.linalg.qr(a[:5, :3]).Q
    for found in (dual, jax.device_put(dual)):
        np.testing.assert_allclose(found.operators().quadratic, tensor)
    np.testing.assert_allclose(dual.rates(a), dense.rates(a))
    for rows in (a, a[:2]):
        np.testing.assert_allclose(dual.jacobians(rows), jax.vmap(jax.jacfwd(dual))(rows))
    np.testing.assert_allclose(dual.rotate(modes).weights(), dense.rotate(modes).weights())
    np.testing.assert_allclose((dual + dual).rates(a), 2 * dense.rates(a))


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("ridge", [1e-2, 1e-6])
def test_the_dual_fit_is_the_ridge_regression_on_every_product(normalize, ridge):
    random = np.random.default_rng(1)
    a, targets, new = random.standard_normal((3, 20, 8))
    form, dual = dv.Quadratic(constant=True, normalize=normalize), layout._choose_anchors(a)
    svd = regress(form, a, targets, anchors=dual)
    (term,) = (
        Layout(form.features, dual).terms(svd.solve(dv.Ridge().gains(svd.values, ridge))).values()
    )

    def features(x):
        x = x / (np.sqrt(np.mean(np.sum(a**2, axis=1))) if normalize else 1)
        return np.array([[1, *row, *np.kron(row, row)] for row in x])

    gram = features(a).T @ features(a)
    gram += ridge * np.linalg.norm(features(a), 2) ** 2 * np.eye(len(gram))
    expected = features(new) @ np.linalg.solve(gram, features(a).T @ targets)
    np.testing.assert_allclose(term.rates(new), expected, atol=1e-7)


@pytest.fixture(scope="module")
def curved():
    """Another code's quadratic model, with a few more modes than are resolved."""
    random, d = np.random.default_rng(0), R + 2
    turn, bend = random.standard_normal((d, d)), 0.02 * random.standard_normal((d, d, d))
    full = Operators(np.zeros(d), (turn - turn.T) / 10, bend - bend.transpose(2, 1, 0))
    times, a = 0.05 * np.arange(90), [random.standard_normal(d) / 4]
    for _ in times[1:]:
        a.append(a[-1] + 0.05 * full(a[-1] + 0.025 * full(a[-1])))
    terms = {"linear": full.linear, "quadratic": full.quadratic}
    return dv.ReducedProblem.from_operators(times, np.array(a), r=R, **terms)


def select(problem, **options):
    family = dv.Family(dv.Quadratic(normalize=True), dv.Ridge([1e-2, 1e-4, 1e-6]))
    fixed = {"families": family, "closure": "2s", "score": dv.TrajectoryError(), "bounded": False}
    return dv.select(problem, **fixed | options)


@pytest.fixture(scope="module")
def wide(curved):
    return select(curved)


def test_a_wide_closure_forecasts_as_the_dense_one_does(wide, curved, monkeypatch):
    assert wide.model.closure.duals.shape == (R, len(curved.times))
    assert wide.selection.error < 0.2 * wide.selection.galerkin_error
    monkeypatch.setattr(layout, "MOST_DENSE_R", 100)
    dense = select(curved)
    assert isinstance(dense.model.closure, Operators)
    given = curved.coefficients[0], curved.times
    np.testing.assert_allclose(wide.integrate(*given), dense.integrate(*given), atol=1e-8)
    np.testing.assert_allclose(
        wide.model.operators().quadratic, dense.model.operators().quadratic, atol=1e-8
    )


def test_a_wide_model_is_saved_and_differentiated(wide, curved, tmp_path):
    start, times = curved.coefficients[0], curved.times[:10]
    wide.save(tmp_path / "wide.h5")
    again = dv.load(tmp_path / "wide.h5")
    np.testing.assert_array_equal(again.integrate(start, times), wide.integrate(start, times))

    def energy(rom):
        return (rom.integrate(start, times)[-1] ** 2).sum()

    def moved(by):
        return eqx.tree_at(lambda x: x.model.closure.duals, wide, replace_fn=lambda x: x + by)

    slopes = eqx.filter_grad(energy)(wide).model.closure
    expected = float(energy(moved(1e-6)) - energy(moved(-1e-6))) / 2e-6
    assert slopes.duals.sum() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(dv.InputError, match="no tensor"):
        _ = slopes.quadratic


def test_only_the_running_candidates_are_held(problem, monkeypatch):
    options = {"horizon": 1.0, "families": dv.Quadratic(), "budget": 40}
    expected, held, make = dv.select(problem, **options).selection, [], spaces.Pool
    monkeypatch.setattr(spaces, "MOST_BYTES", 10 * 8 * 4 * 15)
    monkeypatch.setattr(spaces, "Pool", lambda x, *rest: held.append(len(x)) or make(x, *rest))
    found = dv.select(problem, **options).selection
    assert max(held) <= 10 < len(expected.candidates.choices)
    assert (found.r1, found.large, found.small) == (expected.r1, expected.large, expected.small)
    assert found.error == pytest.approx(expected.error)


def test_too_large_an_equation_is_refused_before_it_is_projected(monkeypatch):
    monkeypatch.setenv("DDVMS_MAX_GB", "0.02")
    snapshots, calls = dv.Snapshots(waves(40, np.arange(200.0))[0], np.arange(200.0)), []
    with pytest.raises(dv.InputError, match=r"quadratic operator.*Lower r"):
        dv.fit(snapshots, lambda u: calls.append(1) or -u * u, r=R)
    assert len(calls) < R


def test_for_waves_the_observer_ends_where_the_smoother_does():
    random, times = np.random.default_rng(0), 0.1 * np.arange(40)
    turn = random.standard_normal((4, 4))
    linear = turn - turn.T
    a = np.array([expm(linear * t)[0] for t in -times]) + 0.1 * random.standard_normal((40, 4))
    model = galerkin_model(Operators(np.zeros(4), linear, np.zeros((4, 4, 4))))
    equation = Equation(model, Scheme(as_stepper("rk4"), 0.02), smoothing=0.5).at(None)
    histories = [History(times, a), History(times[:9], a[:9])]
    expected = last_states(equation.field, *equation.scheme, histories, 0.5)
    np.testing.assert_allclose(observe_last_states(equation, histories), expected, atol=1e-6)
    traced = jax.jit(lambda x: observe_last_states(equation, [History(times, x)])[0])(a)
    np.testing.assert_allclose(traced, expected[0], atol=1e-6)


def test_long_stretches_undo_the_damping_that_noise_gives():
    times = np.arange(400.0)
    u, frequencies = waves(16, times, noise=0.3, points=64)
    problem = reduced(u, times, 32)

    def miss(linear):
        values = np.linalg.eigvals(linear)
        return np.abs(values[:, None] - 1j * frequencies).min(axis=0).max()

    assert miss(fit_exponentials(problem, 125)[0]) < 3e-4 < miss(linear_rates(problem)[0]) / 50


def test_many_waves_are_not_taken_for_chaos():
    times, random = np.arange(800.0), np.random.default_rng(0)
    assert not is_mixing(reduced(waves(40, times, noise=0.05)[0], times, 80))
    assert is_mixing(reduced(random.standard_normal((800, 100)), times, 80))


@pytest.mark.sweep
def test_a_default_fit_takes_more_than_forty_modes_where_they_help():
    times = np.arange(500.0)
    clean, noisy = (waves(35, times, noise)[0] for noise in (0, 0.02))
    rom = dv.fit(dv.Snapshots(noisy[:400], times[:400]))
    assert rom.r == 70
    assert rom.trust.trade_off[-1][0] == 70
    assert relative(rom.forecast(times[400:]), clean[400:]) < 0.02
