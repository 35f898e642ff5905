"""Growth that the data shows goes on, growth that levels off stays bounded, and claims are true."""

import numpy as np
import pytest
from helpers import relative, slow, solved, with_noise
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.search.growth import find_growth, find_instabilities

X, TIMES = np.linspace(0, 2 * np.pi, 40, endpoint=False), 0.25 * np.arange(300)
SEEN, AHEAD, END = slice(200), slice(200, None), TIMES[199]


def wave(number, frequency, size=1.0):
    return np.reshape(size, (-1, 1)) * np.cos(number * X - frequency * TIMES[:, None])


def growing(rate, size):
    """With that size where the data ends."""
    return size * np.exp(rate * (TIMES - END))


def landau(rate, share):
    """It has reached that share of its final size, 1, where the data ends."""
    early = growing(rate, share / np.sqrt(1 - share**2))
    return early / np.sqrt(1 + early**2)


def fitted(truth, noise=0.01, **options):
    return dv.fit(dv.Snapshots(with_noise(truth[SEEN], noise), TIMES[SEEN]), **options)


def reduced(states, r, times=TIMES[SEEN]):
    snapshots = dv.Snapshots(states, times)
    return dv.reduce(snapshots, None, dv.pod(snapshots, r))


def error_and_claim(rom, truth):
    claim = np.sqrt(np.mean(rom.trust.error(TIMES[AHEAD]) ** 2))
    return relative(rom.forecast(TIMES[AHEAD]), truth[AHEAD]), claim


@given(st.floats(0.04, 0.15), st.floats(0.08, 0.5), st.floats(2.5, 5), st.integers(0, 99))
def test_a_weak_instability_is_found_with_its_rate_and_size(rate, size, frequency, seed):
    states = wave(1, 1.7) + wave(2, frequency, growing(rate, size))
    problem = reduced(with_noise(states[SEEN], 0.01, seed), 4)
    (growth,) = find_instabilities(problem, 0)
    assert growth.curve.rate == pytest.approx(rate + 1j * frequency, abs=0.1 * rate)
    found = abs(growth.curve.amplitude) * np.linalg.norm(growth.shape)
    assert found == pytest.approx(size * np.sqrt(len(X) / 2), rel=0.1)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
def test_where_growth_levels_off_is_known_to_a_factor_of_two(share):
    (growth,) = find_growth(reduced(wave(1, 2, landau(0.12, share))[SEEN], 2), 0)
    assert 1 / share < growth.ceiling < 2 / share


@given(st.floats(0.2, 1.5), st.floats(0.003, 0.03), st.floats(2, 20), st.sampled_from([3, 6, 10]))
def test_a_passing_pulse_is_no_instability(speed, diffusivity, sharpness, r):
    times, numbers = np.linspace(0, 2, 41), np.arange(21)
    factors = np.exp(-(1j * speed * numbers + diffusivity * numbers**2) * times[:, None])
    states = np.fft.irfft(np.fft.rfft(np.exp(sharpness * (np.cos(X) - 1))) * factors)
    rank = dv.pod(dv.Snapshots(states, times), energy=1 - 1e-12).r
    assert not find_instabilities(reduced(states, min(r, rank), times), 0)


def test_an_unstable_mode_that_leans_on_the_others_is_found():
    matrix = np.array([[0.08, -2, 1.5, 0], [2, 0.08, 0, 1.5], [0, 0, 0, -3.1], [0, 0, 3.1, 0]])
    states = solved(lambda a: matrix @ a, [0.72, 0, 0, 0.53], TIMES[SEEN])
    (growth,) = find_instabilities(reduced(with_noise(states, 0.003), 4), 0)
    assert growth.rate == pytest.approx(0.08, rel=0.05)


@pytest.mark.parametrize("noise", [0.01, *slow(0.0, 0.05)])
def test_an_instability_that_has_begun_goes_on(noise):
    truth = wave(1, 1.7) + wave(2, 3.9, growing(0.11, 0.1))
    rom = fitted(truth, noise, r=4)
    error, claim = error_and_claim(rom, truth)
    assert error < 0.01 + 3 * noise
    assert error < max(3 * claim, 1e-6)
    assert rom.linearise().eigenvalues[0] == pytest.approx(0.11 + 3.9j, abs=0.01)
    assert "The data grows at the rate 0.11" in str(rom)


@pytest.mark.sweep
def test_one_sensor_shows_an_instability_too():
    truth = wave(0, 2.3, growing(0.06, 1.0))[:, :1]
    assert error_and_claim(fitted(truth), truth)[0] < 0.02


def test_quick_growth_is_not_taken_for_divergence():
    truth = wave(1, 2, growing(0.45, 1.0))
    assert truth.max() > 5e4
    assert error_and_claim(fitted(truth, 1e-6, r=2), truth)[0] < 0.01


def test_an_instability_outside_the_modes_enters_the_claim():
    truth = wave(1, 1.7) + wave(2, 3.9, growing(0.11, 0.1))
    rom = fitted(truth, r=2)
    error, claim = error_and_claim(rom, truth)
    assert error / 1.5 < claim < 1.5 * error
    assert rom.trust.verdict == "doubtful"
    assert "grows at the rate 0.11" in rom.trust.advice


@pytest.mark.parametrize("model", ["quadratic", *slow("auto")])
def test_growth_that_levels_off_stays_bounded(model):
    truth = wave(1, 2, landau(0.12, 0.3))
    rom = fitted(truth, 0.003, r=2, model=model)
    assert np.abs(rom.forecast(END + TIMES[1:200])).max() < 2
    error, claim = error_and_claim(rom, truth)
    assert error < (0.15 if model == "auto" else 2 * claim)


def test_a_far_better_model_that_blows_up_enters_the_claim():
    truth = np.sin(X) / (80 - TIMES[:, None])
    rom = fitted(truth, 0, r=1)
    error, claim = error_and_claim(rom, truth)
    assert np.isfinite(rom.forecast(END + TIMES[1:200])).all()
    assert 0.1 < error < 2 * claim
    assert "bounded=False" in rom.trust.advice


@pytest.mark.parametrize("noise", [0.01, 0.03])
def test_growth_whose_end_noise_may_hide_is_claimed_honestly(noise):
    truth = wave(1, 1.7) + wave(2, 3.9, landau(0.12, 0.3))
    rom = fitted(truth, noise, r=4)
    error, claim = error_and_claim(rom, truth)
    assert error < 3 * claim


def test_a_long_record_does_not_hide_an_instability():
    times = 0.25 * np.arange(3000)[:, None]
    late = 0.1 * np.exp(0.1 * (times - times[-1])) * np.cos(2 * X - 3.9 * times)
    states = with_noise(np.cos(X - 1.7 * times) + late, 0.005)
    (growth,) = find_instabilities(reduced(states, 4, times[:, 0]), 0)
    assert growth.rate == pytest.approx(0.1, rel=0.1)


def test_an_instability_counts_whichever_run_shows_it():
    truths = [wave(1, 1.7) + wave(2, 3.9, growing(0.11, size)) for size in (0, 0.2, 0)]
    ends = (200, 190, 180)
    runs = [
        dv.Snapshots(with_noise(x[:n], 0.01), TIMES[:n]) for x, n in zip(truths, ends, strict=True)
    ]
    assert "grows at the rate 0.11" in dv.fit(runs, r=2).trust.advice


def test_a_ceiling_is_seen_through_noise_that_hides_the_miss():
    states = wave(1, 1.7) + wave(2, 3.9, landau(0.15, 0.3))
    (growth,) = find_growth(reduced(with_noise(states[SEEN], 0.01), 4), 0)
    assert growth.ceiling == pytest.approx(1 / 0.3, rel=0.5)
