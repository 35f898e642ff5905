"""Models with memory, as a user meets them."""

import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from helpers import ddvms, lifted, relative, solved, wave, with_noise
from scipy.signal import lfilter

import ddvms_jax as dv
from ddvms_jax.recipes.memory import menu
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.search import effort
from ddvms_jax.selection import sample

ALL_ROUNDS = menu.PLACES


@pytest.fixture(scope="module", autouse=True)
def first_round_only():
    """For speed. One test runs the later rounds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
        yield


def tones(times):
    return (np.sin(times) + 0.5 * np.cos(2.3 * times))[:, None]


def heard(times, noise=0.0):
    return dv.Snapshots(with_noise(tones(times), noise), times)


def shaken(count, seed):
    """A resonance, read by a force gauge and by a thermometer."""
    v = np.random.default_rng(seed).standard_normal(count)
    y = lfilter([0, 0.3], [1, -1.6, 0.8], v)
    states, named = np.c_[1e-3 * y, 300 + lfilter([0, 0.2], [1, -0.9], y)], {"force": 1, "heat": 1}
    return dv.Snapshots(
        states, 0.5 * np.arange(count), inputs=v, variables=named, outputs={"twice": 2 * y}
    )


@pytest.fixture(scope="module")
def clean(first_round_only):
    return dv.fit(heard(0.25 * np.arange(400)))


@pytest.fixture(scope="module")
def noisy(first_round_only):
    return dv.fit(heard(0.25 * np.arange(1200), 0.05))


@pytest.fixture(scope="module")
def driven(first_round_only):
    return dv.fit(shaken(400, 0))


def test_one_sensor_is_forecast_at_any_times_and_the_model_says_how(clean):
    later = 100 + np.sort(np.random.default_rng(0).uniform(0, 60, 50))
    assert relative(clean.forecast(later), tones(later)) < 1e-3
    assert clean.r == 1
    assert "looks back over a time of" in str(clean)
    fates = {
        row.recipe: row.fate for row in clean.selection.table if row.measure == "many forecasts"
    }
    assert fates["no memory"] in ("worse", "dropped")
    assert list(fates.values()).count("chosen") == 1


@pytest.mark.parametrize(
    "options", [{"r": 1}, {"families": dv.Linear()}, {"score": dv.HeldBackTail()}]
)
def test_a_caller_who_names_the_model_or_the_score_gets_no_memory(options):
    with warnings.catch_warnings(action="ignore"):
        assert dv.fit(heard(0.25 * np.arange(60)), trust=False, **options).memory is None


def test_a_state_that_is_seen_whole_gets_no_memory():
    times = np.linspace(0, 12, 150)
    rom = dv.fit(dv.Snapshots(with_noise(wave(times), 0.02), times), r=2, model="auto")
    assert rom.memory is None
    assert [x.fate for x in rom.selection.table if x.recipe == "no memory"] == ["chosen"]


def test_a_model_with_memory_has_no_operators_in_other_modes_either(clean):
    with pytest.raises(dv.InputError, match="has memory"):
        clean.model.rotate(-np.eye(1)).operators()


def test_after_continues_a_history_that_the_fit_never_saw(clean):
    past, later = 1e3 + 0.25 * np.arange(150), 1040 + 0.25 * np.arange(80)
    assert relative(clean.forecast(later, after=heard(past)), tones(later)) < 1e-3
    uneven = past + np.random.default_rng(0).uniform(-0.08, 0.08, 150)
    assert relative(clean.forecast(later, after=heard(uneven)), tones(later)) < 0.05


def test_after_serves_a_model_without_memory_and_averages_its_noise():
    times, later = np.linspace(0, 12, 200), np.linspace(40.1, 44, 30)
    rom = dv.fit(dv.Snapshots(with_noise(wave(times), 0.3), times), r=2)
    recent = dv.Snapshots(with_noise(wave(times + 28), 0.3, seed=5), times + 28)
    whole, last = (rom.forecast(later, after=x) for x in (recent, recent.between(40)))
    assert relative(whole, wave(later)) < relative(last, wave(later)) / 1.5


def test_a_short_history_warns_and_widens_the_band_enough(noisy):
    past, later = 500 + 0.25 * np.arange(150), 537.5 + 0.25 * np.arange(100)
    low, high = noisy.band(later, after=heard(past, 0.05))
    with pytest.warns(dv.ExtrapolationWarning, match="Give a longer history"):
        lower, higher = noisy.band(later, after=heard(past[-1:], 0.05))
    assert np.mean(higher - lower) > 5 * np.mean(high - low)
    held = []
    for time in 500 + 3.25 * np.arange(12):
        later = time + 0.25 * np.arange(1, 100)
        lower, higher = noisy.band(later, after=heard(np.array([time])))
        held.append((lower <= tones(later)) & (tones(later) <= higher))
    assert np.mean(held) > 0.85


def test_what_lies_before_a_gap_is_not_taken_for_recent(clean):
    past, later = np.r_[0.25 * np.arange(100), 60 + 0.25 * np.arange(2)], 61 + np.arange(5.0)
    with warnings.catch_warnings(action="ignore"):
        both, recent = (clean.forecast(later, after=heard(x)) for x in (past, past[-2:]))
    np.testing.assert_allclose(both, recent)


def test_the_band_holds_the_state_or_with_noise_the_measurements(noisy):
    future = heard(300 + 0.25 * np.arange(400), 0.05)
    (low, high), (lower, higher) = (noisy.band(future.times, with_noise=x) for x in (False, True))
    assert np.mean((low <= tones(future.times)) & (tones(future.times) <= high)) > 0.8
    assert np.mean((low <= future.states) & (future.states <= high)) < 0.8
    assert 0.85 < np.mean((lower <= future.states) & (future.states <= higher)) < 0.995


@pytest.mark.sweep
def test_inputs_outputs_and_channels_in_different_units(driven):
    run = shaken(300, 1)
    past, future = run.between(stop=75), run.between(75.5)
    options = {"after": past, "inputs": future.inputs}
    misses = driven.forecast(future.times, **options) - future.states
    assert np.all(misses.std(axis=0) < 1e-3 * future.states.std(axis=0))
    outputs = driven.outputs(driven.forecast_coefficients(future.times, **options))
    assert relative(outputs["twice"], future.outputs["twice"]) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"after": np.zeros((5, 2))}, "as Snapshots"),
        ({"after": dv.Snapshots(np.ones((5, 2)), np.arange(5.0))}, "the history has 0"),
        ({"after": dv.Snapshots(np.ones((5, 3)), np.arange(5.0), inputs=np.ones(5))}, "shape"),
        ({"after": shaken(20, 1), "run": 0}, "not both"),
        ({"after": shaken(900, 1)}, "goes on from t = 449.5"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused(driven, options, message):
    with pytest.raises(dv.InputError, match=message):
        driven.forecast([300.0, 301.0], inputs=[0.0, 0.0], **options)


@pytest.mark.sweep
def test_parameters_and_several_runs():
    def run(stiffness, count=150):
        y = lfilter([1], [1, -stiffness, 0.99], np.eye(count)[0])
        return dv.Snapshots(y[:, None], np.arange(float(count)), parameters=[stiffness])

    rom, unseen = dv.fit([run(x) for x in (1.6, 1.7, 1.8, 1.85)]), run(1.75)
    found = rom.forecast(unseen.times[70:], after=unseen.between(stop=69))
    assert relative(found, unseen.states[70:]) < 1e-2


@pytest.mark.sweep
def test_uneven_times_with_a_gap():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.2, 700))
    times = np.r_[times[:300], times[340:]]
    rom, later = dv.fit(heard(times)), times[-1] + np.linspace(1, 30, 50)
    assert relative(rom.forecast(later), tones(later)) < 1e-2


def test_memory_closes_a_truncated_equation():
    def rate(u):
        return np.array([u[1] + u[2], -u[0] - 0.3 * u[0] * u[1], 1.7 * u[3], -1.7 * u[2]])

    times = 0.2 * np.arange(450)
    states = solved(rate, [0.5, 0, 0.2, 0], times)[:, :2]
    seen = dv.Snapshots(states[:350], times[:350])
    rom, plain = (
        dv.fit(seen, lambda u: rate(np.r_[u, 0, 0])[:2], 2, model=x) for x in ("auto", None)
    )
    errors = [relative(x.forecast(times[350:]), states[350:]) for x in (rom, plain)]
    assert "the equation's steps" in str(rom)
    assert errors[0] < errors[1] / 100


@pytest.mark.sweep
def test_a_string_seen_by_its_displacement_through_all_rounds(monkeypatch):
    monkeypatch.setattr(menu, "PLACES", ALL_ROUNDS)
    times = 0.15 * np.arange(260)
    states = lifted(np.c_[np.cos(times), 0.5 * np.cos(2.1 * times)])
    rom = dv.fit(dv.Snapshots(with_noise(states[:200], 0.01), times[:200]))
    assert relative(rom.forecast(times[200:]), states[200:]) < 0.02
    assert any("hidden states" in row.recipe for row in rom.selection.table)


def test_integrate_starts_from_one_state_and_is_traceable(driven):
    times, a0 = np.array([0, 0.7, 1.5, 4.0]), driven.project(shaken(50, 2).states[-1])

    def path(a0, times):
        return driven.integrate(a0, times, inputs=jax.numpy.sin)

    plain = path(a0, times)
    np.testing.assert_allclose(plain[0], a0, atol=1e-12)
    np.testing.assert_allclose(jax.jit(path)(a0, times), plain, atol=1e-9)
    assert np.isnan(jax.jit(path)(a0, 1e6 * times)).all()
    slopes, h = jax.jacrev(path)(a0, times)[-1, :, 0], np.array([1e-6, 0])
    np.testing.assert_allclose(
        slopes, (path(a0 + h, times) - path(a0 - h, times))[-1] / 2e-6, atol=1e-5
    )
    found = driven.predict(driven.reconstruct(a0), times, inputs=jax.numpy.sin)
    np.testing.assert_allclose(found, driven.reconstruct(plain), atol=1e-8)


def test_it_is_saved_whole_and_reported(noisy, tmp_path):
    noisy.save(tmp_path / "rom.h5")
    loaded, later = dv.load(tmp_path / "rom.h5"), 300 + np.arange(20.0)
    np.testing.assert_array_equal(loaded.band(later), noisy.band(later))
    assert str(loaded) == str(noisy)
    loaded.report(tmp_path / "fit.html")
    assert "looks back over a time of" in (tmp_path / "fit.html").read_text()


def test_a_stored_model_with_memory_still_forecasts():
    rom, later = dv.load(Path(__file__).parent / "formats/rom-v3-memory.h5"), 100 + np.arange(20.0)
    assert relative(rom.forecast(later), tones(later)) < 1e-3


@pytest.mark.sweep
def test_refine_trains_the_map_on_new_data(clean):
    faster = dv.Snapshots(tones(1.01 * 0.25 * np.arange(400)), 0.25 * np.arange(400))
    refined, past, future = (
        dv.refine(clean, faster, steps=30),
        faster.between(stop=60),
        faster.between(60.1),
    )
    before, after = (
        relative(x.forecast(future.times, after=past), future.states) for x in (clean, refined)
    )
    assert after < before / 10
    for options in ({"method": "neural"}, {"optimizer": optax.sgd(0.0), "steps": 1}):
        assert "nothing was changed" in dv.refine(clean, faster, **options).selection.notes[-1]


def test_a_long_record_is_sampled_and_then_fitted_whole(monkeypatch):
    monkeypatch.setattr(sample, "MOST_SAMPLES", 600)
    monkeypatch.setattr(sample, "STRETCH", 200)
    fitted, fit = [], menu.Lags.fit
    monkeypatch.setattr(
        menu.Lags,
        "fit",
        lambda x, data, *rest: fitted.append(data.count(1)) or fit(x, data, *rest),
    )
    times, later = 0.25 * np.arange(5000), 1250 + np.arange(20.0)
    assert relative(dv.fit(heard(times, 0.01)).forecast(later), tones(later)) < 0.02
    assert sorted(fitted)[-1] == 5000
    assert sorted(fitted)[-2] <= 600


def test_a_model_without_memory_is_also_fitted_to_all_of_a_long_record(monkeypatch):
    monkeypatch.setattr(sample, "MOST_SAMPLES", 300)
    monkeypatch.setattr(sample, "STRETCH", 100)
    times, later = 0.1 * np.arange(2000), 200 + np.arange(10.0)
    rom = dv.fit(dv.Snapshots(wave(times), times))
    assert rom.memory is None
    assert relative(rom.forecast(later), wave(later)) < 1e-3


def test_finely_sampled_data_gets_longer_ticks():
    times, later = 0.002 * np.arange(effort.MOST_SAMPLES * 3), 72 + 0.002 * np.arange(5000)
    rom = dv.fit(heard(times))
    assert rom.memory.sampling.spacing > 0.03
    assert relative(rom.forecast(later), tones(later)) < 1e-2


@pytest.mark.parametrize("parts", [1, 3])
def test_a_fold_of_blocks_never_sees_what_it_holds_back(parts):
    data = heard(np.arange(200.0))
    problem, fold = dv.reduce(data, None, dv.pod(data, 1)), Fold(0.4, 0.7, parts=parts)
    seen = np.concatenate([run.times for run in fold.seen_runs(problem)])
    held = np.concatenate([data.times[rows][1:] for _, rows, _ in fold.held_back(problem)])
    np.testing.assert_array_equal(np.sort(np.r_[seen, held]), data.times)
    assert len(held) == pytest.approx(60, abs=2)


@pytest.mark.sweep
def test_the_command_line_continues_a_table(driven, tmp_path):
    run = shaken(200, 1)
    driven.save(tmp_path / "rom.h5")
    table = np.c_[run.times, run.states, run.inputs]
    for name, rows, header in (
        ("recent", table[:150], "force,heat,push"),
        ("push", table[149:, ::3], "push"),
    ):
        np.savetxt(
            tmp_path / f"{name}.csv", rows, delimiter=",", header=f"time,{header}", comments=""
        )
    command = ["predict", "rom.h5", "--after", "recent.csv", "--inputs", "push.csv"]
    assert "--after-input" in ddvms(*command, cwd=tmp_path).stderr
    done = ddvms(*command, "--after-input", "push", "--band", "0.9", "--with-noise", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = dv.load_snapshots(tmp_path / "recent_forecast.csv")
    np.testing.assert_allclose(found.states, run.states[149:], rtol=1e-3, atol=1e-6)
    assert (tmp_path / "recent_forecast_high.csv").exists()
