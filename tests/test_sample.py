"""Ensembles, as a user meets them."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ddvms, lifted, lorenz96, relative, solved, wave, with_equation, with_noise
from scipy.signal import lfilter

import ddvms_jax as dv
from ddvms_jax.recipes.memory import menu
from ddvms_jax.reduction.reduce import observed_problem
from ddvms_jax.trust.revised import with_revised_trust

FORMATS = Path(__file__).parent / "formats"
TIMES = 0.05 * np.arange(3000)
SEEN, LATER = slice(2000), slice(2000, None)


def covered(band, truth):
    return np.mean((band[0] <= truth) & (truth <= band[1]))


@pytest.fixture(scope="module", autouse=True)
def first_round_only():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
        yield


@pytest.fixture(scope="module")
def flow():
    """Three of six chaotic variables. SciPy's steps use BLAS, so each CPU would get other data."""
    states, dt = [8 + np.sin(np.arange(6.0)).round(2)], TIMES[1] / 2
    while len(states) < 2 * len(TIMES) + 800:
        u, rates = states[-1], [0.0]
        for share in (0, 0.5, 0.5, 1):
            rates.append(lorenz96(u + share * dt * rates[-1]))
        states.append(u + dt / 6 * (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4]))
    return dv.Snapshots(np.array(states)[800::2, :3], TIMES)


@pytest.fixture(scope="module")
def chaos(flow, first_round_only):
    return dv.fit(flow.between(stop=99.99), r=3, model="auto", closure="2s")


@pytest.fixture(scope="module")
def cycle():
    times = 0.1 * np.arange(300)
    return dv.fit(dv.Snapshots(with_noise(wave(times), 0.2), times), r=2, closure="2s")


def test_long_runs_have_the_datas_climate_and_stay_bounded(chaos, flow):
    runs, data = chaos.sample(100 + 0.05 * np.arange(20_000), members=4), flow.states
    assert runs.shape == (4, 20_000, 3)
    assert np.abs(runs).max() < 2.5 * np.abs(data).max()
    np.testing.assert_allclose(runs.mean(axis=(0, 1)), data.mean(axis=0), atol=0.15 * data.std())
    np.testing.assert_allclose(runs.std(axis=(0, 1)), data.std(axis=0), rtol=0.15)
    assert np.linalg.eigvalsh(chaos.noise).min() > 0
    assert "The path is good for a time of about" in chaos.trust.reason
    assert "the statistics hold" in chaos.trust.reason
    assert "a random kick" in str(chaos)


def test_long_runs_have_the_variance_that_is_claimed_even_if_the_modes_miss_some(flow):
    data = flow.between(stop=99.99)
    rom = dv.fit(data, r=2, closure="2s", center=True, families=dv.Linear(constant=True))
    members = rom.sample(100 + TIMES[1] * np.arange(3000), 8, seed=5)[:, 500:]
    found = members.reshape(-1, 3).var(axis=0).sum() / data.states[:].var(axis=0).sum()
    assert found < 0.9
    assert rom.trust.long_run.variance == pytest.approx(found, rel=0.05)
    assert "within the modes" in repr(rom)


@pytest.mark.sweep
def test_the_claimed_variance_survives_a_change_to_a_model_with_a_decoder():
    """A change sees only the coefficients, and the decoder adds modes to those."""

    def convect(u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    times = 0.05 * np.arange(1500)
    u = (solved(convect, [-6, -7, 22], times) - [0, 0, 24]) / 8
    data = dv.Snapshots(np.c_[u, 0.1 * u**2], times)
    rom = dv.fit(data, r=3, model="auto", center=True, recipes=dv.default_recipes()[:1])
    assert rom.coordinates.readout is not None
    again = with_revised_trust(rom, observed_problem(data, rom), 1.0)
    assert again.trust.long_run.variance == pytest.approx(rom.trust.long_run.variance, rel=0.05)


def test_the_forecast_is_the_mean_and_beats_any_member(chaos, flow):
    later, truth = TIMES[LATER], flow.states[LATER]
    forecast, members = chaos.forecast(later), chaos.sample(later, members=256)
    assert relative(forecast, members.mean(axis=0)) < 0.25
    assert relative(forecast, truth) < 0.85 * min(relative(x, truth) for x in members[:8])
    np.testing.assert_allclose(chaos.reconstruct(chaos.forecast_coefficients(later)), forecast)


def test_the_band_holds_its_level_near_and_far(chaos, flow):
    starts, held = range(2000, 2900, 15), {0.5: [], 0.9: []}
    for start in starts:
        past, future = flow.between(TIMES[start - 70], TIMES[start]), slice(start + 1, start + 81)
        for level, hits in held.items():
            low, high = chaos.band(TIMES[future], level, after=past)
            hits.append((low <= flow.states[future]) & (flow.states[future] <= high))
    for level, hits in held.items():
        for leads in (slice(10), slice(40, None)):
            assert np.mean(np.array(hits)[:, leads]) == pytest.approx(level, abs=0.1)


def test_a_seed_repeats_its_members_however_far_they_go(chaos):
    first, longer, other = (
        chaos.sample(TIMES[2000:stop], 4, seed) for stop, seed in ((2100, 0), (2400, 0), (2100, 1))
    )
    np.testing.assert_allclose(first, longer[:, :100], atol=1e-9)
    assert relative(other, first) > 0.1


def test_the_noise_of_measurement_does_not_drive_a_cycle(cycle):
    later = 30 + 0.1 * np.arange(120)
    members, error = cycle.sample(later, 64), relative(cycle.forecast(later), wave(later))
    assert not cycle.noise.any()
    assert "random kick" not in str(cycle)
    # They doubt the start and the weights, by about as much as those are wrong.
    assert error / 4 < members.std(axis=0).mean() / wave(later).std() < 2 * error
    assert np.abs(np.diff(members, 4, axis=1)).max() < 0.005


def test_clean_data_gives_members_that_agree():
    times = 0.05 * np.arange(200)
    rom = dv.fit(dv.Snapshots(wave(times), times), r=2, closure="2s")
    assert not rom.noise.any()
    assert np.abs(rom.sample(10 + times, 4) - wave(10 + times)).max() < 1e-3


def test_misses_that_grow_smooth_are_not_taken_for_noise():
    times = 0.2 * np.arange(500)

    def is_scored(force):
        states = lfilter([0, 0.2], [1, -0.9], force + 3 * np.sin(0.1 * times))[:, None]
        data = dv.Snapshots(lifted(states), times, inputs=np.sin(0.1 * times))
        return dv.fit(data, r=1, closure="2s", families=dv.Linear()).perturbations.scored

    assert not is_scored(np.sin(60 * np.log(1 + times / 12)))
    assert is_scored(np.random.default_rng(0).standard_normal(500))


def test_ensembles_are_scored_only_if_the_sensors_noise_could_not_hide_the_misses():
    random, times = np.random.default_rng(0), 0.1 * np.arange(1500)
    v = np.sin(0.7 * times) + np.sin(1.9 * times)
    states = lfilter([0, 0.2], [1, -0.95], v + 0.3 * random.standard_normal(1500))[:, None]

    def is_scored(noise):
        data = dv.Snapshots(states + noise * random.standard_normal(states.shape), times, inputs=v)
        return dv.fit(data, r=1, closure="2s", families=dv.Linear()).perturbations.scored

    # The unseen force moves the state by 0.19.
    assert is_scored(0.1)
    assert not is_scored(0.3)


def test_one_noisy_sample_gives_a_wider_band_than_many(cycle):
    past, later = 40 + 0.1 * np.arange(200), 60 + 0.1 * np.arange(30)
    recent = dv.Snapshots(with_noise(wave(past), 0.2, seed=3), past)
    many, one = (cycle.band(later, after=x) for x in (recent, recent.between(past[-1])))
    added = np.mean((one[1] - one[0]) ** 2 - (many[1] - many[0]) ** 2) / (2 * 1.645) ** 2
    # Two modes take in 2 of 24 unknowns' worth of noise.
    assert added == pytest.approx(0.2**2 * wave(past).var() * 2 / 24, rel=0.4)


def test_noise_is_found_beside_inputs_and_members_follow_stronger_ones():
    random, times = np.random.default_rng(0), 0.1 * np.arange(1500)
    v = np.sin(0.7 * times) + np.sin(1.9 * times)

    def response(force):
        return lfilter([0, 0.2], [1, -0.8], force)[:, None]

    states = response(v + 0.5 * random.standard_normal(1500))
    rom = dv.fit(
        dv.Snapshots(lifted(states), times, inputs=v), r=1, closure="2s", families=dv.Linear()
    )
    with pytest.warns(dv.ExtrapolationWarning, match="input"):
        members = rom.project(rom.sample(150 + times[:300], 64, inputs=4 * v[:300]))
    assert members[:, 30:].std(axis=0).mean() == pytest.approx(0.1 / np.sqrt(1 - 0.8**2), rel=0.3)
    assert members.mean(axis=0).std() == pytest.approx(response(4 * v[:300]).std(), rel=0.1)


def test_a_lost_member_is_never_silent(chaos):
    wild = replace(
        chaos, perturbations=replace(chaos.perturbations, size=30.0), range=replace(chaos.range)
    )
    with pytest.warns(dv.ExtrapolationWarning, match="of 4 members"):
        assert np.isfinite(wild.sample(TIMES[LATER], 4)).all()


def test_members_stay_bounded_where_the_models_own_path_does_not(cycle):
    closure = replace(cycle.model.closure, linear=cycle.model.closure.linear + np.eye(2))
    wild = replace(
        with_equation(cycle, cycle.model.with_closure(closure)), range=replace(cycle.range)
    )
    later = 30 + np.arange(100.0)
    with pytest.raises(dv.DivergenceError):
        wild.forecast(later)
    with pytest.warns(dv.ExtrapolationWarning, match="2 of 2 members"):
        assert np.abs(wild.sample(later, 2)).max() < 3


def test_bad_requests_name_their_cause(chaos, monkeypatch):
    for options, cause in (
        ({"members": 0}, "members"),
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
    ):
        with pytest.raises(dv.InputError, match=cause):
            chaos.sample(TIMES[LATER], **options)
    with pytest.raises(dv.InputError, match="older release"):
        dv.load(FORMATS / "rom-v2.h5").sample([1e3, 1e3 + 1])
    with pytest.raises(dv.InputError, match="--members"):
        chaos.sample(TIMES[LATER], members=10**9)


def test_a_model_from_an_older_file_still_has_a_band():
    rom = dv.load(FORMATS / "rom-v2.h5")
    low, high = rom.band(times := rom.trust.span())
    widths = np.nansum((high - low) ** 2) / np.nansum((high + low) ** 2)
    assert 1 < np.sqrt(widths) / rom.trust.error(times).mean() < 10
    np.testing.assert_allclose(low + high, 2 * rom.forecast(times), atol=1e-12)


def test_it_is_saved_whole_and_drawn(chaos, cycle, flow, tmp_path):
    chaos.save(tmp_path / "rom.h5")
    loaded, later = dv.load(tmp_path / "rom.h5"), TIMES[2000:2100]
    assert str(loaded) == str(chaos)
    np.testing.assert_array_equal(loaded.sample(later, 4), members := chaos.sample(later, 4))
    lines = dv.plot.fan(loaded, later, 1, flow, members=4).lines
    np.testing.assert_allclose([x.get_ydata() for x in lines[:4]], members[..., 1])
    data, model = (x.get_data() for x in dv.plot.distribution(loaded).patches)
    assert np.sum(np.abs(data.values - model.values) * np.diff(data.edges)) < 0.3
    frequencies, power = dv.plot.power(loaded).lines[0].get_data()
    assert np.trapezoid(power, frequencies) == pytest.approx(flow.states.var(axis=0).max(), rel=0.3)
    plt.close("all")
    loaded.report(tmp_path / "fit.html")
    assert "spectrum of long runs" in (tmp_path / "fit.html").read_text()
    with pytest.raises(dv.InputError, match="statistics of its own"):
        dv.plot.power(cycle)


@pytest.mark.sweep
def test_the_command_line_streams_members(chaos, tmp_path):
    chaos.save(tmp_path / "rom.h5")
    expected = chaos.sample(99.95 + 0.05 * np.arange(21), 3, 7)
    asked = ("predict", "rom.h5", "--until", "100.95", "--members", 3, "--seed", 7)
    done = ddvms(*asked, "-o", "out.h5", cwd=tmp_path)
    assert "3 members of 21 states" in done.stdout
    np.testing.assert_allclose(dv.load_snapshots(tmp_path / "out.h5", run=2).states, expected[2])
    refused = ddvms(*asked, "-o", "out.h5", "--band", 0.9, cwd=tmp_path)
    assert refused.returncode
    assert "Traceback" not in refused.stderr


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".mat"])
def test_members_are_written_in_each_format(chaos, tmp_path, suffix):
    from ddvms_jax.rom.streaming import write_members

    path, later = tmp_path / f"out{suffix}", TIMES[2000:2010]
    write_members(chaos, path, later, None, 2, 0, parameters=None, inputs=None)
    read = {
        ".npy": lambda: np.load(path)[1],
        ".csv": lambda: np.loadtxt(path, delimiter=",", skiprows=1)[10:, 2:],
        ".mat": lambda: dv.load_snapshots(tmp_path / "out_1.mat").states,
    }
    np.testing.assert_allclose(read[suffix](), chaos.sample(later, 2)[1])
