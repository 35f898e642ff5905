"""Neural state-space models."""

import jax
import numpy as np
import pytest
from helpers import accelerator, relative
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.dynamics.memory.nonlinear import Sigmoids
from ddvms_jax.dynamics.memory.regressed import Hidden
from ddvms_jax.recipes.memory import menu
from ddvms_jax.recipes.memory.networks import TrainedStates, average_maps
from ddvms_jax.recipes.memory.records import Records


def saturated(count, seed, gain=1.0):
    """A resonance that is fed through a saturating valve, and read by one sensor."""
    v, y = np.random.default_rng(seed).uniform(-3, 3, count // 4 + 1).repeat(4)[:count], [0.0, 0.0]
    for k in range(2, count):
        y.append(1.5 * y[-1] - 0.7 * y[-2] + 0.3 * gain * np.tanh(2 * v[k - 1]))
    return np.array(y)[:, None], v


def snapshots_of(count, seed, **more):
    y, v = saturated(count, seed, *more.get("parameters", ()))
    return dv.Snapshots(y, np.arange(float(count)), inputs=v, **more)


def miss(rom, run):
    later = {"after": run.between(stop=49), "inputs": run.inputs[50:]}
    return relative(rom.forecast(run.times[50:], **later), run.states[50:])


def follow(dynamics, past, inputs, factors):
    state, path = dynamics.start(dv.History(np.empty(0), past[:, :2], past[:, 2:], factors)), []
    for later in inputs:
        state = dynamics.step(state, 1.0, later, factors)
        path.append(dynamics.observe(state))
    return np.array(path)


@given(st.integers(0, 999), st.integers(1, 4), st.integers(0, 2))
def test_the_average_of_maps_observes_the_mean_of_their_paths(seed, count, factors):
    draw, lifts = np.random.default_rng(seed).standard_normal, 1 + factors
    projection, directions = draw((5, 4)), draw((13, 4))
    maps = [
        Hidden(
            4, projection, Sigmoids(draw((5, 6))), draw((11 * lifts, 5)) / 9, directions, encoder
        )
        for encoder in draw((count, 5 * lifts, 3))
    ]
    given = draw((4, 3)), draw((6, 1)), draw(factors)
    expected = np.mean([follow(x, *given) for x in maps], axis=0)
    np.testing.assert_allclose(follow(average_maps(maps), *given), expected, 1e-9, 1e-9)


@pytest.fixture(scope="module")
def trained():
    return dv.fit(snapshots_of(480, 0), recipes=[dv.Network(3, 8, seeds=2, steps=200)])


def test_a_network_learns_a_saturation_that_no_linear_model_can(trained):
    run = snapshots_of(200, 1)
    y, v = run.states[:, 0], run.inputs[:, 0]
    lags = np.column_stack([v[50 - k : 200 - k] for k in range(30)])
    best_linear = relative(lags @ np.linalg.lstsq(lags, y[50:])[0], y[50:])
    assert miss(trained, run) < best_linear / 2
    assert "6 hidden states, 16 sigmoid units" in repr(trained)


def test_it_is_saved_and_traced_like_any_model(trained, tmp_path):
    trained.save(tmp_path / "rom.h5")
    times, v = 480 + np.arange(20.0), np.sin(np.arange(20.0))
    expected = trained.forecast(times, inputs=v)
    np.testing.assert_allclose(dv.load(tmp_path / "rom.h5").forecast(times, inputs=v), expected)
    traced = jax.jit(lambda v: trained.forecast(times, inputs=v))(v)
    np.testing.assert_allclose(traced, expected, atol=1e-9)


@pytest.mark.parametrize(
    "option", [{"states": 0}, {"units": 2.5}, {"seeds": None}, {"units": 10**6}]
)
def test_bad_settings_are_refused_by_name(option):
    with pytest.raises(dv.InputError, match=next(iter(option))):
        dv.Network(**option)


@pytest.mark.sweep
def test_an_accelerator_trains_the_same_network():
    records = Records((np.column_stack(saturated(200, 0)),), np.empty((1, 0)), np.ones(1), 1)
    method = TrainedStates(2, 4, 2, 50)
    with accelerator(forced=True):
        there = method.fit(records)
    np.testing.assert_allclose(there.weights, method.fit(records).weights, atol=1e-4)


@pytest.mark.sweep
def test_parameters_reach_a_network():
    runs = [snapshots_of(300, k, parameters=[gain]) for k, gain in enumerate((0.5, 1.0, 1.5, 2.0))]
    rom = dv.fit(runs, recipes=[dv.Network(3, 8, seeds=2, steps=400)], trust=False)
    assert miss(rom, snapshots_of(200, 9, parameters=[1.8])) < 0.15


@pytest.mark.sweep
@pytest.mark.parametrize("unseen_force", [0.0, 0.15])
def test_by_default_one_is_trained_only_where_much_is_left(unseen_force, monkeypatch):
    monkeypatch.setattr(menu, "PLACES", {x: menu.PLACES[x] for x in (menu.CHEAP, menu.NETWORKS)})
    random, y = np.random.default_rng(0), [0.0, 0.0]
    v = random.standard_normal(700)
    for k in range(2, 700):
        y.append(1.5 * y[-1] - 0.7 * y[-2] + 0.3 * v[k - 1] + unseen_force * random.normal())
    rom = dv.fit(dv.Snapshots(np.array(y)[:, None], np.arange(700.0), inputs=v), trust=False)
    assert any("network" in row.recipe for row in rom.selection.table) == bool(unseen_force)
