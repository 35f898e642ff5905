"""Missing values, outliers, long pauses and large offsets."""

import numpy as np
import pytest
from helpers import lifted, linear_fit, put, relative, slow, solved, wave, with_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import ddvms_jax as dv
from ddvms_jax.formats import load
from ddvms_jax.reduction.gaps import fill
from ddvms_jax.reduction.gaps.record import FillMethod
from ddvms_jax.reduction.gaps.smoothing import Smoothing, _Filter
from ddvms_jax.reduction.runs import as_runs

TIMES, AHEAD = 0.1 * np.arange(120), 12 + 0.1 * np.arange(30)
U = wave(TIMES, 2)


def holed(values, share=0.1, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def lorenz(u):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


CLEAN = {
    "a field of white noise in time": lambda: lifted(
        np.random.default_rng(0).standard_normal((120, 3)), 60
    ),
    "one sensor": lambda: (np.sin(2 * TIMES) + np.sin(5.3 * TIMES))[:, None],
    "three sensors in chaos": lambda: (
        solved(lorenz, [1, 1, 20], 0.01 * np.arange(600)) * [1, 1e-6, 1e6]
    ),
}


@pytest.mark.parametrize("make", CLEAN.values(), ids=CLEAN)
def test_gaps_in_clean_data_are_filled_with_the_true_values(make):
    truth = make()
    (run,) = as_runs(dv.Snapshots(holed(truth), np.arange(len(truth))))
    assert len(run) > 0.97 * len(truth)
    assert np.abs((run.states - truth[run.times.astype(int)]) / truth.std(axis=0)).max() < 1e-3


@pytest.mark.parametrize(("gains", "chosen"), [([0.8, 1.2, 0.9, 1.1, 0.9], 0), ([0.9] * 5, 1)])
def test_a_richer_way_to_fill_must_lead_by_more_than_the_folds_differ(gains, chosen, monkeypatch):
    truth = wave(0.1 * np.arange(1000))

    class Biased(FillMethod):
        def __init__(self, name, biases):
            self.name, self.biases = name, 0.1 * np.array(biases)

        def learn(self, record):
            def fill_in(values):
                turns = np.cumsum(np.isnan(values)).reshape(values.shape) % 5
                return np.where(np.isnan(values), standard + self.biases[turns], values)

            return fill_in

        def __str__(self):
            return self.name

    gappy = truth.copy()
    gappy[0, 0] = np.nan
    standard = (truth - np.nanmean(gappy, axis=0)) / np.nanstd(gappy, axis=0)
    methods = [Biased("the simple way", [1.0] * 5), Biased("the rich way", gains)]
    monkeypatch.setattr(fill, "_families", lambda *_: [methods])
    (run,) = fill.without_gaps([dv.Snapshots(gappy, np.arange(1000.0))])
    assert f"filled by {methods[chosen]}" in run.notes[0]


@given(st.integers(0, 999), st.integers(1, 3))
def test_the_banded_equations_are_those_of_the_dense_least_squares_problem(seed, order):
    random = np.random.default_rng(seed)
    x, gaps = random.standard_normal((40, 2)), random.random((40, 2)) < 0.3
    ages = np.r_[:25, :15]
    left = np.r_[:15, :25][::-1]
    filters = _Filter.of(x, ages, order), _Filter.of(x[::-1], left[::-1], order)

    def gradient(filled):
        return (
            filters[0].gradient(filled, ages) + filters[1].gradient(filled[::-1], left[::-1])[::-1]
        )

    units = np.eye(80)[gaps.ravel()].reshape(-1, 40, 2)
    dense = np.array([(gradient(unit) - gradient(0 * unit))[gaps] for unit in units])
    rows, columns = np.nonzero(gaps)
    band = Smoothing(order, True)._band(*filters, rows, columns, ages[rows], left[rows])
    lower = sum(np.diag(diagonal[: len(rows) - k], -k) for k, diagonal in enumerate(band))
    np.testing.assert_allclose(lower, np.tril(dense), atol=1e-9)


@pytest.mark.parametrize("points", [4, *slow(60)])
def test_a_tenth_missing_costs_less_than_twice_the_error(points):
    errors = np.zeros(2)
    for seed in range(2):
        data = with_noise(wave(TIMES, points=points), 0.02, seed)
        for index, states in enumerate((data, holed(data, seed=seed))):
            errors[index] += relative(
                linear_fit(dv.Snapshots(states, TIMES)).forecast(AHEAD), wave(AHEAD, points=points)
            )
    assert errors[1] < 2 * errors[0] < 0.2


def test_masks_land_a_dead_sensor_and_lost_frames_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0)
    truth, land = wave(TIMES, points=48), np.arange(48) % 9 == 2
    states = np.where(land, np.nan, holed(truth))
    states[:60, 5] = states[[30, 31, 90]] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(states, nan=-999), -999)
    dv.Snapshots(masked, TIMES).save(tmp_path / "a.h5")
    snapshots = dv.load_snapshots(tmp_path / "a.h5")
    np.testing.assert_array_equal(snapshots.missing, land)
    rom = linear_fit([snapshots.between(stop=5.9), snapshots.between(6)], trust=True)
    assert "2 of 60 snapshots have no value" in str(rom)
    expected = np.where(land, np.nan, wave(AHEAD, points=48))
    for found in (rom.forecast(AHEAD), rom.forecast(AHEAD, after=snapshots), *rom.band(AHEAD)):
        np.testing.assert_allclose(found, expected, atol=2e-3)
    np.testing.assert_allclose(rom.project(states[:9]), rom.project(truth[:9]), atol=1e-9)


def test_gaps_in_inputs_and_outputs_are_filled_too():
    drive, drag = np.sin(1.3 * TIMES), np.cos(4 * TIMES)
    drive[[7, 50]] = drag[[9, 60]] = np.nan
    (run,) = as_runs(dv.Snapshots(U, TIMES, inputs={"valve": drive}, outputs={"drag": drag}))
    np.testing.assert_allclose(run.inputs[:, 0], np.sin(1.3 * TIMES), atol=1e-5)
    np.testing.assert_allclose(run.outputs["drag"], np.cos(4 * TIMES), atol=1e-5)


def test_a_history_that_shows_too_little_is_refused():
    rom, states = linear_fit(dv.Snapshots(U[:, :2], TIMES)), U[:, :2] * [1, np.nan]
    with pytest.raises(dv.InputError, match="cannot do without"):
        rom.forecast(AHEAD, after=dv.Snapshots(states, TIMES))


@pytest.mark.parametrize(
    ("heading", "marks"),
    [
        ("# x y u v flags mask", lambda bad: [bad, 0 * bad]),
        ("x y u v isValid", lambda bad: [1 - bad]),
        (
            'TITLE="b" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", ZONE I=4, J=3, F=POINT',
            lambda bad: [1 - 2 * bad],
        ),
    ],
)
def test_vectors_that_piv_flags_are_missing(tmp_path, heading, marks):
    bad = (np.random.default_rng(0).random((5, 12)) < 0.2).astype(int)
    vectors = U[:5].reshape(5, 12, 2)
    for k in range(5):
        table = np.column_stack([np.arange(12) % 4, np.arange(12) // 4, vectors[k], *marks(bad[k])])
        put(tmp_path / f"jet{k:03}.vec", heading, *table, gap=" ")
    with pytest.warns(dv.ReadWarning, match="flags"):
        snapshots = dv.load_snapshots(tmp_path, dt=1)
    np.testing.assert_array_equal(
        snapshots.states, np.where(bad[..., None], np.nan, vectors).reshape(5, 24)
    )
    assert list(snapshots.variables.vectors()) == ["velocity"]


def test_outliers_are_named_and_rough_data_has_none():
    states = with_noise(wave(TIMES), 0.01)
    states[37, 5], states[80, 11] = -999, 9
    with pytest.warns(dv.FitWarning):
        rom = linear_fit(dv.Snapshots(states, TIMES), trust=True)
    assert "2 snapshot(s) hold what look like outliers: t = 3.7 in unknown 5" in rom.trust.advice
    noise = np.random.default_rng(0).standard_normal((120, 6))
    for rough in (
        noise,
        noise.cumsum(axis=0),
        U * (TIMES[:, None] > 5),
        U * np.exp(-9 * TIMES)[:, None] + 1,
    ):
        data = dv.Snapshots(rough, TIMES)
        assert not dv.reduce(data, None, dv.pod(data, 2)).notes


def test_bursts_are_fitted_as_separate_runs_and_forecast_as_one():
    times = np.concatenate([500 * k + TIMES[:30] for k in range(3)])
    runs = [dv.Snapshots(wave(times), times), dv.Snapshots(wave(TIMES), TIMES)]
    assert list(map(len, dv.reduce(runs, None, dv.pod(runs, 2)).runs)) == [30, 30, 30, 120]
    rom = linear_fit(runs)
    for run, later in enumerate((times[-1] + TIMES[1:20], AHEAD)):
        assert relative(rom.forecast(later, run=run), wave(later)) < 1e-4
    spread_out = dv.Snapshots(U, np.geomspace(1e-9, 1e3, 120))
    assert len(dv.reduce(spread_out, None, dv.pod(spread_out, 2)).runs) == 1


@pytest.mark.sweep
def test_the_verdict_sees_a_bad_variable_behind_any_offset():
    noise = gaussian_filter1d(np.random.default_rng(0).standard_normal((120, 1)), 2, axis=0)
    found = []
    for scale, offset in ((1, 0), (1e-9, 0), (1e3, 1e8)):
        states = np.hstack([wave(TIMES), offset + scale * noise])
        trust = linear_fit(
            dv.Snapshots(states, TIMES, variables={"u": 24, "p": 1}), 3, trust=True, center=True
        ).trust
        found.append((trust.verdict, trust.advice, round(trust.naive(AHEAD, "u").mean(), 6)))
    assert found[0] == found[1] == found[2]
    assert found[0][0] != "good"


@pytest.mark.parametrize(("offset", "options"), [(1e5, {"r": None, "energy": 0.999}), (1e9, {})])
def test_a_mean_that_would_hide_the_motion_is_taken_out(offset, options):
    rom = linear_fit(dv.Snapshots(offset + wave(TIMES), TIMES), **options)
    assert relative(rom.forecast(AHEAD) - offset, wave(AHEAD)) < 1e-4


def two_waves(times):
    x = np.linspace(0, 2 * np.pi, 44, endpoint=False)
    return np.cos(x - 1.7 * times[:, None]) + 0.6 * np.cos(3 * x - 2.9 * times[:, None])


@pytest.mark.parametrize("known", [slice(3), slice(-4, None)])
def test_sensors_that_gave_few_readings_enter_the_claim_the_band_and_the_verdict(known, tmp_path):
    times = 0.3 * np.arange(220)
    truth, dead = two_waves(times), slice(20)
    readings = with_noise(truth[:170], 0.02)
    seen = readings.copy()
    seen[:, dead] = np.nan
    seen[known, dead] = readings[known, dead]
    dv.fit(dv.Snapshots(seen, times[:170]), r=4).save(tmp_path / "rom.h5")
    rom, ahead, truth = dv.load(tmp_path / "rom.h5"), times[170:], truth[170:]
    error, claim = (
        relative(rom.forecast(ahead), truth),
        np.sqrt(np.mean(rom.trust.error(ahead) ** 2)),
    )
    assert 0.2 < error < 2 * claim < 6 * error
    assert rom.trust.verdict != "good"
    assert "values that were filled" in rom.trust.advice
    parts = rom.trust.parts(ahead)
    np.testing.assert_allclose(sum(x**2 for x in parts.values()), rom.trust.error(ahead) ** 2)
    assert np.all(parts["gaps"] > parts["dynamics"])
    low, high = rom.band(ahead)
    assert np.mean((low < truth)[:, dead] & (truth < high)[:, dead]) > 0.75
    assert np.mean((high - low)[:, 20:]) < np.mean((high - low)[:, dead]) / 3
    spread = rom.sample(ahead, 16).std(axis=0)
    assert 0.4 < spread[:, dead].mean() / (claim * np.sqrt(np.mean(truth**2))) < 2
    assert spread[:, 20:].mean() < spread[:, dead].mean() / 3


@pytest.mark.parametrize("known", [12, 100])
def test_sensors_that_died_before_the_signal_came_are_not_taken_for_quiet_ones(known):
    times = 0.3 * np.arange(220)
    truth = two_waves(times)[:, ::4]
    truth[:, :5] *= np.clip((times[:, None] - times[known]) / 6, 0, 1)
    seen = truth[:170] + 0.005 * np.random.default_rng(0).standard_normal((170, 11))
    seen[known:, :5] = np.nan
    rom, ahead = dv.fit(dv.Snapshots(seen, times[:170]), r=4, closure="2s"), times[170:]
    claim = np.sqrt(np.mean(rom.trust.error(ahead) ** 2))
    assert 0.5 < relative(rom.forecast(ahead), truth[170:]) < 2 * claim
    assert rom.trust.verdict != "good"


def test_a_dead_sensor_is_not_doubted_in_the_units_of_another_variable():
    times = 0.3 * np.arange(170)
    seen = with_noise(two_waves(times)[:, ::6], 0.01) * np.repeat([1, 1e5], 4)
    seen[12:, 0] = np.nan
    (run,) = as_runs(dv.Snapshots(seen, times, variables={"v": 4, "p": 4}))
    assert run.doubt.squares[0] < 10


def test_gaps_that_are_filled_well_cost_a_noisy_record_nothing():
    times = 0.3 * np.arange(170)
    readings = with_noise(two_waves(times), 0.3)
    gappy = np.where(np.random.default_rng(1).random(readings.shape) < 0.2, np.nan, readings)
    whole, filled = (dv.fit(dv.Snapshots(x, times), r=4, closure="2s") for x in (readings, gappy))
    assert filled.trust.verdict == "good"
    assert filled.trust.error(60.0) < 1.5 * whole.trust.error(60.0)


@pytest.mark.filterwarnings("ignore::ddvms_jax.errors.ExtrapolationWarning")
def test_a_sensor_that_died_in_the_history_widens_the_band():
    times = 0.3 * np.arange(260)
    truth = two_waves(times)[:, [0, 5, 12, 17]]
    rom = dv.fit(dv.Snapshots(with_noise(truth[:150], 0.01), times[:150]), r=4, closure="2s")
    recent = with_noise(truth[150:230], 0.01)
    recent[3:, 1:3] = np.nan
    after, ahead = dv.Snapshots(recent, times[150:230]), times[230:]
    low, high = rom.band(ahead, after=after)
    assert relative(rom.forecast(ahead, after=after), truth[230:]) > 0.1
    assert np.mean((low < truth[230:]) & (truth[230:] < high)) > 0.8
