"""Several runs: what is claimed for a new one, what is advised, and what must not matter."""

import warnings

import jax
import numpy as np
import pytest
from helpers import relative, slow, with_noise
from hypothesis import given, settings
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.search.folds import left_out

X, TIMES = np.linspace(0, 2 * np.pi, 10, endpoint=False), 0.1 * np.arange(50)
SPEEDS = (1.0, 1.4, 1.8, 2.2, 2.6)


def swing(speed, drag=0.1, times=TIMES):
    return np.exp(-drag * times[:, None]) * np.sin(X - speed * times[:, None])


def study(parameters=lambda speed: speed, **options):
    runs = [dv.Snapshots(swing(x), TIMES, parameters=parameters(x)) for x in SPEEDS]
    return dv.fit(runs, r=2, closure="2s", **options)


@pytest.mark.parametrize(("r", "count"), [(14, 4), *slow((22, 2), (32, 3))])
def test_many_modes_and_parameters_are_fitted(r, count):
    x, table = np.linspace(0, 1, 80), np.random.default_rng(0).uniform(0, 1, (2 * count + 2, count))
    fronts = [np.tanh((x - 0.2 - 0.1 * (0.5 + p.mean()) * TIMES[:, None]) / 0.02) for p in table]
    runs = [dv.Snapshots(u, TIMES, parameters=p) for u, p in zip(fronts, table, strict=True)]
    rom = dv.fit(runs, r=r, closure="2s", horizon=TIMES[-1], center=False, trust=False)
    assert relative(rom.predict(fronts[0][0], TIMES, parameters=table[0]), fronts[0]) < 0.1


def test_a_model_that_stands_still_takes_its_parameters_and_inputs(tmp_path):
    push = np.random.default_rng(0).standard_normal((5, 12))
    still = [np.tile(np.cos(X + x), (12, 1)) for x in SPEEDS]
    each = zip(still, SPEEDS, push, strict=True)
    runs = [dv.Snapshots(u, TIMES[:12], parameters=x, inputs=v) for u, x, v in each]
    dv.fit(runs, r=2, closure="2s").save(tmp_path / "rom.h5")
    rom = dv.load(tmp_path / "rom.h5")
    assert rom.selection.large is None
    found = rom.predict(np.cos(X + 2), TIMES[:12], parameters=2.0, inputs=push[0])
    np.testing.assert_allclose(found, np.tile(np.cos(X + 2), (12, 1)), atol=1e-12)


@pytest.mark.sweep
def test_a_memory_does_not_win_a_study_by_histories_that_a_new_run_lacks():
    numbers, times = np.arange(17), np.linspace(0, 4, 41)
    x, rates = np.arange(32) * np.pi / 16, -0.05 * numbers**2 - 0.3j * numbers - 0.2

    def heated(place):
        source = np.fft.rfft(np.exp(4 * np.cos(x - place) - 4))
        return np.fft.irfft(source * (0.3 + np.expm1(rates * times[:, None]) / rates))

    runs = [dv.Snapshots(heated(p), times, parameters=p) for p in np.linspace(2, 3.5, 9)]
    rom = dv.fit(runs, r=6, horizon=4.0, model="auto", closure="2s")
    error = relative(rom.predict(heated(2.65)[0], times, parameters=2.65), heated(2.65))
    claim = np.sqrt(np.mean(rom.trust.unseen.error(times) ** 2))
    assert error < min(0.02, 3 * claim)


@pytest.mark.sweep
def test_one_sensor_at_new_parameters_is_claimed_for_the_call_that_is_made():
    def reading(speed, times=2 * TIMES):
        return dv.Snapshots(np.sin(speed * times + 9 * speed)[:, None], times, parameters=speed)

    rom, new = dv.fit([reading(x) for x in np.linspace(1, 1.5, 6)]), reading(1.23)
    runs = [reading(x) for x in (1.05, 1.14, 1.23, 1.35, 1.46)]
    found = [rom.predict(x.states[0], x.times, parameters=x.parameters) for x in runs]
    error = relative(np.array(found), np.array([x.states for x in runs]))
    assert error / 2 < np.sqrt(np.mean(rom.trust.unseen.error(new.times) ** 2)) < 2 * error
    assert rom.trust.verdict != "good"
    assert "give a history" in rom.trust.advice
    low, high = rom.band(new.times[20:], after=new.between(stop=new.times[19]))
    assert np.mean((low < new.states[20:]) & (new.states[20:] < high)) > 0.8
    assert np.mean(high - low) < 0.2


def test_a_model_with_memory_says_what_one_state_gives_and_has_no_operators(resonator, tmp_path):
    assert "From one state, as in predict, expect" in resonator.headline()
    resonator.save(tmp_path / "rom.h5")
    for rom in (resonator, dv.load(tmp_path / "rom.h5")):
        for call in (rom.model.operators, lambda rom=rom: rom.model.closure):
            with pytest.raises(dv.InputError, match="has memory"):
                call()


@pytest.mark.parametrize("short", [2, 7])
def test_a_short_run_does_not_cost_the_verdict(short):
    lengths = (50, short, 50, 50, 50)
    each = zip(SPEEDS, lengths, strict=True)
    runs = [dv.Snapshots(swing(x)[:n], TIMES[:n], parameters=x) for x, n in each]
    rom = dv.fit(runs, r=2, closure="2s")
    assert rom.trust.verdict == "good"
    assert relative(rom.predict(swing(1.6)[0], TIMES, parameters=1.6), swing(1.6)) < 0.01


def test_a_run_that_diverged_is_named():
    def runs(rate):
        states = [swing(x) for x in SPEEDS]
        states[3][40:] *= np.exp(rate * np.arange(10))[:, None]
        each = zip(states, SPEEDS, strict=True)
        return [dv.Snapshots(u, TIMES, parameters={"speed": x}) for u, x in each]

    with pytest.raises(dv.InputError, match=r"Run 3 \(counting from 0, speed = 2.2\) seems"):
        dv.fit(runs(3), r=2)
    with pytest.warns(dv.FitWarning) as said:
        rom = dv.fit(runs(1), r=2, closure="2s")
    assert "Run 3" in str(said[0].message)
    assert rom.trust.advice.startswith("Run 3")


def test_a_constant_parameter_changes_nothing_unless_a_query_changes_it():
    plain, rom = study(), study(lambda x: {"speed": x, "density": 1.2})
    assert rom.headline() == plain.headline()
    start, expected = swing(1.6)[0], plain.predict(swing(1.6)[0], TIMES, parameters=1.6)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(
            rom.predict(start, TIMES, parameters=[1.6, 1.2]), expected, 0, 1e-7
        )
    with pytest.warns(dv.ExtrapolationWarning, match="'density' was 1.2 in all runs"):
        rom.predict(start, TIMES, parameters=[1.6, 1.25])


def test_a_query_off_the_line_of_the_runs_warns(tmp_path):
    study(lambda x: [x, 300 - 40 * x], trust=False).save(tmp_path / "rom.h5")
    rom, start = dv.load(tmp_path / "rom.h5"), swing(1.6)[0]
    with warnings.catch_warnings(action="error"):
        rom.predict(start, TIMES, parameters=[1.6, 236])
    with pytest.warns(dv.ExtrapolationWarning, match="off the line"):
        rom.predict(start, TIMES, parameters=[1.6, 220])


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        (lambda x: None, "a parameter is missing"),
        (lambda x: {"Re": 10 ** (3 * x)}, 'put "log10(Re)"'),
        (lambda x: np.sin(7 * x), "one may be missing"),
    ],
)
@pytest.mark.filterwarnings("ignore::ddvms_jax.errors.FitWarning")
def test_the_advice_names_what_is_wrong_with_the_parameters(parameters, words):
    assert words in study(parameters).trust.advice


def test_a_given_quadratic_equation_is_not_doubted():
    from ddvms_jax.reduction.fold import Fold
    from ddvms_jax.trust.diagnosis import Freedom, advice

    data = dv.Snapshots(swing(2, 0, 0.1 * np.arange(400))[:, :2], 0.1 * np.arange(400))
    basis, fold = dv.pod(data, 2), Fold(0.7, new_basis=True)
    learned, known = (
        advice(dv.reduce(data, system, basis), fold, "dynamics", Freedom(False, False), [])
        for system in (None, lambda u: u**2)
    )
    assert "may not be quadratic" in learned
    assert "The closure is the limit" in known


def noisy_study(order, names):
    points = [{"speed": x, "drag": y} for x in (1.0, 1.6, 2.2) for y in (0.05, 0.3)]
    return [
        dv.Snapshots(
            with_noise(swing(**points[k]), 0.03, k),
            TIMES,
            parameters={x: points[k][x] for x in names},
        )
        for k in order
    ]


@pytest.fixture(scope="module")
def in_order():
    return dv.fit(noisy_study(range(6), ["speed", "drag"]), r=2)


@settings(max_examples=4)
@given(st.permutations(range(6)), st.permutations(["drag", "speed"]))
@pytest.mark.sweep
def test_the_order_of_runs_and_of_names_changes_nothing(in_order, order, names):
    rom, start, query = (
        dv.fit(noisy_study(order, names), r=2),
        swing(1)[0],
        {"drag": 0.2, "speed": 2},
    )
    found, expected = (x.predict(start, TIMES, parameters=query) for x in (rom, in_order))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert rom.headline() == in_order.headline()


def test_a_jax_key_seeds_an_ensemble():
    rom, ahead = dv.fit(dv.Snapshots(with_noise(swing(2), 0.05), TIMES), r=2), 5 + TIMES[:5]
    keys = jax.random.key(3), jax.random.PRNGKey(3), jax.random.key(4)
    first, same, other = (rom.sample(ahead, 2, key) for key in keys)
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)
    with pytest.raises(dv.InputError, match="one JAX key"):
        rom.sample(ahead, 2, jax.random.split(keys[0]))


def test_two_values_of_a_parameter_vouch_for_no_third():
    times, x = 0.15 * np.arange(70), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    runs = [dv.Snapshots(np.cos(x - p * p * times[:, None]), times, parameters=p) for p in (1, 1.5)]
    trust = dv.fit(runs, r=2).trust
    assert trust.verdict == "doubtful"
    assert "Add a run between them" in trust.advice


def test_many_runs_are_left_out_in_shares():
    times, x = 0.15 * np.arange(20), np.linspace(0, 2 * np.pi, 8, endpoint=False)
    runs = [dv.Snapshots((1 + k) * np.cos(x - times[:, None]), times) for k in range(15)]
    groups = [fold.without for fold in left_out(dv.reduce(runs, None, dv.pod(runs, 2)))]
    assert len({run for group in groups for run in group}) == 9
    assert all(np.ptp(group) == 10 for group in groups)
