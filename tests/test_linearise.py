"""Equilibria, eigenvalues and responses, against exact ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import lifted, linear_fit, relative, solved, wave, with_equation, with_noise
from hypothesis import given
from hypothesis import strategies as st
from models import LINEAR, RESONANCE, SHAPES, G, swung
from scipy.signal import freqz

import ddvms_jax as dv
from ddvms_jax.analysis.linear import LinearSystem
from ddvms_jax.dynamics.model import galerkin_model
from fom.ginzburg_landau import GinzburgLandau

OMEGA = np.linspace(0, 4.5, 40)
EXACT = {"closure": "2s", "trust": False, "bounded": False}


def response_of(system, omega):
    eye = np.eye(len(system.A))
    return (
        np.array([system.C @ np.linalg.solve(1j * w * eye - system.A, system.B) for w in omega])
        + system.D
    )


def test_a_stuart_landau_oscillator_on_a_mean_that_was_left_in():
    def rate(u):
        z = complex(*u)
        z *= 0.15 + 1.3j - (0.15 + 0.1j) * abs(z) ** 2
        return [z.real, z.imag]

    times, shapes = 0.1 * np.arange(300), lifted(np.eye(3))
    paths = (solved(rate, start, times) for start in ([0.05, 0], [1.3, 0.3]))
    runs = [dv.Snapshots(a @ shapes[:2] + shapes[2], times) for a in paths]
    family = dv.Family(dv.Cubic(), dv.Ridge([1e-12]))
    local = dv.fit(runs, r=3, center=False, families=family, **EXACT).linearise()
    np.testing.assert_allclose(local.eigenvalues, [0.15 + 1.3j, 0.15 - 1.3j, 0], atol=1e-3)
    assert local.physical.tolist() == [True, True, False]
    np.testing.assert_allclose(local.equilibrium, shapes[2], atol=1e-4)
    assert abs(np.vdot(local.modes[:, 0], shapes[0] - 1j * shapes[1])) == pytest.approx(
        2**0.5, 1e-4
    )


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_zero_of_a_mean_comes_after_modes_that_decay(noise):
    times = 0.1 * np.arange(150)
    states = with_noise(wave(times) * np.exp(-0.1 * times)[:, None] + 0.5, noise)
    family = dv.Family(dv.Linear(), dv.Ridge([1e-10]))
    local = linear_fit(dv.Snapshots(states, times), 3, center=False, families=family).linearise()
    np.testing.assert_allclose(local.eigenvalues[:2], [-0.1 + 2j, -0.1 - 2j], atol=0.01)
    np.testing.assert_allclose(local.equilibrium, 0.5, atol=0.01)


def test_near_picks_among_equilibria_and_one_outside_the_data_is_warned_of():
    def rate(u):
        return np.array([u[1], u[0] - u[0] ** 3 - 0.2 * u[1]])

    times, family = 0.05 * np.arange(200), dv.Family(dv.Cubic(constant=True), dv.Ridge([1e-14]))
    data = dv.Snapshots(solved(rate, [1.3, 0], times), times)
    rom = dv.fit(data, r=2, families=family, **EXACT)
    np.testing.assert_allclose(rom.linearise().equilibrium, [1, 0], atol=1e-4)
    with pytest.warns(dv.ExtrapolationWarning) as said:
        saddle = rom.linearise(near=[0.1, 0])
    assert "equilibrium lies outside" in str(said[-1].message)
    np.testing.assert_allclose(saddle.eigenvalues, np.sort(np.roots([1, 0.2, -1]))[::-1], atol=1e-2)


def test_the_response_of_a_field_and_of_an_output(oscillator):
    local = oscillator.linearise()
    exact = np.array([np.linalg.solve(1j * w * np.eye(2) - LINEAR, G) for w in OMEGA]) @ SHAPES
    assert relative(local.frequency_response(OMEGA)[..., 0], exact) < 1e-4
    assert relative(response_of(local.state_space(), OMEGA)[..., 0], exact) < 1e-4
    some = local.frequency_response(OMEGA, sensors=["drag", 3])[..., 0]
    np.testing.assert_allclose(some, np.c_[np.ones(len(OMEGA)), exact[:, 3]], atol=1e-3)
    np.testing.assert_allclose(
        dv.plot.response(local, OMEGA + 0).lines[0].get_ydata(), np.linalg.norm(exact, axis=1), 1e-4
    )


def test_a_steady_input_moves_the_equilibrium_to_where_the_system_settles(oscillator):
    settled = swung(np.array([0.0, 60.0]), lambda t: 0.8 + 0 * t).states[-1]
    assert relative(oscillator.linearise(inputs={"push": 0.8}).equilibrium, settled) < 1e-4


def test_a_model_with_memory_has_the_poles_and_the_response_of_its_difference_equation(resonator):
    local, exact = resonator.linearise(), freqz(*RESONANCE, 0.5 * OMEGA)[1]
    poles = np.log(np.roots(RESONANCE[1])) / 0.5
    np.testing.assert_allclose(local.eigenvalues[local.physical], poles, atol=1e-5)
    assert local.physical[:2].all()
    assert relative(local.frequency_response(OMEGA).ravel(), exact) < 1e-5
    assert relative(response_of(local.state_space(), OMEGA).ravel(), exact) < 3e-3


@given(st.integers(0, 1000), st.integers(0, 6))
def test_a_continuous_system_responds_like_any_stable_one_with_delays(seed, delay):
    random = np.random.default_rng(seed)
    step, core = np.eye(3 + delay, k=1), random.standard_normal((3, 3))
    step[:3, :3] = 0.9 * core / np.abs(np.linalg.eigvals(core)).max()
    pushed, seen = random.standard_normal((3 + delay, 2)), random.standard_normal((2, 3 + delay))
    system = LinearSystem(
        (step - np.eye(3 + delay)) / 0.5, pushed / 0.5, seen, np.zeros((2, 2)), 0.5
    )
    turns = np.exp(0.5j * OMEGA)
    exact = np.array(
        [z * seen @ np.linalg.solve(z * np.eye(len(step)) - step, pushed) for z in turns]
    )
    assert relative(system.response(OMEGA), exact) < 1e-10
    assert relative(system.continuous().response(OMEGA), exact) < 1e-2


def test_the_report_gives_frequencies_and_growth_rates(oscillator, tmp_path):
    oscillator.report(tmp_path / "fit.html")
    text = (tmp_path / "fit.html").read_text()
    assert all(part in text for part in ("growth rate", "-0.4", "1.997", "response of the state"))


@pytest.mark.parametrize("seed", range(3))
def test_a_steady_oscillation_is_not_said_to_grow_by_round_off(seed):
    times = 0.2 * np.arange(100)
    family = dv.Family(dv.Linear(constant=True), dv.Ridge(1e-8), dv.StableLinear(steady=0.5))
    data = dv.Snapshots(with_noise(wave(times), 0.02, seed), times)
    local = linear_fit(data, families=family).linearise()
    assert local.cells()[1][0] == "0"
    assert "of which 0 grow" in repr(local)


def test_what_cannot_be_linearised_says_why(oscillator, rom):
    drifting = replace(oscillator.model.unclosed().galerkin, constant=np.ones(2))
    endless = with_equation(oscillator, model=galerkin_model(drifting, oscillator.model.known))
    for call, message in (
        (endless.linearise, "no equilibrium"),
        (lambda: oscillator.linearise(inputs=[1, 2]), "takes 1 input"),
        (lambda: rom.linearise().frequency_response([1.0]), "no inputs"),
        (dv.load(Path(__file__).parent / "formats" / "rom-v2.h5").linearise, "older release"),
    ):
        with pytest.raises(dv.InputError, match=message):
            call()


def test_small_waves_of_the_ginzburg_landau_solver_grow_as_its_leading_mode_does():
    flow = GinzburgLandau()
    u = flow.solve(1e-9 * np.exp(-(flow.x**2)), np.zeros(101), 1.0)[:, 70]
    assert np.log(u[-1] / u[-2]) == pytest.approx(flow.leading_eigenvalue, abs=1e-4)
