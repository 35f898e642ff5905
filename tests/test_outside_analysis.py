"""Dynamics from outside the package get filters, linearisation, sensors and C."""

import shutil
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import relative
from models import LINEAR, RESONANCE, SHAPES, G, rung, swung
from scipy.signal import freqz
from test_codegen import simulated, started

import ddvms_jax as dv

pytestmark = pytest.mark.usefixtures("in_a_folder")


class TwoLags(dv.Dynamics):
    """It keeps the latest coefficients warped, so `observe` is not affine, and counts its steps."""

    weights: jax.Array
    tick: float = eqx.field(static=True)

    def start(self, history):
        before, now = history.coefficients[-2:]
        warped, count = jnp.arcsinh(now / 3), jnp.zeros((), int)
        return {"warped": warped, "before": before, "input": history.inputs[-1], "count": count}

    def step(self, state, dt, inputs, parameters):
        now = self.observe(state)
        later = jnp.hstack([state["before"], now, state["input"], inputs, 1]) @ self.weights
        warped, count = jnp.arcsinh(later / 3), state["count"] + 1
        return {"warped": warped, "before": now, "input": inputs, "count": count}

    def observe(self, state):
        return 3 * jnp.sinh(state["warped"])


@dataclass(frozen=True)
class FitTwoLags(dv.Recipe):
    def fit(self, runs):
        parts = [(np.asarray(run.coefficients), np.asarray(run.inputs)) for run in runs]
        known = [np.c_[a[:-2], a[1:-1], v[1:-1], v[2:], np.ones(len(a) - 2)] for a, v in parts]
        weights = np.linalg.lstsq(np.vstack(known), np.vstack([a[2:] for a, _ in parts]))[0]
        return [TwoLags(jnp.asarray(weights), float(runs[0].times[1] - runs[0].times[0]))]


class Flow(dv.Dynamics):
    """Midpoint steps of any length, with a layer that holds a function among its leaves."""

    layer: eqx.nn.MLP
    tick = None

    def start(self, history):
        return history.coefficients[-1], history.inputs[-1]

    def step(self, state, dt, inputs, parameters):
        a, before = state
        middle = a + dt / 2 * self.layer(jnp.hstack([a, before]))
        return a + dt * self.layer(jnp.hstack([middle, (before + inputs) / 2])), inputs

    def observe(self, state):
        return state[0]


@dataclass(frozen=True)
class FitFlow(dv.Recipe):
    def fit(self, runs):
        run = runs[0]
        rates = np.gradient(run.coefficients, run.times, axis=0)[1:-1]
        known = np.c_[run.coefficients, run.inputs, np.ones(len(run.times))][1:-1]
        weights = jnp.asarray(np.linalg.lstsq(known, rates)[0].T)
        layer = eqx.nn.MLP(3, 2, 0, 0, key=jax.random.key(0))
        fitted = weights[:, :-1], weights[:, -1]
        return [Flow(eqx.tree_at(lambda x: (x.layers[0].weight, x.layers[0].bias), layer, fitted))]


@pytest.fixture(scope="module")
def lagged():
    return dv.fit(rung(300, 0), recipes=[FitTwoLags()])


@pytest.fixture(scope="module")
def flowing():
    return dv.fit(swung(0.02 * np.arange(700), curved=0), r=2, recipes=[FitFlow()])


def test_two_lags_have_the_poles_and_the_response_of_their_difference_equation(lagged):
    local, omega = lagged.linearise(), np.linspace(0.1, 3, 7)
    poles = np.log(np.roots(RESONANCE[1])) / 0.5
    np.testing.assert_allclose(local.eigenvalues[local.physical], poles, atol=1e-8)
    expected = freqz(*RESONANCE, 0.5 * omega)[1]
    np.testing.assert_allclose(local.frequency_response(omega)[:, 0, 0], expected, atol=1e-8)


def test_a_state_that_is_observed_through_a_curve_is_filtered(lagged):
    run = rung(140, 1)
    truth, times, v = run.states[:], run.times, run.inputs
    readings = truth[:120] + 0.3 * np.random.default_rng(0).standard_normal((120, 1))
    found = lagged.assimilate(readings, times[:120], noise=0.3, inputs=v[:120])
    assert relative(found.states[60:], truth[60:120]) < 0.03
    assert relative(lagged.forecast(times[120:], after=found, inputs=v[120:]), truth[120:]) < 0.03
    assert lagged.place_sensors(1).tolist() == [0]


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_two_lags_are_exported(lagged):
    run = rung(60, 1)
    dv.export(lagged, "plant.fmu", initial=run.between(stop=run.times[10]))
    times, v = run.times[10:] - run.times[10], run.inputs[10:]
    slave, found = started("plant.fmu", v[0].tolist()), []
    for time, inputs in zip(times[:-1], v[1:].tolist(), strict=True):
        slave.doStep(time, 0.5)
        slave.setReal([0], inputs)
        found.append(slave.getReal([1]))
    assert relative(np.array(found), run.states[11:]) < 1e-8


@pytest.mark.sweep
def test_dynamics_with_no_tick_are_linearised_filtered_and_exported(flowing):
    local = flowing.linearise()
    expected = np.sort_complex(np.linalg.eigvals(LINEAR))[::-1]
    np.testing.assert_allclose(local.eigenvalues[local.physical], expected, atol=5e-3)
    response = SHAPES.T @ np.linalg.solve(1j * np.eye(2) - LINEAR, G)
    assert relative(local.frequency_response([1.0])[0, :, 0], response) < 5e-3

    run = swung(np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, 150)), curved=0)
    where = flowing.place_sensors(1)
    options = {"sensors": where, "noise": 0.01, "inputs": run.inputs}
    found = flowing.assimilate(run.states[:, where], run.times, **options)
    assert relative(found.states[50:], run.states[50:]) < 0.02

    times = 0.02 * np.arange(50)
    dv.export(flowing, "plant.fmu", initial=run.states[0], sensors=[3])
    expected = flowing.predict(run.states[0], times, inputs=np.zeros(50))[:, [3]]
    assert relative(simulated("plant.fmu", times)[:, :1], expected) < 1e-8


@pytest.mark.sweep
def test_both_kinds_are_stepped_by_hand_and_traced(lagged, flowing):
    for rom in (lagged, flowing):
        dt, inputs = rom.training.spacing, np.sin(np.arange(6.0))
        times = rom.endings[-1].time + dt * np.arange(1, 7)

        def step(state, v, rom=rom, dt=dt):
            state = rom.step(state, dt, inputs=v)
            return state, rom.observe(state)

        def results(rom, times=times, inputs=inputs):
            return rom.forecast(times, inputs=inputs), rom.sample(times, 2, inputs=inputs)

        plain, traced = results(rom), eqx.filter_jit(results)(rom)
        np.testing.assert_allclose(
            np.vstack([*traced[1], traced[0]]), np.vstack([*plain[1], plain[0]]), atol=1e-8
        )
        np.testing.assert_allclose(jax.lax.scan(step, rom.start(), inputs)[1], plain[0], atol=1e-10)


def test_dynamics_with_no_tick_have_a_vector_field(flowing):
    u0 = flowing.reconstruct(a := np.array([0.3, -0.2]))
    later = flowing.step(flowing.start(u0, inputs=0.4), 1e-7, inputs=0.4)
    rate = flowing.vector_field()(0.0, a, 0.4)
    np.testing.assert_allclose(rate, (later.coefficients - a) / 1e-7, rtol=1e-5)


def test_a_file_whose_arrays_no_longer_suit_their_class_is_refused(lagged, monkeypatch):
    lagged.save("rom.h5")
    kind, narrower = type(lagged.dynamics.map), jnp.zeros((3, 1))
    step = kind.step
    monkeypatch.setattr(
        kind,
        "step",
        lambda self, *rest: step(eqx.tree_at(lambda x: x.weights, self, narrower), *rest),
    )
    with pytest.raises(dv.InputError, match=r"rom\.h5"):
        dv.load("rom.h5")


class Lagging(Flow):
    """The inputs reach it through a hidden state, which starts at one."""

    def start(self, history):
        return history.coefficients[-1], jnp.ones(1)

    def step(self, state, dt, inputs, parameters):
        a, hidden = state
        return a + dt * self.layer(jnp.hstack([a, hidden])), hidden + dt * (inputs - hidden)


def test_hidden_states_have_no_vector_field(flowing):
    rom = eqx.tree_at(lambda x: x.dynamics.map, flowing, Lagging(flowing.dynamics.map.layer))
    with pytest.raises(dv.InputError, match="hidden states"):
        rom.vector_field()
