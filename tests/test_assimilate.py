"""The filter, the smoother and the placement of sensors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ddvms, linear_fit, relative, wave, with_equation
from models import rung, swung
from scipy.linalg import block_diag, expm

import ddvms_jax as dv
from ddvms_jax.analysis import kalman, track

RANDOM = np.random.default_rng(0)
TIMES = np.cumsum(RANDOM.uniform(0.02, 0.15, 300))
TRUTH = swung(TIMES, lambda t: np.sin(1.4 * t))
NOISE = 0.03
READINGS = TRUTH.states[:, [3]] + NOISE * RANDOM.standard_normal((300, 1))
READINGS[RANDOM.random(300) < 0.2] = np.nan
OPTIONS = {"sensors": [3], "noise": NOISE}


def test_filter_and_smoother_are_the_gaussian_posterior_of_a_linear_model(monkeypatch):
    """With one amount of noise, and no fresh starts."""
    times, doubt = 0.1 * np.arange(80), 0.05
    rom = linear_fit(dv.Snapshots(wave(times) * np.exp(-0.05 * times)[:, None], times))
    rom = replace(with_equation(rom, max_step=0.01), range=replace(rom.range, unresolved=0.0))
    monkeypatch.setattr(kalman, "DOUBTS", np.full(len(kalman.DOUBTS), doubt))
    monkeypatch.setattr(kalman, "_FRESH", -1)
    times, sensors = times[:40], [2, 9, 15]
    readings = wave(times)[:, sensors] + 0.3 * RANDOM.standard_normal((40, 3))
    readings[5:9], readings[20, 1] = np.nan, np.nan

    operators, moments = rom.model.operators(), rom.range.moments
    rest = -np.linalg.solve(operators.linear, operators.constant)
    powers = [expm(0.1 * k * np.asarray(operators.linear)) for k in range(43)]
    causes = np.block([[powers[i - j] * (i >= j) for j in range(43)] for i in range(3, 43)])
    kicks = [np.diag((doubt * rom.perturbations.scale) ** 2)] * 42
    prior = causes @ block_diag(moments.covariance, *kicks) @ causes.T
    mean = np.tile(rest, 40) + causes[:, :2] @ (moments.mean - rest)

    def posterior(count):
        known = np.flatnonzero(~np.isnan(readings[:count]))
        seen = np.kron(np.eye(40), rom.basis.modes[sensors])[known]
        gain = np.linalg.solve(seen @ prior @ seen.T + 0.09 * np.eye(len(known)), seen @ prior).T
        misses = (readings - rom.basis.mean[sensors]).ravel()[known] - seen @ mean
        return (mean + gain @ misses).reshape(40, 2), np.diag(prior - gain @ seen @ prior).reshape(
            40, 2
        )

    for smooth, count, rows in ((False, 25, 24), (True, 40, slice(None))):
        found = rom.assimilate(readings, times, sensors=sensors, noise=0.3, smooth=smooth)
        a, variances = posterior(count)
        np.testing.assert_allclose(found.coefficients[rows], a[rows], atol=1e-6)
        np.testing.assert_allclose(
            np.einsum("tii->ti", found.covariance)[rows], variances[rows], 1e-5
        )


def test_one_noisy_sensor_at_uneven_times_gives_the_field_with_an_honest_spread(oscillator):
    errors = []
    for smooth in (False, True):
        found = oscillator.assimilate(
            READINGS, TIMES, inputs=TRUTH.inputs, smooth=smooth, **OPTIONS
        )
        misses = (found.states - TRUTH.states)[:]
        assert 0.5 < np.linalg.norm(found.spread) / np.linalg.norm(misses) < 2
        errors.append(relative(found.states, TRUTH.states[:]))
    assert errors[1] < 0.5 * errors[0] < 0.06
    assert relative(found.outputs["drag"], TRUTH.outputs["drag"][:]) < 0.05


def test_an_estimate_goes_on_as_if_in_one_piece_and_keeps_little_of_its_past(oscillator):
    times = 0.05 * np.arange(300)
    run = swung(times)
    readings, v = run.states[:, [3]], run.inputs
    whole = oscillator.assimilate(readings, times, inputs=v, **OPTIONS)
    latest = oscillator.assimilate(readings[:100], times[:100], inputs=v[:100], **OPTIONS)
    for row in range(100, 300):
        latest = oscillator.assimilate(readings[row], times[row], inputs=v[row], after=latest)
    np.testing.assert_allclose(latest.states[0], whole.states[-1], atol=1e-10)
    assert sum(len(x.parents) for x in latest.position(oscillator).recent) <= 2 * track.STRETCH


def test_a_named_output_is_a_sensor_and_columns_are_matched_by_name(oscillator):
    table = pd.DataFrame({"push": TRUTH.inputs[:, 0], "drag": TRUTH.outputs["drag"][:]}, TIMES)
    found = oscillator.assimilate(table, inputs=table, noise=0.01)
    assert relative(found.states[100:], TRUTH.states[100:]) < 0.02


@pytest.mark.sweep
def test_a_model_with_memory_is_filtered_and_forecasts_from_its_estimate(resonator):
    run = rung(260, 1)
    truth, times, v = run.states[:], run.times, run.inputs
    readings = truth[:240] + 0.3 * RANDOM.standard_normal((240, 1))
    readings[1::2] = np.nan
    found = resonator.assimilate(readings, times[:240], noise=0.3, inputs=v[:240])
    assert relative(found.states[100:], truth[100:240]) < 0.03
    ahead = {"after": found, "inputs": v[240:]}
    blind = resonator.assimilate(np.full(20, np.nan), times[240:], **ahead)
    assert relative(resonator.forecast(times[240:], **ahead), blind.states) < 1e-3
    low, high = resonator.band(times[240:], **ahead)
    assert np.mean((low <= truth[240:]) & (truth[240:] <= high)) > 0.7


def test_a_model_that_is_wild_off_its_data_is_started_from_a_landmark():
    """The second harmonic is tied to the first, and the model blows up where it is not."""
    times = 0.1 * np.arange(200)
    truth = wave(times, 2)
    rom = linear_fit(dv.Snapshots(truth, times), 4)
    size = np.sum(rom.project(truth)[:, 2:] ** 2, axis=1).mean()
    off = np.zeros((4, 4, 4))
    off[:2, [2, 3], [2, 3]] = 30
    closure = rom.model.closure + replace(
        rom.model.galerkin, quadratic=off, constant=-30 * size * np.array([1, 1, 0, 0])
    )
    wild = with_equation(rom, model=rom.model.with_closure(closure))
    readings = truth[:, [0, 7]] + 0.1 * RANDOM.standard_normal((200, 2))
    found = wild.assimilate(readings, times, sensors=[0, 7], noise=0.1)
    assert relative(found.states, truth) < 0.15  # with no fresh starts it is 0.25


@pytest.mark.sweep
def test_a_complex_field_is_estimated_from_complex_readings():
    times = 0.1 * np.arange(60)
    field = np.exp(1j * (np.linspace(0, 5, 12) - 2 * times[:, None]))
    rom = linear_fit(dv.Snapshots(field, times))
    where = rom.place_sensors(1)
    found = rom.assimilate(field[:, where], times, sensors=where, noise=1e-3)
    assert relative(found.states, field) < 1e-3


def test_sensors_go_where_the_dynamics_make_up_for_what_is_not_read():
    """The first two unknowns swing far, but either one, in time, gives the other."""
    times = 0.1 * np.arange(200)
    slow, fast = np.exp(1j * times), np.exp(2.7j * times)
    states = np.c_[3 * slow.real, 3 * slow.imag, fast.real, fast.imag, 0 * times]
    rom = linear_fit(dv.Snapshots(states, times), 4, trust=True)
    assert (rom.place_sensors(2) // 2).tolist() == [0, 1]
    assert rom.place_sensors(1, among=[4, 3]).tolist() == [3]
    assert rom.place_sensors(1, among=np.arange(5) > 3).tolist() == [4]
    with pytest.raises(dv.InputError, match="2 place"):
        rom.place_sensors(3, among=[1, 2, 1])


def test_bad_readings_are_refused_with_the_cause(oscillator):
    options = OPTIONS | {"inputs": TRUTH.inputs}
    earlier = oscillator.assimilate(READINGS, TIMES, **options)
    for changes, message in (
        ({"sensors": [3, 4]}, "1 column"),
        ({"sensors": [99]}, "no unknown 99"),
        ({"sensors": [0.5]}, "index of an unknown"),
        ({"sensors": ["lift"]}, "'lift'"),
        ({"noise": -1}, "standard deviation"),
        ({"inputs": None}, "has inputs"),
        ({"after": earlier}, "only later ones"),
        ({"after": earlier, "sensors": [4]}, "same sensors"),
    ):
        with pytest.raises(dv.InputError, match=message):
            oscillator.assimilate(READINGS, TIMES, **options | changes)
    with pytest.raises(dv.InputError, match="long pauses"):
        oscillator.assimilate([[0], [0]], [0, 1e15], **options | {"inputs": [0, 0]})


@pytest.mark.sweep
def test_the_command_line_writes_states_and_spread(oscillator, tmp_path):
    oscillator.save(tmp_path / "rom.h5")
    table = pd.DataFrame({"t": TIMES, "probe": READINGS[:, 0], "push": TRUTH.inputs[:, 0]})
    table.to_csv(tmp_path / "log.csv", index=False)
    arguments = ("rom.h5", "log.csv", "--sensor", 3, "--noise", NOISE, "-o", "field.npy")
    done = ddvms("assimilate", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = oscillator.assimilate(READINGS, TIMES, inputs=TRUTH, **OPTIONS)
    np.testing.assert_allclose(np.load(tmp_path / "field.npy"), expected.states, atol=1e-8)
    np.testing.assert_allclose(np.load(tmp_path / "field_spread.npy"), expected.spread, atol=1e-8)


@pytest.mark.sweep
def test_the_command_line_takes_the_readings_from_among_other_arrays(oscillator, tmp_path):
    oscillator.save(tmp_path / "rom.h5")
    np.savez(tmp_path / "log.npz", t=TIMES, probe=READINGS.T, other=np.ones((len(TIMES), 9)))
    pd.DataFrame({"t": TIMES, "push": TRUTH.inputs[:, 0]}).to_csv(tmp_path / "in.csv", index=False)
    reading = ("log.npz", "--states", "probe", "--time-axis", 1, "--inputs", "in.csv")
    options = ("--sensor", 3, "--noise", NOISE, "-o", "field.npy")
    done = ddvms("assimilate", "rom.h5", *reading, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = oscillator.assimilate(READINGS, TIMES, inputs=TRUTH, **OPTIONS)
    np.testing.assert_allclose(np.load(tmp_path / "field.npy"), expected.states, atol=1e-8)
