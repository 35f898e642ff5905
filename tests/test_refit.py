"""`rom.refit`, plainly and under JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lifted, predator_prey, relative, slow, solved, with_noise
from models import LINEAR, SHAPES, G, rung, swung

import ddvms_jax as dv
from fom.burgers import Burgers

PLAIN = dv.Family(dv.Quadratic(normalize=True), dv.Ridge(1e-6))
FITS = {
    "Galerkin": {"closure": "none"},
    "two scales": {"closure": "2s", "families": PLAIN},
    "three scales": {
        "families": dv.Family(dv.Linear(), dv.Ridge()),
        "small_families": PLAIN,
        "r1": 2,
    },
    "truncated": {"closure": "2s", "families": dv.Family(dv.Quadratic(), dv.TruncatedSVD(9))},
    "conserving": {"closure": "2s", "families": dv.Family(dv.Conserving(), dv.Ridge(1e-6))},
}


def burgers(viscosity):
    return Burgers(viscosity, mesh=128, dt=5e-3)


def last_energy(rom, snapshots):
    return jnp.sum(
        rom.integrate(np.array(rom.training.first_coefficients), snapshots.times)[-1] ** 2
    )


@pytest.mark.parametrize(
    "name", ["three scales", *slow("Galerkin", "two scales", "truncated", "conserving")]
)
def test_the_gradient_through_the_fit_is_that_of_fresh_fits(problem, snapshots, solver, name):
    rom = dv.select(problem, horizon=1.0, **FITS[name])
    assert (rom.selection.r1 == 2) == (name == "three scales")
    again = rom.refit(snapshots, solver)
    np.testing.assert_allclose(
        again.model.closure.weights(), rom.model.closure.weights(), atol=1e-7
    )

    def energy(viscosity):
        return last_energy(rom.refit(snapshots, burgers(viscosity)), snapshots)

    value, slope = jax.jit(jax.value_and_grad(energy))(6e-3)
    assert value == pytest.approx(float(energy(6e-3)), rel=1e-7)
    assert slope == pytest.approx(float(energy(6.001e-3) - energy(5.999e-3)) / 2e-6, rel=1e-4)


def test_a_new_system_gives_what_a_fit_with_these_modes_gives(problem, snapshots, basis):
    rom = dv.select(problem, horizon=1.0, trust=True, **FITS["two scales"])
    other = burgers(8e-3)
    data = dv.Snapshots(other.solve(snapshots.times[:150]), snapshots.times[:150])
    fresh = dv.select(dv.reduce(data, other, basis), horizon=1.0, **FITS["two scales"])
    again, later = rom.refit(data, other), snapshots.times[150:160]
    assert rom.trust
    assert isinstance(again, dv.ROM)
    assert again.trust.verdict == "unknown"
    assert relative(again.forecast(later), fresh.forecast(later)) < 1e-8


def test_with_no_system_the_galerkin_terms_stay(problem, snapshots):
    rom = dv.select(problem, horizon=1.0, **FITS["two scales"])
    again = rom.refit(snapshots)
    np.testing.assert_array_equal(again.model.galerkin.linear, rom.model.galerkin.linear)
    assert last_energy(again, snapshots) == pytest.approx(
        float(last_energy(rom, snapshots)), rel=0.02
    )


def test_a_learned_model_follows_new_data_and_is_saved(oscillator, tmp_path):
    times = 100 + 0.05 * np.arange(340)
    data = swung(times, curved=-0.3)
    oscillator.refit(data.between(stop=times[299])).save(tmp_path / "rom.h5")
    forecast = dv.load(tmp_path / "rom.h5").forecast(times[300:], inputs=data.inputs[300:])
    assert relative(forecast, data.states[300:]) < 1e-3


def test_a_model_with_memory_is_refitted_by_its_recipe(resonator, tmp_path):
    same, data = resonator.refit(rung(300, 0)), rung(340, 1)
    np.testing.assert_allclose(same.dynamics.map.free(), resonator.dynamics.map.free(), atol=1e-9)
    louder = dv.Snapshots(3 * data.states[:300], data.times[:300], inputs=data.inputs[:300])
    forecast = resonator.refit(louder).forecast(data.times[300:], inputs=data.inputs[300:])
    assert relative(forecast, 3 * data.states[300:]) < 1e-4
    resonator.save(tmp_path / "rom.h5")
    with pytest.raises(dv.InputError, match="does not hold the recipe"):
        dv.load(tmp_path / "rom.h5").refit(louder)


@pytest.mark.sweep
def test_a_trajectory_fit_is_repeated_but_not_traced():
    times = np.linspace(0, 20, 201)
    data = dv.Snapshots(with_noise(lifted(solved(predator_prey, [2.5, 1.0], times)), 0.02), times)
    family = dv.Family(dv.Quadratic(constant=True), dv.Ridge(1e-8), dv.Trajectory())
    rom = dv.fit(data, r=2, closure="2s", families=family, center=False, trust=False)
    later = 20 + times[1:40]
    assert relative(rom.refit(data).forecast(later), rom.forecast(later)) < 1e-6
    with pytest.raises(dv.InputError, match="regression on rates"):
        jax.grad(lambda k: last_energy(rom.refit(data, lambda u: -k * u), data))(1.0)


@pytest.mark.sweep
def test_a_cubic_system_is_traced_only_where_the_model_is_cubic():
    times = np.linspace(0, 3, 61)

    def rate(u, cubic):
        return jnp.roll(u, 1) - jnp.roll(u, -1) - cubic * u**3

    data = dv.Snapshots(solved(lambda u: rate(u, 0.5), np.cos(np.arange(6)), times), times)
    options = {"r": 3, "horizon": 3.0, "trust": False} | FITS["two scales"]

    def energy(rom, cubic):
        return last_energy(rom.refit(data, lambda u: rate(u, cubic)), data)

    rom, linear = (dv.fit(data, lambda u, c=c: rate(u, c), **options) for c in (0.5, 0.0))
    traced = jax.vmap(lambda cubic: energy(rom, cubic))(jnp.array([0.4, 0.6]))
    np.testing.assert_allclose(traced, [energy(rom, 0.4), energy(rom, 0.6)], rtol=1e-6)
    assert np.isnan(jax.jit(lambda cubic: energy(linear, cubic))(0.5))


def test_assembled_matrices_with_inputs_may_be_traced():
    data, options = swung(0.05 * np.arange(100), curved=0), {"r": 2, "closure": "none"}

    def system(factor):
        return dv.Assembled(
            linear=factor * SHAPES.T @ LINEAR @ SHAPES, input_matrix=(G @ SHAPES)[:, None]
        )

    rom = dv.fit(data, system(1.2), horizon=data.times[-1], center=False, trust=False, **options)

    def path(factor):
        again = rom.refit(data, system(factor))
        return again.integrate(rom.project(data.states[0]), data.times, inputs=data.inputs)

    assert relative(jax.jit(path)(1.0), rom.project(data.states)) < 1e-4


def test_a_system_that_is_not_traced_may_be_refitted_under_jit(problem, snapshots, solver):
    rom = dv.select(problem, horizon=1.0, **FITS["two scales"])

    def energy(factor):
        return factor * last_energy(rom.refit(snapshots, solver), snapshots)

    assert jax.jit(energy)(1.0) == pytest.approx(float(last_energy(rom, snapshots)))


def test_what_cannot_be_refitted_is_refused(problem, snapshots):
    rom = dv.select(problem, horizon=1.0, **FITS["two scales"])
    with pytest.raises(dv.InputError, match=r"jax\.numpy"):
        jax.grad(lambda k: last_energy(rom.refit(snapshots, lambda u: np.sin(k * u)), snapshots))(
            1.0
        )
    with pytest.raises(dv.InputError, match="shape"):
        rom.refit(dv.Snapshots(snapshots.states[:][:, :5], snapshots.times))
    with pytest.raises(dv.InputError, match="Expected snapshots"):
        rom.refit(problem)
