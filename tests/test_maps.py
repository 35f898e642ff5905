"""The mathematics of the maps with memory, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import orders, relative
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.signal import lfilter

from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory.padding import pad_lags
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.memory.resampling import resampled, tick_count, ticks_through
from ddvms_jax.dynamics.memory.sampling import Sampling
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.recipes.memory import many_steps, modes
from ddvms_jax.recipes.memory.curves import Layer, Powers
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.methods import ManySteps, OneStep, StableModes
from ddvms_jax.recipes.memory.modes import HiddenModes
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.least_squares import Misfit, minimise
from ddvms_jax.solve.ridge import ridge_path

seeds = st.integers(0, 1000)


def resonance(count=1500, noise=0.0, factors=0):
    """y[k] = 1.6 y[k-1] - 0.8 y[k-2] + 0.3 v[k], as a record."""
    random = np.random.default_rng(0)
    v = random.standard_normal(count)
    y = lfilter([0.3], [1, -1.6, 0.8], v) + noise * random.standard_normal(count)
    return Records((np.c_[y, v],), np.full((1, factors), 0.7), np.ones(1), 1)


def free_runs(dynamics, records, steps, count):
    """The misses of so many forecasts, by a plain loop."""
    samples, factors = records.windows(dynamics.length + steps, count)
    past, later = np.split(samples, [dynamics.length], axis=1)
    state, misses = dynamics.start(History(None, past[..., :1], past[..., 1:], factors)), []
    for sample in later.swapaxes(0, 1):
        state = dynamics.step(state, 1, sample[:, 1:], factors)
        misses.append(dynamics.observe(state) - sample[:, :1])
    return np.array(misses)


def free_run_error(dynamics, records):
    return np.sqrt(np.mean(free_runs(dynamics, records, 200, 20) ** 2))


def test_a_regression_finds_the_coefficients_of_a_difference_equation():
    weights = OneStep(Lags(2), 1e-12).fit(resonance()).weights.ravel()
    np.testing.assert_allclose(weights, [-0.8, 0, 0.6, 0, 0.3, 0], atol=1e-8)


def test_a_ridge_weight_acts_as_noise_of_that_variance_in_the_history():
    clean, noisy = resonance(60_000), resonance(60_000, noise=0.1)
    inputs = noisy.runs[0][:, 1] + 0.1 * np.random.default_rng(1).standard_normal(60_000)
    y, v = noisy.runs[0][:, 0], inputs
    rows = np.c_[y[:-2], v[:-2], y[1:-1], v[1:-1], v[2:], np.ones(len(y) - 2)]
    expected = np.linalg.lstsq(rows, clean.runs[0][2:, 0])[0] - np.eye(6)[2]
    np.testing.assert_allclose(
        OneStep(Lags(2), 1e-2).fit(clean).weights.ravel(), expected, atol=0.01
    )


@given(seeds)
def test_the_ridge_path_solves_the_penalised_problem_in_any_batches(seed):
    random = np.random.default_rng(seed)
    rows, targets = random.standard_normal((40, 5)) * [1, 10, 0.1, 1, 5], random.random((40, 2))
    found = ridge_path([(rows[:15], targets[:15]), (rows[15:], targets[15:])], [0.3])[0]
    penalty = np.diag(np.sqrt(0.3) * np.linalg.norm(rows, axis=0))
    expected = np.linalg.lstsq(np.vstack([rows, penalty]), np.vstack([targets, np.zeros((5, 2))]))
    np.testing.assert_allclose(found, expected[0], atol=1e-10)


def test_three_scales_take_their_rows_from_two_ridges():
    values = np.random.default_rng(0).standard_normal((300, 3)).cumsum(axis=0) / 10
    records, lags = Records((values,), np.empty((1, 0)), np.ones(3), 0), Lags(2)
    large, small = (OneStep(lags, ridge).fit(records).weights for ridge in (1e-8, 1e-1))
    mixed = OneStep(lags, 1e-1, r1=1, large=1e-8).fit(records).weights
    np.testing.assert_array_equal(mixed, np.c_[large[:, :1], small[:, 1:]])
    assert relative(large, small) > 0.1


@pytest.mark.parametrize(("count", "horizon"), [(40, 7), (600, 7), (600, 400)])
@pytest.mark.parametrize(
    "start", [OneStep(Lags(3, Powers(3), latest=1), 1e-4), HiddenStates(3, 2, Layer(3))], ids=str
)
def test_chained_forecasts_have_the_misfit_and_slopes_of_separate_ones(start, count, horizon):
    records = resonance(count, noise=0.05, factors=1)
    dynamics, chains = start.fit(records), many_steps.Chains.of(records, 3, horizon)
    free, found = dynamics.free(), many_steps._misfit(dynamics, [chains], dynamics.free())

    def misses(free):
        each = free_runs(dynamics.with_free(free), records, horizon, 8 * (400 // horizon))
        return each.ravel() / np.sqrt(each.size)

    change = 1e-7 * np.random.default_rng(0).standard_normal(len(free))
    (matrix, slope), moved = found.normal(), (misses(free + change) - misses(free - change)) / 2
    assert found.value == pytest.approx(misses(free) @ misses(free))
    assert slope @ change == pytest.approx(moved @ misses(free), rel=1e-4, abs=0)
    assert change @ matrix @ change == pytest.approx(moved @ moved, rel=1e-4, abs=0)


def test_the_derivatives_of_a_fit_of_modes_are_those_of_differences():
    samples, sizes = resonance(400).windows(18, 30).samples, np.array([0.7])
    modal = HiddenModes(8, 2).fit(resonance(400))
    free, steps = modal.free(), 1e-6 * np.eye(len(modal.free()))

    def slopes_at(free):
        def misses(x):
            return modes._read_out(modal.with_free(x), samples, sizes)[2].ravel()

        return misses(free), np.array([misses(free + h) - misses(free - h) for h in steps]) / 2e-6

    # J'J leaves out a term that is as small as the misses, so it is exact where they vanish.
    slopes, (matrix, _) = slopes_at(free)[1], modes._misfit(modal, samples, sizes, free).normal()
    assert relative(matrix, slopes @ slopes.T) < 1e-4
    misses, slopes = slopes_at(free := free * [-1.2, 0.9, 1.1, 1])
    assert relative(modes._misfit(modal, samples, sizes, free).normal()[1], slopes @ misses) < 1e-5


def test_least_squares_finds_a_decay_from_far_off_and_leaves_an_idle_unknown_alone():
    t = np.linspace(0, 2, 50)
    seen = 3e-9 * np.exp(-1.5 * t)

    def misfit_at(x):
        decay = np.exp(-x[1] * t)
        misses, slopes = x[0] * decay - seen, np.array([decay, -t * x[0] * decay, 0 * t])
        return Misfit(misses @ misses, lambda: (slopes @ slopes.T, slopes @ misses))

    np.testing.assert_allclose(minimise(misfit_at, np.array([1e-9, 4, 7])), [3e-9, 1.5, 7], 1e-5)


@pytest.mark.parametrize("value", [np.nan, 0.0, 1.0])
def test_least_squares_stays_at_a_start_that_gives_it_no_way_to_go(value):
    misfit = Misfit(value, lambda: (np.full((2, 2), np.inf), np.ones(2)))
    np.testing.assert_array_equal(minimise(lambda _: misfit, np.ones(2)), [1, 1])


def test_hidden_modes_find_the_poles_through_noise_and_cannot_grow():
    modal = StableModes(HiddenModes(20, 2)).fit(resonance(3000, noise=0.3))
    pole = np.roots([1, -1.6, 0.8])[0]
    np.testing.assert_allclose(np.exp(-np.abs(modal.decays) + 1j * modal.turns), [pole], atol=0.01)
    flipped = replace(modal, decays=-modal.decays)
    assert np.linalg.norm(flipped.moved(np.ones(2), np.zeros(1))) < np.sqrt(2)


def test_a_fit_to_many_steps_removes_the_bias_that_noise_gives_a_regression():
    noisy, start = resonance(3000, noise=0.3), OneStep(Lags(2), 1e-8)
    plain, ahead = (free_run_error(x.fit(noisy), resonance()) for x in (start, ManySteps(start)))
    assert ahead < plain / 4


def test_hidden_states_follow_a_nonlinear_oscillator_from_one_sensor():
    path = [1.0, 0.9]
    for _ in range(1200):
        path.append(1.8 * path[-1] - 0.995 * path[-2] - 0.1 * path[-1] ** 3)
    records = Records((np.c_[path] / np.std(path),), np.empty((1, 0)), np.ones(1), 0)
    linear = free_run_error(OneStep(Lags(8), 1e-8).fit(records), records)
    assert (
        free_run_error(ManySteps(HiddenStates(8, 2, Powers(3))).fit(records), records) < linear / 10
    )


@given(seeds)
def test_resampling_is_exact_for_a_quintic_and_leaves_even_samples_alone(seed):
    random = np.random.default_rng(seed)
    times, quintic = np.cumsum(random.uniform(0.05, 0.15, 30)), np.poly1d(random.standard_normal(6))
    found = resampled(times, quintic(times)[:, None], 0.1)[:, 0]
    np.testing.assert_allclose(
        found, quintic(times[-1] - 0.1 * np.arange(len(found))[::-1]), atol=1e-8
    )
    noise = random.standard_normal((31, 2))
    np.testing.assert_array_equal(resampled(7 + 0.1 * np.arange(31), noise, 0.3), noise[::3])


def test_interpolation_between_ticks_is_of_sixth_order():
    times, errors = np.linspace(0, 4, 400), []
    for spacing in (0.4, 0.2, 0.1):
        count = tick_count(times, spacing)
        found = ticks_through(times, spacing, count).at_times(
            np.sin(spacing * np.arange(count + 1))
        )
        errors.append(np.abs(found - np.sin(times))[100:300].max())
    assert orders(errors).min() > 5.7


def test_times_on_ticks_are_untouched_by_a_later_blow_up():
    path = np.array([*range(7), np.nan])
    found = ticks_through(3 + 0.1 * np.array([0, 2, 3, 6]), 0.1, 7).at_times(path)
    np.testing.assert_array_equal(found, [0, 2, 3, 6])


@given(seeds, st.integers(1, 3))
def test_a_short_history_is_completed_with_the_conditional_mean(seed, known):
    random = np.random.default_rng(seed)
    root, mean = np.tril(random.random((8, 8))) + np.eye(8), random.random((4, 2))
    recent, covariance, k = random.standard_normal((known, 2)), root @ root.T, 2 * known
    gain = covariance[k:, :k] @ np.linalg.inv(covariance[:k, :k])
    earlier = mean[known:].ravel() + gain @ (recent[::-1] - mean[:known]).ravel()
    expected = np.vstack([earlier.reshape(-1, 2)[::-1], recent])
    np.testing.assert_allclose(WindowPrior(mean, root).completed(recent), expected, atol=1e-10)


def test_the_equations_step_is_its_flow_in_standard_units():
    linear, centre, scale = (
        np.array([[-0.1, 1], [-1, -0.3]]),
        np.array([1.0, 2]),
        np.array([3.0, 0.5]),
    )
    equation = [Operators(np.zeros(2), linear, np.zeros((2, 2, 2)))]
    sampling, a = Sampling(centre, scale, 2, 0.5, 1.0, 20, None), np.array([[0.3, -2.0]])
    found = sampling.forcing(sampling.standard(a), np.empty((1, 0)), equation, None)
    np.testing.assert_allclose(found, (a @ expm(0.5 * linear).T - a) / scale, atol=1e-8)


@pytest.mark.parametrize("steps", [10, 10_000])
@pytest.mark.parametrize(
    "lags",
    [
        Lags(3),
        Lags(20, Powers(3), latest=2),
        Lags(5, Layer(70), latest=5),
        Lags(70, Powers(2), latest=6),
    ],
    ids=str,
)
def test_padded_lags_take_the_same_steps(lags, steps):
    random = np.random.default_rng(0)
    runs = tuple(random.standard_normal((2, 400, 3)))
    plain = OneStep(lags, 1e-2).fit(Records(runs, np.c_[[-1.0, 1.0]], np.ones(2), 1))
    padded, rows, factors = pad_lags(plain, 3, steps), random.standard_normal((200, 3)), np.ones(1)

    def path(dynamics):
        window = rows[-dynamics.length :]
        state = dynamics.start(History(None, window[:, :2], window[:, 2:], factors))
        for push in rows[:3, 2:]:
            state = dynamics.step(state, 1.0, push, factors)
        return dynamics.observe(state)

    assert padded.weights.size > plain.weights.size
    np.testing.assert_allclose(path(padded), path(plain), rtol=1e-10)
