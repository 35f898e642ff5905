"""The pieces of an ensemble, against processes whose statistics are known."""

from dataclasses import replace
from itertools import pairwise, product

import diffrax
import jax
import numpy as np
import pytest
from helpers import random_operators
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.signal import lfilter
from scipy.stats import kstest, norm

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.stochastic.draws import BLOCK, Draws, Purpose
from ddvms_jax.dynamics.stochastic.ensemble import Departure, Ensemble
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.recipes.noise.autoregression import Shape, likeliest_order
from ddvms_jax.recipes.noise.perturb import fit_perturbations
from ddvms_jax.recipes.noise.residuals import find_residuals
from ddvms_jax.recipes.noise.separation import unexplained
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.search.climate import Climate
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.energy_score import energy_score

TICK, SPIRAL = 0.25, np.array([[-0.3, -1.0], [1.0, -0.3]])
STEP = expm(TICK * SPIRAL)
KICKS = np.array([[0.04, 0.015], [0.015, 0.01]])


def linear(matrix, constant=0.0):
    model = galerkin_model(Operators(np.full(2, constant), matrix, np.zeros((2, 2, 2))))
    return Equation(model, Scheme(as_stepper("rk4"), TICK / 2)).at(None)


def kicked(kicks, step=STEP):
    states = [np.zeros(2)]
    for kick in kicks:
        states.append(step @ states[-1] + kick)
    return np.array(states)


def white(count, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], KICKS, count)


def as_problem(a, noise=(0.0, 0.0)):
    run, model = Run(TICK * np.arange(len(a)), a, 0 * a), galerkin_model(random_operators(0, 2))
    return ReducedProblem((run,), model, 2, learned=True, known_noise=np.array(noise))


def ensemble_of(problem, dynamics, shape, sensors=None):
    residuals = find_residuals(lambda _: dynamics, problem, plain_clock(problem), sensors)
    return Ensemble(dynamics, fit_perturbations(residuals, problem, TICK, shape))


def run(ensemble, start, times, count, size=1.0):
    origin, draws = Departure(History.of_one(start), None), Draws(1)
    return ensemble.run([origin], np.full(count, size), ensemble.steps(times), draws)


def long_run(ensemble):
    return run(ensemble, np.zeros(2), TICK * np.arange(600), 64).paths[100:]


def test_members_spread_as_lyapunovs_equation_says():
    ensemble = ensemble_of(as_problem(kicked(white(6000))), linear(SPIRAL), Shape(1), np.zeros(2))
    np.testing.assert_allclose(ensemble.perturbations.noise.covariance, KICKS, rtol=0.06)
    paths = run(ensemble, np.array([1.0, 0]), TICK * np.arange(9), 4000).paths
    settled, eight = solve_discrete_lyapunov(STEP, KICKS), np.linalg.matrix_power(STEP, 8)
    np.testing.assert_allclose(paths[-1].mean(axis=0), eight[:, 0], atol=0.03)
    np.testing.assert_allclose(np.cov(paths[-1].T), settled - eight @ settled @ eight.T, atol=0.01)


def test_an_ensemble_is_dynamics_whose_steps_draw_from_the_key_of_the_state():
    ensemble = ensemble_of(as_problem(kicked(white(6000))), linear(SPIRAL), Shape(1), np.zeros(2))

    def two_ticks(key):
        state = ensemble.start(History.of_one(np.array([1.0, 0])), key)
        for _ in range(2):
            state = ensemble.step(state, ensemble.tick, None, None)
        return ensemble.observe(state)

    ends = jax.vmap(two_ticks)(jax.random.split(jax.random.key(0), 4000))
    np.testing.assert_allclose(ends.mean(axis=0), (STEP @ STEP)[:, 0], atol=0.02)
    np.testing.assert_allclose(np.cov(ends.T), KICKS + STEP @ KICKS @ STEP.T, atol=0.006)


def test_no_two_draws_share_their_numbers():
    draws, members = Draws(0), np.arange(3)
    numbers = np.vstack([draws.normal(purpose, members, 20_000) for purpose in Purpose])
    np.testing.assert_allclose(np.cov(numbers), np.eye(len(numbers)), atol=0.04)
    assert kstest(numbers.ravel(), "norm").pvalue > 1e-3
    later = draws.normal(Purpose.START, members[2:], 100, skip=3)
    np.testing.assert_array_equal(later[0], numbers[2, 3 * BLOCK :][:100])


def test_kicks_that_last_are_found_to():
    problem = as_problem(kicked(lfilter([1], [1, -1.1, 0.4], white(6000), axis=0)))
    residuals = find_residuals(lambda _: linear(SPIRAL), problem, plain_clock(problem), np.zeros(2))
    assert likeliest_order(residuals) == 2
    noise = fit_perturbations(residuals, problem, TICK, Shape(2)).noise
    np.testing.assert_allclose(
        noise.feedback, np.kron([[1.1], [-0.4]], np.eye(2)), atol=0.11
    )  # 3 s.e.
    np.testing.assert_allclose(noise.root.T @ noise.root, KICKS, rtol=0.06)


def test_noise_that_responds_mends_the_variance_of_a_model_that_lacks_damping():
    a = kicked(white(6000))
    problem, weak = as_problem(a), linear(SPIRAL + 0.2 * np.eye(2))
    plain, mended = (ensemble_of(problem, weak, Shape(1, x), np.zeros(2)) for x in (False, True))
    assert long_run(plain).var() > 1.5 * a.var()
    assert long_run(mended).var() == pytest.approx(a.var(), rel=0.08)


def test_measurement_is_told_from_the_noise_that_drives_the_state():
    states = kicked(white(6000))
    measured = states + 0.25 * np.random.default_rng(2).standard_normal(states.shape)
    ensemble = ensemble_of(as_problem(measured, (0.25, 0.25)), linear(SPIRAL), Shape(8))
    paths = long_run(ensemble)
    assert measured.var() > 1.3 * states.var()
    assert paths.var() == pytest.approx(states.var(), rel=0.15)
    assert np.diff(paths, axis=0).var() < 0.3 * np.diff(measured, axis=0).var()


@pytest.mark.parametrize("responds", [False, True])
def test_neither_round_off_nor_units_move_a_fitted_noise(responds):
    measured = kicked(white(2000)) + 0.25 * np.random.default_rng(2).standard_normal((2001, 2))

    def weights(states, unit=1.0):
        problem = as_problem(unit * states, (0.25 * unit,) * 2)
        noise = ensemble_of(problem, linear(SPIRAL), Shape(8, responds)).perturbations.noise
        return np.vstack([noise.feedback, noise.response / unit, noise.covariance / unit**2])

    expected = weights(measured)
    assert np.any(expected[16:18]) == responds
    np.testing.assert_allclose(weights(measured, 1e-13), expected, atol=1e-9)
    for seed in range(4):
        round_off = 1e-15 * np.random.default_rng(seed).standard_normal(measured.shape)
        np.testing.assert_allclose(weights(measured * (1 + round_off)), expected, atol=1e-9)


@pytest.mark.parametrize("size", [0.0, 0.15, 0.5])
def test_a_random_force_is_not_taken_for_measurement(size):
    states = kicked(white(3000))
    measured = states + size * np.random.default_rng(2).standard_normal(states.shape)
    noise = replace(as_problem(measured), known_noise=None).noise
    assert noise.all() == noise.any() == (size > 0)


def test_measurement_alone_hardly_ever_leaves_kicks():
    random, found = np.random.default_rng(0), 0
    for r, count in product((1, 3, 8), (200, 700, 2000) * 15):
        noises = random.standard_normal((3, count + 1, r))
        misses, *effects = noises[:, 1:] - 0.9 * noises[:, :-1]
        found += unexplained(misses, effects).any()
    assert found <= 5


@given(st.integers(0, 10_000), st.integers(1, 6), st.integers(2, 300))
def test_without_measurement_the_kicks_are_the_misses(seed, r, count):
    misses = np.random.default_rng(seed).standard_normal((count, r)).cumsum(axis=0)
    np.testing.assert_allclose(unexplained(misses, [0 * misses]), misses, atol=1e-9)


def test_the_drifts_are_as_large_as_the_error_of_fitted_weights():
    def fitted(seed):
        a = kicked(white(500, seed))
        return np.linalg.lstsq(np.c_[a[:-1], np.ones(500)], a[1:])[0][:2]

    def claimed(seed):
        fitted = ensemble_of(
            as_problem(kicked(white(500, seed))), linear(SPIRAL), Shape(1), np.zeros(2)
        )
        return np.sum(
            (fitted.perturbations.drifts[:, :2] / fitted.perturbations.scale[:, None]) ** 2
        )

    found = np.var([fitted(seed) for seed in range(200)], axis=0).sum()
    assert np.mean([claimed(seed) for seed in range(20)]) == pytest.approx(found, rel=0.25)


@pytest.mark.parametrize("stepper", ["rk4", "bdf2", diffrax.Tsit5()])
def test_a_member_with_nothing_perturbed_is_the_models_own_path(stepper):
    model, start = galerkin_model(random_operators(0, 2, 0.1)), np.array([0.3, -0.2])
    dynamics = Equation(model, Scheme(as_stepper(stepper), TICK / 5)).at(None)
    ensemble = ensemble_of(as_problem(kicked(white(300))), dynamics, Shape(), np.zeros(2))
    # They pass from one chunk of ticks to the next, and lie between the steps.
    even, between = TICK * np.arange(161), np.array([0, 0.013, 1.71, 31.96, 32.01, 39.99])
    for times, tolerance in ((even, 1e-12), (between, 1e-4)):
        path = rollout(dynamics, Windows([History.of_one(start)], [History(times, 0 * times)]))[0]
        np.testing.assert_allclose(run(ensemble, start, times, 1, 0)[0][:, 0], path, atol=tolerance)


def test_a_member_that_blows_up_is_started_again_and_counted():
    problem = as_problem(kicked(white(500)))
    ensemble = replace(ensemble_of(problem, linear(SPIRAL), Shape(1)), dynamics=linear(np.eye(2)))
    paths, restarts = run(ensemble, np.full(2, 0.1), TICK * np.arange(400), 3)
    noise = ensemble.perturbations
    assert np.linalg.norm(paths - noise.centre, axis=2).max() <= 2 * noise.radius
    assert restarts.min() > 10


def test_the_correction_gives_a_wrong_model_the_datas_climate():
    a = kicked(white(6000))
    problem = as_problem(a)
    right = ensemble_of(problem, linear(SPIRAL), Shape(1), np.zeros(2))
    climate = Climate.of(problem, TICK, 1.0)
    wrong = replace(right, dynamics=linear(SPIRAL - 0.3 * np.eye(2), 0.2))
    assert climate.distance_of(right) < 1 < 2 < climate.distance_of(wrong)
    paths = long_run(climate.correct(wrong))
    np.testing.assert_allclose(paths.mean(axis=(0, 1)), a.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(paths.var(axis=(0, 1)), a.var(axis=0), rtol=0.1)


def test_the_luck_of_a_climate_is_the_scatter_between_records():
    climates = [Climate.of(as_problem(kicked(white(3000, x))), TICK, 1.0) for x in range(16)]
    apart = [
        x.statistics.misses(y.statistics)
        for x, y in pairwise(climates)
        if len(x.statistics.covariances) == len(y.statistics.covariances)
    ]
    luck = np.mean([x.luck for x in climates], axis=0)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(apart), axis=0) / 2), luck, rtol=0.35)


def test_the_energy_score_is_the_crps_of_a_normal_and_is_proper():
    random = np.random.default_rng(0)
    members = Draws(0, True).normal(Purpose.KICKS, np.arange(8), 20_000).T[..., None]
    crps = 0.7 * (2 * norm.cdf(0.7) - 1) + 2 * norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert energy_score(members, np.full((20_000, 1), 0.7)).mean() == pytest.approx(crps, rel=0.01)
    truth = random.standard_normal((20_000, 1))
    assert np.argmin([energy_score(x * members, truth).mean() for x in (0, 0.7, 1, 1.4)]) == 2
