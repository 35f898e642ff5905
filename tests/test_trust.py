import tracemalloc
import warnings
from html.parser import HTMLParser
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import lifted, predator_prey, relative, solved, wave, with_noise

import ddvms_jax as dv
from ddvms_jax.rom.trust import percent

TIMES = np.linspace(0, 30, 301)
SEEN, AHEAD = slice(None, 210), slice(210, None)
TRUTH = wave(TIMES, harmonics=2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fitted(states, r=2, **options):
    with warnings.catch_warnings(action="ignore", category=dv.FitWarning):
        return dv.fit(dv.Snapshots(states, TIMES[: len(states)]), r=r, closure="2s", **options)


@pytest.fixture(scope="module")
def noisy():
    """Two modes miss the second harmonic, which is 32 % of the state."""
    return fitted(with_noise(TRUTH[SEEN], 0.05))


def test_the_claim_is_about_the_full_state_and_its_parts_add_up(noisy):
    times, trust = TIMES[AHEAD], noisy.trust
    assert rms(trust.error(times)) == pytest.approx(
        relative(noisy.forecast(times), TRUTH[AHEAD]), rel=0.2
    )
    parts = trust.parts(times)
    np.testing.assert_allclose(sum(x**2 for x in parts.values()), trust.error(times) ** 2)
    assert rms(parts["modes"]) == pytest.approx(np.sqrt(0.1), rel=0.1)
    assert rms(trust.naive(times)) == pytest.approx(1, rel=0.1)
    assert trust.beats_naive_until == trust.tested
    assert "more modes" in trust.advice
    assert "doubtful" in str(noisy).splitlines()[0]


def test_noise_is_measured_and_not_counted_as_error():
    rom = fitted(with_noise(wave(TIMES[SEEN]), 0.2))
    error = relative(rom.forecast(TIMES[AHEAD]), wave(TIMES[AHEAD]))
    assert rom.trust.curves.noise[0] == pytest.approx(0.2, rel=0.1)
    assert error / 3 < rms(rom.trust.error(TIMES[AHEAD])) < min(3 * error, 0.1)


def test_a_back_test_has_not_seen_what_it_forecasts():
    """The modes of all the data hold the late shape, and only modes made without it can fail."""
    times, (early, late) = TIMES[SEEN], np.cos(np.outer([1, 2], np.arange(24.0) ** 2))
    states = wave(times) + np.outer(np.exp(-times) / 10, early)
    rom = fitted(states + np.outer(np.clip(times - 18, 0, None) / 3, late), r=3)
    assert relative(rom.reconstruct(rom.project(late)), late) < 0.01
    assert rms(rom.trust.parts(TIMES[AHEAD])["modes"]) > 0.2


def test_the_claim_follows_the_model_that_saw_all_the_data():
    """On these jerky cycles, it keeps time worse than the models of its back-tests."""
    times = 0.06 * np.arange(570)
    cycles = solved(lambda y: [y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0]], [0.2, 0], times)
    rom = dv.fit(dv.Snapshots(cycles[:400], times[:400]), r=2, model="auto")
    error = relative(rom.forecast(times[400:]), cycles[400:])
    assert rms(rom.trust.error(times[400:])) == pytest.approx(error, rel=0.3)


def test_a_clean_tone_is_good_and_white_noise_useless():
    assert fitted(wave(TIMES[SEEN])).trust.verdict == "good"
    trust = fitted(np.random.default_rng(0).standard_normal((210, 24))).trust
    assert trust.verdict == "useless"
    assert "unrelated" in trust.advice


@pytest.mark.parametrize("seed", range(3))
def test_a_random_walk_is_never_good(seed):
    steps = np.random.default_rng(seed).standard_normal((210, 2))
    assert fitted(lifted(steps.cumsum(axis=0))).trust.verdict != "good"


def test_displacements_alone_are_told_to_add_velocities():
    rom = fitted(lifted(np.cos(np.outer(TIMES[SEEN], [1.3, 2.9])) * [1, 0.5]))
    assert rom.trust.verdict != "good"
    assert "velocities" in rom.trust.advice


def test_chaos_says_how_long_a_trajectory_holds_and_whether_statistics_do():
    def lorenz(v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    times = np.linspace(0, 60, 3001)
    states = with_noise(solved(lorenz, [-5.0, -7, 20], times), 0.01)
    family = dv.Family(dv.Quadratic(constant=True, normalize=True), dv.Ridge([1e-8, 1e-10]))
    trust = dv.fit(dv.Snapshots(states, times), r=3, closure="2s", families=family).trust
    # Errors grow by e in 1.1, so a start that is off by 1 % is lost in a few units of time.
    assert 1 < trust.beats_naive_until < 10
    assert trust.verdict == "doubtful"
    assert "chaotic" in trust.reason
    assert "the statistics hold" in trust.reason


def test_a_band_holds_the_truth_and_is_not_idly_wide(noisy):
    times, truth = TIMES[AHEAD], TRUTH[AHEAD]
    (low, high), (inner, _) = noisy.band(times), noisy.band(times, level=0.3)
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert rms(high - low) / 2 < 5 * rms(noisy.forecast(times) - truth)
    assert np.all(low < inner)
    np.testing.assert_allclose((low + high) / 2, noisy.forecast(times), atol=1e-12)
    with pytest.raises(dv.InputError, match="level"):
        noisy.band(times, level=90)


def test_a_band_takes_little_more_memory_than_its_result():
    rom = fitted(with_noise(wave(TIMES[:60], points=8000), 0.05))
    times = np.linspace(6, 12, 2000)
    tracemalloc.start()
    low, high = rom.band(times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * (low.nbytes + high.nbytes)


def test_trust_is_saved_can_be_skipped_and_is_absent_from_older_files(noisy, tmp_path):
    noisy.save(tmp_path / "rom.h5")
    loaded = dv.load(tmp_path / "rom.h5")
    assert str(loaded) == str(noisy)
    np.testing.assert_array_equal(loaded.band(TIMES[AHEAD]), noisy.band(TIMES[AHEAD]))
    skipped = fitted(with_noise(TRUTH[SEEN], 0.05), trust=False)
    np.testing.assert_array_equal(skipped.forecast(TIMES[AHEAD]), noisy.forecast(TIMES[AHEAD]))
    old = dv.load(Path(__file__).parent / "formats" / "rom-v1.h5")
    for rom, cause in ((skipped, "trust=True"), (old, "older")):
        assert not rom.trust
        assert cause in str(rom).splitlines()[0]
        with pytest.raises(dv.InputError, match=cause):
            rom.trust.error(TIMES[AHEAD])


@pytest.mark.sweep
def test_r_is_chosen_by_the_noise_and_by_back_tests():
    assert 2 <= fitted(with_noise(wave(TIMES[SEEN]), 0.2), r=None).r <= 4
    x = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    tones = wave(TIMES) + np.cos(3 * x + np.sqrt(7) * TIMES[:, None]) / 2
    rom = fitted(with_noise(tones[SEEN], 0.02), r=None)
    assert rom.r == 4
    assert dict(rom.trust.trade_off)[2] > 10 * dict(rom.trust.trade_off)[4]
    assert relative(rom.forecast(TIMES[AHEAD]), tones[AHEAD]) < 0.02


def test_a_strange_start_is_warned_of_once():
    rom = fitted(wave(TIMES[SEEN]), trust=False)
    start, times = wave([0.3])[0], TIMES[:5]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for u0 in (start, *[start + np.cos(np.arange(24.0) ** 2)] * 2, *[5 * start] * 2):
            rom.predict(u0, times)
    assert [x.category for x in caught] == [dv.ExtrapolationWarning] * 2
    assert "modes miss" in str(caught[0].message)
    assert "far outside" in str(caught[1].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("horizon", [1.0, 2.0])
def test_an_acceptable_model_survives_fresh_moved_starts(problem, horizon):
    rom = dv.select(problem, horizon=horizon, budget=200)
    nudges, start = np.random.default_rng(7).standard_normal((16, 4)), problem.coefficients[0]
    nudges *= 0.03 * np.linalg.norm(start) / np.linalg.norm(nudges, axis=1, keepdims=True)
    paths = jax.vmap(lambda a: rom.integrate(a, np.linspace(0, horizon, 51)))(start + nudges)
    assert rom.selection.acceptable
    assert np.linalg.norm(paths, axis=2).max() < 3 * rom.selection.norm_limit
    assert rom.selection.starts.smallest >= 0.03


def test_a_model_that_only_survives_its_own_start_is_not_acceptable():
    """The cycle repels: da/dt = (|a|^2 - 1) a / 4 plus a rotation, with |a|^2 as a third mode."""
    times = np.linspace(0, 10, 201)
    a = np.column_stack([np.cos(2 * times), np.sin(2 * times), np.ones(201)])
    quadratic = np.zeros((3, 3, 3))
    quadratic[0, 0, 2] = quadratic[1, 1, 2] = 0.25
    quadratic[2, 0, 0] = quadratic[2, 1, 1] = 5
    linear = np.array([[-0.25, -2, 0], [2, -0.25, 0], [0, 0, -5]])
    system = dv.Assembled(linear=linear, bilinear=lambda u, v: quadratic @ v @ u)
    snapshots = dv.Snapshots(a, times)
    problem = dv.reduce(snapshots, system, dv.pod(snapshots, 3))
    options = {"closure": "none", "horizon": 10.0, "max_step": 0.01}
    assert dv.select(problem, perturbation=1e-9, **options).selection.acceptable
    with pytest.warns(dv.FitWarning, match="bounded"):
        assert not dv.select(problem, **options).selection.acceptable


def test_a_model_that_is_worse_than_the_mean_is_not_acceptable():
    """It is bounded, but turns the wrong way."""
    times = np.linspace(0, 10, 201)
    a = np.column_stack([np.cos(2 * times), np.sin(2 * times)])
    system = dv.Assembled(linear=np.array([[0, 2.0], [-2, 0]]))
    with pytest.warns(dv.FitWarning, match="the mean"):
        rom = dv.fit(dv.Snapshots(a, times), system, r=2, closure="none", trust=False)
    assert not rom.selection.acceptable


@pytest.mark.sweep
def test_refining_does_not_spoil_a_forecast(solver, snapshots):
    seen, rest = snapshots.between(stop=0.7), snapshots.between(0.7)
    rom = dv.fit(seen, solver, r=4, horizon=1.0, closure="2s", trust=False)
    refined = dv.refine(rom, seen, method="ridge", steps=20)
    before, after = (relative(x.forecast(rest.times), rest.states) for x in (rom, refined))
    assert after <= 1.05 * before
    assert ("nothing was changed" in refined.selection.notes[-1]) == (refined.model is rom.model)


@pytest.mark.sweep
def test_a_refined_model_has_a_claim_of_its_own():
    times = np.linspace(0, 40, 121)
    truth = solved(predator_prey, [2.5, 1.0], times)
    seen, options = dv.Snapshots(truth[:81], times[:81]), {"closure": "2s", "r": 2}
    rough = dv.fit(seen, families=dv.Family(dv.Quadratic(constant=True), dv.Ridge(1e-5)), **options)
    refined = dv.refine(rough, seen, steps=15)
    assert isinstance(refined, dv.ROM)
    assert "back-tests from" in refined.selection.notes[-1]
    real, claimed = zip(
        *(
            (relative(x.forecast(times[81:]), truth[81:]), rms(x.trust.error(times[81:])))
            for x in (rough, refined)
        ),
        strict=True,
    )
    assert real[1] < real[0] / 5
    assert claimed[1] < claimed[0] / 5
    assert percent(rms(refined.trust.error(refined.trust.span()))) in refined.trust.reason


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    name, states = r"<script>$\nope$", with_noise(TRUTH[SEEN], 0.05)
    options = {"variables": {name: 12, "p": 12}, "outputs": {"<i>drag": states[:, 0] ** 2}}
    rom = dv.fit(dv.Snapshots(states, TIMES[SEEN], **options), r=2, closure="2s")
    rom.report(tmp_path / "fit.html")
    for page in map(Tags, [(tmp_path / "fit.html").read_text(), rom._repr_html_()]):
        assert not {"script", "i"} & {tag for tag, _ in page.tags}
        assert all(x in page.text for x in (name, "<i>drag", rom.trust.verdict))
        sources = [given[key] for _, given in page.tags for key in ("src", "href") if key in given]
        assert sources
        assert all(source.startswith("data:") for source in sources)


def test_the_plots_of_trust_hold_its_figures(noisy):
    times = TIMES[AHEAD]
    ax = dv.plot.forecast(noisy, times, 5)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), noisy.forecast(times)[:, 5], atol=1e-12)
    outline = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert outline.max() == pytest.approx(noisy.band(times)[1][:, 5].max())
    curve = dv.plot.trust(noisy).lines[0].get_ydata()
    np.testing.assert_allclose(curve, noisy.trust.error(noisy.trust.span()))
    assert "naive" in dv.plot.back_test(noisy).get_legend_handles_labels()[1]


def test_a_front_that_moves_on_is_not_told_to_use_more_modes(solver, snapshots):
    trust = dv.fit(snapshots.between(stop=0.7), solver, r=4, closure="2s").trust
    assert "shapes that it had not shown" in trust.advice
