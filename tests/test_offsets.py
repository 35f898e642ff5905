"""An offset changes neither what a model can forecast, nor what it may claim."""

import numpy as np
import pytest
from helpers import predator_prey, relative, slow, solved, wave, with_noise

import ddvms_jax as dv
from ddvms_jax.reduction.fold import Fold

TIMES = 0.2 * np.arange(150)
SEEN, AHEAD = slice(110), slice(110, None)


def error_about(offset, truth, noise=0.01, **options):
    rom = dv.fit(dv.Snapshots(with_noise(truth[SEEN], noise) + offset, TIMES[SEEN]), **options)
    return rom, relative(rom.forecast(TIMES[AHEAD]) - offset, truth[AHEAD])


@pytest.mark.parametrize("offset", [0.6, 4.0, 1e5, *slow(40.0, 1e9)])
def test_two_modes_hold_a_wave_on_any_offset(offset):
    rom, error = error_about(offset, wave(TIMES), r=2)
    assert error < 0.01
    assert rom.trust.verdict == "good"


def test_a_given_r_may_still_count_the_mean():
    for offset in (2.0, 1e3):
        rom, error = error_about(offset, wave(TIMES), 0, r=3, closure="2s")
        assert error < 1e-4
        assert not rom.basis.mean.any()


def test_the_callers_choice_of_centring_stands():
    with pytest.warns(dv.FitWarning):
        rom, error = error_about(4.0, wave(TIMES), r=2, center=False, closure="2s")
    assert error > 0.5
    assert not rom.basis.mean.any()


@pytest.mark.parametrize("options", [{"r": 2}, *slow({})])
def test_an_offset_does_not_swamp_a_nonlinear_motion(options):
    truth = solved(predator_prey, [2.5, 1.0], TIMES)
    plain, raised = (error_about(x, truth, 0.1, trust=False, **options)[1] for x in (0, 3000))
    assert raised < 1.5 * plain


def test_a_mean_alone_is_no_small_error():
    states = 1e5 + np.random.default_rng(0).standard_normal((150, 6)).cumsum(axis=0) / 3
    rom = dv.fit(dv.Snapshots(states[SEEN], TIMES[SEEN]), r=2, closure="2s")
    missed = np.sqrt(np.mean((rom.forecast(TIMES[AHEAD]) - states[AHEAD]) ** 2))
    error = missed / np.sqrt(states[SEEN].var(axis=0).mean())
    assert error > 0.5
    assert error / 3 < np.sqrt(np.mean(rom.trust.error(TIMES[AHEAD]) ** 2)) < 3 * error
    assert "of the variation" in rom.headline()


def test_a_fold_sees_no_shape_of_its_future_in_the_mean():
    x = np.linspace(0, 1, 60)
    states = np.exp(-200 * (x - 0.2 - 0.02 * TIMES[:, None]) ** 2)
    snapshots, fold = dv.Snapshots(states, TIMES), Fold(0.7, new_basis=True)
    problem = dv.reduce(snapshots, None, dv.pod(snapshots, 8, center=True))
    later = fold.view(problem).wide_runs[0].tail(0.7).coefficients
    honest = dv.pod(snapshots.between(stop=TIMES[-len(later)]), 8, center=True)
    truth = states[-len(later) :]
    missed = np.linalg.norm(honest.reconstruct(honest.project(truth)) - truth)
    assert np.linalg.norm(later[:, 8:]) == pytest.approx(missed, rel=0.05)
    wide = problem.wide_runs[0].coefficients[-len(later) :]
    np.testing.assert_allclose(fold.from_view(problem, later), wide, atol=1e-12)


def test_the_naive_error_of_sensors_does_not_depend_on_how_near_zero_they_come():
    readings = with_noise(1 + wave(TIMES, points=4), 0.01)
    rom = dv.fit(dv.Snapshots(readings, TIMES, variables=dict.fromkeys("abcd", 1)), r=3)
    # The mean misses each by root 1/2, of a size of root 3/2.
    assert rom.trust.naive(TIMES[-1] + 8) == pytest.approx(3**-0.5, rel=0.2)
