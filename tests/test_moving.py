"""Models whose modes move with a feature, as a user meets them."""

import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import relative, with_noise

import ddvms_jax as dv
from ddvms_jax.arrays import cast
from ddvms_jax.reduction.moving import propose

X, TIMES, SEEN = np.arange(96) / 96, 0.05 * np.arange(100), 60
LINE = dv.Mesh.grid(X)


def pulse(places, width=0.04):
    """On a ring of length 1."""
    return np.exp((np.cos(2 * np.pi * (X - np.reshape(places, (-1, 1)))) - 1) / (6 * width) ** 2)


def lapping(times):
    return (1 + 0.2 * np.cos(4 * times))[:, None] * pulse(0.7 * times + 0.02 * np.sin(4 * times))


def front(times):
    return np.tanh((X - 0.1 - 0.15 * times[:, None]) / 0.02)


def fit(u, times=TIMES, mesh=LINE, seen=SEEN, **named):
    return dv.fit(dv.Snapshots(u[:seen], times[:seen], mesh=mesh, **named))


def miss(rom, u, times=TIMES, seen=SEEN):
    return np.linalg.norm(rom.forecast(times[seen:]) - u[seen:]) / np.linalg.norm(
        u[seen:] - u[:seen].mean(axis=0)
    )


def moves(rom):
    return [text for name, text in rom.rows() if name == "moves"]


@pytest.fixture(scope="module")
def ring():
    return fit(lapping(TIMES), outputs={"height": lapping(TIMES[:SEEN]).max(axis=1)})


@pytest.fixture(scope="module")
def flame():
    return fit(with_noise(front(TIMES), 0.02))


def test_a_wave_laps_a_ring_for_ever(ring):
    later = TIMES + 200
    assert relative(ring.forecast(TIMES[SEEN:]), lapping(TIMES[SEEN:])) < 1e-3
    assert relative(ring.forecast(later), lapping(later)) < 0.05
    assert ring.trust.verdict == "good"
    assert ring.trust.escape is None
    assert "round a ring" in moves(ring)[0]
    fates = {row.recipe: row.fate for row in ring.selection.table if "variation" in row.measure}
    assert fates.pop("fixed modes") != "chosen"
    assert list(fates) == ["frames (shift) by rate, linear", "frames (shift) by rate"]


def test_a_state_is_placed_to_a_small_part_of_a_cell(ring):
    places = np.random.default_rng(0).random(20)
    a = ring.project(pulse(places))
    offsets = ring.coordinates.positions(a)[:, 0] - places
    assert np.abs((offsets - offsets[0] + 0.5) % 1 - 0.5).max() < 1e-3 * X[1]
    assert relative(ring.reconstruct(a), pulse(places)) < 1e-3


def test_a_history_from_elsewhere_is_continued_across_the_seam(ring):
    times = 17.3 + TIMES
    u = np.roll(lapping(times), 31, axis=1)
    after = dv.Snapshots(u[:SEEN], times[:SEEN])
    assert relative(ring.forecast(times[SEEN:], after=after), u[SEEN:]) < 2e-3
    history = dv.History(times[:SEEN], ring.project(u[:SEEN]))
    assert relative(ring.forecast(times[SEEN:], after=history), u[SEEN:]) < 2e-3
    holed = np.where(np.random.default_rng(0).random(u.shape) < 0.1, np.nan, u)
    found = ring.forecast(times[SEEN:], after=dv.Snapshots(holed[:SEEN], times[:SEEN]))
    assert relative(found, u[SEEN:]) < 0.05
    height = ring.outputs(ring.forecast_coefficients(times[SEEN:], after=after))["height"]
    np.testing.assert_allclose(height, u[SEEN:].max(axis=1), atol=0.03)


def test_steps_and_one_state_give_the_same_front(flame):
    state = flame.start()
    for _ in range(10):
        state = flame.step(state, 0.05)
    np.testing.assert_allclose(
        flame.observe(state), flame.forecast(TIMES[[SEEN + 9]])[0], atol=1e-9
    )
    assert relative(flame.predict(front(TIMES)[20], TIMES[20:]), front(TIMES[20:])) < 0.02


def test_the_band_is_widest_at_the_front_and_holds_it(flame):
    truth, (low, high) = front(TIMES[SEEN:]), flame.band(TIMES[SEEN:])
    assert miss(flame, front(TIMES)) < 0.01
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    widest = X[np.argmax(high - low, axis=1)]
    assert np.abs(widest - 0.1 - 0.15 * TIMES[SEEN:]).max() < 0.03
    members = flame.sample(TIMES[SEEN:], members=8)
    assert 1e-4 < members.std(axis=0).max() < 0.2


def test_the_claim_ends_where_the_front_meets_the_wall(flame):
    before, after = flame.trust.error([5.5, 6.5])
    assert before < 0.02
    assert after > 0.3
    assert re.search(r"edge of the domain at t = 5\.[7-9]", repr(flame))
    assert np.ptp(flame.band([6.5]), axis=0).min() > 0.3


def test_gradients_go_through_the_position(flame):
    def integral(shift):
        u0 = jnp.tanh((X - 0.3 - shift) / 0.02)
        return flame.predict(u0, TIMES[:11])[-1].mean()

    value, slope = jax.jit(jax.value_and_grad(integral))(0.0)
    assert value == pytest.approx(np.tanh((X - 0.375) / 0.02).mean(), abs=0.01)
    assert slope == pytest.approx(-2, rel=0.02)

    def mean(by):
        rom = eqx.tree_at(lambda x: x.dynamics.usual, flame, flame.dynamics.usual + by)
        return rom.forecast(TIMES[[SEEN + 19]]).mean()

    assert jax.grad(mean)(0.0) == pytest.approx((mean(1e-6) - mean(-1e-6)) / 2e-6, rel=1e-4)
    assert jax.grad(mean)(0.0) < 0


def test_a_filter_follows_the_wave_from_a_few_sensors(ring):
    times, sensors = 30 + TIMES, np.arange(0, 96, 8)
    readings = with_noise(lapping(times)[:, sensors], 0.02)
    estimate = ring.assimilate(readings, times, sensors=sensors, noise=0.01)
    assert relative(estimate.states[40:], lapping(times)[40:]) < 0.05
    later = times[-1] + TIMES[1:10]
    assert relative(ring.forecast(later, after=estimate), lapping(later)) < 0.1


def test_it_is_saved_whole_and_runs_in_float32(ring, tmp_path):
    ring.save(tmp_path / "ring.h5")
    again, ahead = dv.load(tmp_path / "ring.h5"), TIMES[SEEN:]
    assert repr(again) == repr(ring)
    np.testing.assert_array_equal(again.band(ahead), ring.band(ahead))
    np.testing.assert_array_equal(again.project(pulse(0.3)), ring.project(pulse(0.3)))
    single = cast(ring, np.float32).forecast(ahead)
    assert single.dtype == np.float32
    assert relative(single, ring.forecast(ahead)) < 1e-3


def test_the_report_shows_the_path(flame, tmp_path):
    (line,) = dv.plot.paths(flame).lines
    np.testing.assert_allclose(line.get_xdata(), 0.1 + 0.15 * line.get_ydata(), atol=X[1])
    assert moves(flame) == ["a feature moves along x at speed 0.15"]
    flame.report(tmp_path / "fit.html")
    assert "the path of each frame" in (tmp_path / "fit.html").read_text()


def test_what_needs_fixed_modes_says_so(flame, tmp_path):
    data = dv.Snapshots(front(TIMES), TIMES)
    for call in (
        flame.linearise,
        lambda: dv.export(flame, tmp_path / "model.c"),
        lambda: dv.refine(flame, data),
        lambda: flame.refit(data),
    ):
        with pytest.raises(dv.InputError, match=r'stand still.*model="quadratic"'):
            call()
    assert not list(tmp_path.iterdir())


def test_no_frame_is_looked_for_where_fixed_modes_do(monkeypatch):
    monkeypatch.setattr(propose, "guess_speeds", None)
    u = np.sin(2 * np.pi * X - 3 * TIMES[:, None])
    rom = fit(u)
    assert not moves(rom)
    with pytest.raises(dv.InputError, match="stand still"):
        dv.plot.paths(rom)


@pytest.mark.sweep
def test_twin_pulses_are_told_apart_by_their_way():
    u = with_noise(pulse(0.1 + 0.3 * TIMES) + pulse(0.8 - 0.3 * TIMES), 0.01)
    truth, rom = pulse(0.1 + 0.3 * TIMES) + pulse(0.8 - 0.3 * TIMES), fit(u)
    assert len(moves(rom)) == 2
    assert miss(rom, truth) < 0.03
    for stop in (45, 75, 85):
        found = rom.forecast(TIMES[stop:], after=dv.Snapshots(u[:stop], TIMES[:stop]))
        assert relative(found, truth[stop:]) < 0.05


@pytest.mark.sweep
def test_the_speed_may_depend_on_a_parameter():
    def run(speed):
        return dv.Snapshots(pulse(speed * TIMES[:40]), TIMES[:40], parameters={"speed": speed})

    rom, new = dv.fit([run(x) for x in (0.1, 0.15, 0.2, 0.3)]), run(0.25)
    found = rom.predict(new.states[0], new.times, parameters={"speed": 0.25})
    assert moves(rom)
    assert relative(found, new.states) < 0.01


@pytest.mark.sweep
def test_the_speed_may_follow_an_input():
    times = 0.05 * np.arange(200)
    push = 0.3 + 0.3 * np.sin(1.3 * times) + 0.2 * np.sin(3.7 * times + 1)
    u = pulse(0.3 * times - 0.3 / 1.3 * np.cos(1.3 * times) - 0.2 / 3.7 * np.cos(3.7 * times + 1))
    rom = dv.fit(dv.Snapshots(u[:140], times[:140], inputs=push[:140]))
    assert relative(rom.forecast(times[140:], inputs=push[140:]), u[140:]) < 0.02


@pytest.mark.sweep
def test_an_equation_is_projected_in_the_frame():
    from scipy.integrate import solve_ivp

    k = 2j * np.pi * np.arange(49)

    def burgers(u):
        return np.fft.irfft(-k * np.fft.rfft(u * u) / 2 + 2e-3 * k**2 * np.fft.rfft(u))

    start = 0.5 + 0.1 * np.sin(2 * np.pi * X)
    u = solve_ivp(lambda _, u: burgers(u), (0, 5), start, t_eval=TIMES, rtol=1e-9, atol=1e-11).y.T
    rom = dv.fit(dv.Snapshots(u[:SEEN], TIMES[:SEEN], mesh=LINE), burgers)
    errors = {row.recipe: row.error for row in rom.selection.table if "variation" in row.measure}
    assert errors["frames (shift) by rate, with the equation"] < 0.01
    assert miss(rom, u) < 0.02


def make_cases():
    plane, t = np.linspace(0, 1, 40), TIMES[:, None, None] / 5
    z = (plane[:, None] - 0.3 - 0.4 * t + 1j * (plane - 0.4 - 0.2 * t)) * np.exp(-4j * t)
    yield (
        "a turning ellipse",
        np.exp(-((z.real / 0.14) ** 2) - (z.imag / 0.08) ** 2),
        {"mesh": None},
    )
    x, y, depth = np.ix_(*[np.linspace(0, 1, 20)] * 3)
    t = t[..., None]
    ball = np.exp(
        -((x - 0.25 - 0.5 * t) ** 2 + (y - 0.6 + 0.2 * t) ** 2 + (depth - 0.5) ** 2) / 0.012
    )
    yield "a ball", ball, {"mesh": dv.Mesh.grid(*[x.ravel()] * 3)}
    points, t = np.random.default_rng(0).random((5000, 2)), TIMES[:, None] / 5
    blob = np.exp(-((points[:, 0] - 0.2 - 0.6 * t) ** 2 + (points[:, 1] - 0.5) ** 2) / 0.01)
    yield (
        "scattered points",
        blob,
        {"mesh": dv.Mesh(points, [("vertex", np.arange(5000)[:, None])])},
    )
    graded = np.linspace(0, 1, 200) ** 1.3
    yield "a graded grid", np.tanh((graded - 0.2 - 0.6 * t) / 0.03), {"mesh": dv.Mesh.grid(graded)}
    both = np.hstack([1e5 + 1e3 * front(TIMES), 1e-3 * (1 - front(TIMES) ** 2)])
    yield "two variables", both, {"variables": {"p": 96, "fuel": 96}}
    phases = np.exp(2j * np.pi * 4 * X - 9j * TIMES[:, None])
    yield "a complex soliton", pulse(0.15 * TIMES) * phases, {}
    yield "a background", pulse(0.1 + 0.15 * TIMES) + 2 * np.tanh(9 * X - 4), {}
    fan = np.clip((X - 0.1) / (0.1 + 0.15 * TIMES[:, None]), 0, 1)
    yield "a shock beside a fan", fan * (1 - np.tanh((X - 0.2 - 0.15 * TIMES[:, None]) / 0.015)), {}
    land = np.where(np.arange(96) % 17 == 3, np.nan, front(TIMES))
    yield "unknowns with no value", land, {}


@pytest.mark.sweep
@pytest.mark.parametrize(("u", "named"), [pytest.param(*x[1:], id=x[0]) for x in make_cases()])
def test_other_fields_are_followed(u, named):
    rom = fit(u, **named)
    assert moves(rom)
    with warnings.catch_warnings(action="error"):
        restarted = rom.forecast(TIMES[80:], after=dv.Snapshots(u[:80], TIMES[:80], like=rom))
    for found, truth in ((rom.forecast(TIMES[SEEN:]), u[SEEN:]), (restarted, u[80:])):
        np.testing.assert_array_equal(np.isnan(found), np.isnan(truth))
        assert np.nansum(abs(found - truth) ** 2) < 0.06**2 * np.nansum(abs(truth - u[0]) ** 2)


@pytest.mark.sweep
def test_gaps_in_the_data_and_coordinates_from_xarray():
    u = np.where(np.random.default_rng(0).random((100, 96)) < 0.05, np.nan, front(TIMES))
    rom = dv.fit(xr.DataArray(u, {"time": TIMES, "x": 10 * X}, name="u")[:SEEN])
    assert float(moves(rom)[0].split()[7]) == pytest.approx(1.5, rel=0.1)
    assert miss(rom, front(TIMES)) < 0.02


def test_a_pulse_that_entered_the_domain_is_followed_to_the_other_end():
    x = np.linspace(0, 1, 96)
    u = np.exp(-(((x + 0.15 - 0.2 * TIMES[:, None]) / 0.04) ** 2))
    rom = fit(with_noise(u, 0.01), mesh=dv.Mesh.grid(x))
    assert miss(rom, u) < 0.06
    assert re.search(r"edge of the domain at t = 5\.[4-7]", repr(rom))
    with pytest.warns(dv.ExtrapolationWarning, match="domain.s edge"):
        rom.predict(u[SEEN - 1], TIMES)
