import math

import jax
import numpy as np
import pytest
from helpers import lifted, predator_prey, random_operators, relative, solved, wave, with_noise
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.smoothing.flow import derivatives, flow
from ddvms_jax.dynamics.smoothing.knots import Grid, Stretch, make_knots
from ddvms_jax.dynamics.smoothing.objective import Objective, Point, _is_settled
from ddvms_jax.dynamics.solvers import RK4
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.recipes.closures.menu import Closures
from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.search.options import Options
from ddvms_jax.search.paths import PathScorer
from ddvms_jax.search.search import ROUNDS, Search
from ddvms_jax.solve.banded import Banded
from ddvms_jax.solve.tridiagonal import Tridiagonal

QUADRATIC = dv.Quadratic(constant=True, normalize=True)


@pytest.mark.parametrize("kind", [Tridiagonal, Banded])
@given(st.integers(0, 999), st.integers(1, 50))
def test_a_block_tridiagonal_solve_equals_a_dense_one(kind, seed, count):
    random = np.random.default_rng(seed)
    below, columns = random.standard_normal((count - 1, 3, 3)), random.random((count, 3, 2))
    diagonal = np.tile(12 * np.eye(3) + 1, (count, 1, 1))
    dense = np.zeros((count, 3, count, 3))
    dense[range(count), :, range(count)] = diagonal
    dense[range(1, count), :, range(count - 1)] = below
    dense[range(count - 1), :, range(1, count)] = below.mT
    dense, flat = dense.reshape(3 * count, -1), columns.reshape(-1, 2)
    matrix, expected = kind(diagonal, below), np.linalg.solve(dense, flat)
    whitened = matrix.forward_each(columns.copy())
    for i, column in enumerate(whitened.T):
        np.testing.assert_allclose(matrix.forward(columns[..., i]), column, atol=1e-12)
        np.testing.assert_allclose(matrix.backward(column).ravel(), expected[:, i], atol=1e-12)
    np.testing.assert_allclose(whitened.T @ whitened, flat.T @ expected, atol=1e-12)
    assert matrix.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])


def test_the_flows_derivatives_are_those_of_jax():
    terms, starts = [random_operators(0, 3)], np.random.default_rng(0).standard_normal((4, 3))
    grid = Grid(np.array([[0.1, 0.2, 0.05, 0.1], [0.1, 0, 0.05, 0.1]]), Drive())
    by_start, by_rates = derivatives(terms, flow(terms, starts, grid), grid)
    expected = jax.jacfwd(lambda x: flow(terms, x, grid).end)(starts)
    np.testing.assert_allclose(by_start, np.einsum("kikj->kij", expected), atol=1e-12)
    by_term = jax.jacfwd(lambda term: flow([term], jax.numpy.array(starts), grid).end)(terms[0])
    np.testing.assert_allclose(by_rates.sum(axis=0), by_term.constant, atol=1e-12)


@pytest.mark.parametrize("free", [0, 1])
@given(seed=st.integers(0, 999), span=st.floats(0.5, 100))
def test_a_linear_problem_reaches_the_minimum_of_dense_least_squares(free, seed, span):
    random, times = np.random.default_rng(seed), 0.2 * np.arange(12)
    y, linear = random.standard_normal((12, 2)), random.standard_normal((2, 2))
    model = galerkin_model(Operators(np.zeros(2), linear, np.zeros((2, 2, 2))))
    knots = make_knots([Stretch(History(times, y, None), np.arange(12), None)], y, 0.2, None)
    # At most the constant term is free, so that the defects are linear in all the unknowns.
    field = Equation(model, Scheme(RK4(), 0.2)).at(None).field
    objective = Objective.of(knots, field, RK4(), directions=np.eye(free, 6), penalty=0.1)
    objective, start = objective.with_span(span), Point(y, np.zeros((2, free)))

    powers = [np.linalg.matrix_power(0.2 * linear, k) / math.factorial(k) for k in range(5)]
    carried, forced = sum(powers), 0.2 * sum(x / (k + 1) for k, x in enumerate(powers[:4]))
    defects = np.kron(np.eye(11, 12), carried) - np.kron(np.eye(11, 12, 1), np.eye(2))
    defects = np.hstack([defects, free * np.tile(forced, (11, 1))])
    matrix = np.vstack([np.eye(24, 26), span * defects, span * 0.1**0.5 * np.eye(2, 26, 24)])
    (least,) = np.linalg.lstsq(matrix, np.append(y, np.zeros(24)))[1]
    assert objective.minimise(start).value == pytest.approx(least, rel=1e-6)


def test_the_states_of_a_curved_model_get_more_than_one_step():
    times, y = 0.2 * np.arange(12), np.random.default_rng(0).standard_normal((12, 3))
    knots = make_knots([Stretch(History(times, y, None), np.arange(12), None)], y, 0.2, None)
    field = Equation(galerkin_model(random_operators(0, 3)), Scheme(RK4(), 0.2)).at(None).field
    objective, start = Objective.of(knots, field, RK4()).with_span(5), Point(y, np.zeros((3, 0)))
    after_one = objective.at(start._replace(states=y + objective.at(start).step(1).states))
    assert objective.minimise(start).value < 0.99 * after_one.value


@pytest.mark.parametrize(
    ("before", "after", "halvings", "settled"),
    [
        (1.01, 1, 0, True),
        (1.05, 1, 0, False),
        (1, 0, 0, False),
        (1.01, 1, 1, False),  # it may have gone past the minimum
        (1.05, 1, 2, True),  # it crawls, and 100 weights gain 9 % by chance
        (2, 1, 2, False),
    ],
)
def test_a_fit_ends_once_it_settles_or_crawls(before, after, halvings, settled):
    point = Point(np.empty((250, 4)), np.empty((4, 25)))
    assert _is_settled(point, before, after, halvings) == settled


def noisy_waves():
    t, x = np.linspace(0, 30, 150)[:, None], np.linspace(0, 6, 12)
    u = np.cos(x - t) + 0.4 * np.cos(2 * (x - t)) * np.sin(x)
    seen = dv.Snapshots(u + 0.03 * np.random.default_rng(0).standard_normal(u.shape), t[:, 0])
    return dv.reduce(seen, None, dv.pod(seen, 3))


def start_search(problem):
    options = Options.of()
    return Search([Closures()], [problem], PathScorer.of(problem, options), options.check, options)


def test_the_leader_is_not_run_from_moved_starts_again(monkeypatch):
    search = start_search(noisy_waves()).play()
    leader = min(
        (x for each in search.finalists.values() for x in each if x.bounded),
        key=lambda x: x.errors[0],
    )
    assert search.check.admits(leader.candidate.fit(), search.problems[0])
    monkeypatch.setattr(type(search.check), "find_survivors", lambda *_: pytest.fail("run again"))
    assert search.check.passes(leader.candidate)


def test_the_winner_does_not_depend_on_when_the_rule_is_asked():
    problem = noisy_waves()
    assert problem.noise.any()
    in_stages = start_search(problem)
    for last in ROUNDS:
        assert in_stages.play(last).winner is not None
    first, second = in_stages.winner, start_search(problem).play().winner
    assert str(first.candidate.recipe) == str(second.candidate.recipe)
    assert (first.candidate.number, first.errors) == (second.candidate.number, second.errors)


@pytest.mark.parametrize("size", [0.0, 0.02, 0.3])
@pytest.mark.parametrize("spacing", [0.03, 0.9])
def test_noise_is_measured_on_fine_and_on_coarse_samples(size, spacing):
    times = spacing * np.arange(400)
    noise = size * np.random.default_rng(0).standard_normal((400, 24))
    found = np.sqrt(noise_variances(times, wave(times) + noise).mean())
    assert found == pytest.approx(size, rel=0.15, abs=1e-3)


def test_coarse_uneven_runs_give_the_true_operators_where_differences_fail():
    random, runs = np.random.default_rng(0), []
    for start in ([2.5, 1.0], [0.5, 0.7]):
        times = np.cumsum(random.uniform(0.4, 1.0, 40))
        runs.append(dv.Snapshots(solved(predator_prey, start, times), times))
    problem, point = dv.reduce(runs, None, dv.pod(runs, 2)), np.array([1.7, 0.6])
    misses = []
    for family in (dv.Family(QUADRATIC, dv.Ridge(), dv.Trajectory(5)), QUADRATIC):
        rom = dv.select(problem, families=family, closure="2s", score=dv.Restarts(), bounded=False)
        rate = rom.basis.modes @ rom.model.operators()(rom.project(point))
        misses.append(relative(rate, predator_prey(point)))
    assert misses[0] < min(1e-3, misses[1] / 10)


@pytest.mark.parametrize("system", [None, predator_prey])
def test_a_forecast_starts_from_a_better_state_than_the_noisy_snapshot(system):
    times = np.linspace(0, 40, 601)
    truth = solved(predator_prey, [2.5, 1.0], times)
    seen = with_noise(truth[:400], 0.15)
    rom = dv.fit(dv.Snapshots(seen, times[:400]), system, r=2)
    forecast = rom.forecast(times[399:])
    assert np.linalg.norm(forecast[0] - truth[399]) < 0.5 * np.linalg.norm(seen - truth[:400]) / 20
    assert relative(forecast, truth[399:]) < 0.1
    np.testing.assert_allclose(rom.forecast(times[400:]), forecast[1:], atol=1e-12)


def test_a_linear_system_is_exact_at_under_three_snapshots_a_period():
    times = 1.1 * np.arange(60)
    rom = dv.fit(dv.Snapshots(wave(times[:40]), times[:40]), r=2)
    assert relative(rom.forecast(times[40:]), wave(times[40:])) < 1e-6


def test_a_stable_linear_model_never_grows_even_if_the_data_does():
    times = np.linspace(0, 20, 200)
    growing = dv.Snapshots(np.exp(0.02 * times)[:, None] * wave(times), times)
    family = dv.Family(dv.Linear(normalize=True), dv.Ridge(1e-9), dv.StableLinear())
    rom = dv.fit(growing, r=2, families=family, closure="2s")
    values = np.linalg.eigvals(rom.model.operators().linear)
    np.testing.assert_allclose(np.sort(values.imag), [-2, 2], rtol=1e-2)
    assert values.real.max() < 1e-12


def test_a_three_scale_winner_can_come_from_trajectory_fits(problem):
    family = dv.Family(dv.Quadratic(normalize=True), dv.Ridge([1e-2, 1e-8]), dv.Trajectory(1))
    large, small = (dv.Family(family.form, dv.Ridge(x), family.estimator) for x in (1e-8, 1e-7))
    rom = dv.select(problem, families=large, small_families=small, r1=2, horizon=1.0)
    assert rom.selection.r1 == 2
    assert "trajectory" in rom.selection.describe()
    assert rom.selection.error < rom.selection.galerkin_error / 10


@pytest.mark.sweep
def test_cubic_terms_are_kept_only_where_they_help():
    times = np.linspace(0, 30, 451)
    for rate, cubic in (
        (lambda v: np.array([v[1], 1.5 * (1 - v[0] ** 2) * v[1] - v[0]]), True),
        (lambda v: np.array([v[1], -0.05 * v[1] - v[0]]), False),
    ):
        truth = lifted(solved(rate, [0.3, 0.0], times))
        rom = dv.fit(dv.Snapshots(with_noise(truth[:330], 0.02), times[:330]), r=2, model="auto")
        assert ("cubic" in rom.model.fitted) == cubic
        assert relative(rom.forecast(times[330:]), truth[330:]) < 0.05


def test_a_decoder_beats_the_projection_floor_and_can_be_differentiated(tmp_path):
    times = np.linspace(0, 20, 301)
    truth = wave(times, harmonics=3)
    snapshots = dv.Snapshots(truth[:200], times[:200])
    plain, auto = (dv.fit(snapshots, r=2, model=model) for model in ("quadratic", "auto"))
    assert plain.coordinates is plain.basis
    assert relative(plain.forecast(times[200:]), truth[200:]) > 0.3
    auto.save(tmp_path / "rom.h5")
    loaded = dv.load(tmp_path / "rom.h5")
    assert str(loaded) == str(auto)
    assert relative(loaded.forecast(times[200:]), truth[200:]) < 0.02

    def last(a):
        return loaded.reconstruct(loaded.integrate(a, times[:9]))[-1, 3]

    a0, step = np.asarray(auto.project(truth[0])), np.array([1e-5, 0])
    slope = (last(a0 + step) - last(a0 - step)) / 2e-5
    assert jax.jit(jax.grad(last))(a0)[0] == pytest.approx(slope, rel=1e-5)


def test_a_forecast_refuses_times_that_it_cannot_reach(rom):
    for options, message in (({"times": [0.5]}, "goes on from t = 1"), ({"run": 2}, "1 run")):
        with pytest.raises(dv.InputError, match=message):
            rom.forecast(**{"times": [1.1]} | options)


def test_the_fit_honours_the_stepper():
    """Data from backward Euler is followed exactly only by weights that were fitted with it."""
    linear, times = np.array([[0, 2.0], [-2, 0]]), 0.05 * np.arange(80)
    step = np.linalg.inv(np.eye(2) - 0.05 * linear)
    states = np.array([np.linalg.matrix_power(step, k)[0] for k in range(80)]) @ [[1, 0], [0, -1]]
    family = dv.Family(dv.Linear(), dv.Ridge(1e-12), dv.Trajectory(5))
    options = {"families": family, "closure": "2s", "max_step": 0.05, "horizon": times[-1]}
    rates = {}
    for stepper in ("backward-euler", "rk4"):
        rom = dv.fit(dv.Snapshots(states, times), r=2, stepper=stepper, trust=False, **options)
        assert relative(rom.predict(states[0], times), states) < 1e-5
        rates[stepper] = np.linalg.eigvals(rom.model.operators().linear)
    np.testing.assert_allclose(np.sort_complex(rates["backward-euler"]), [-2j, 2j], atol=1e-4)
    assert rates["rk4"].real.max() < -0.09
