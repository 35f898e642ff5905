"""Complex fields go in, and complex forecasts come out."""

import jax
import numpy as np
import pytest
from helpers import linear_fit, relative

import ddvms_jax as dv
from ddvms_jax.formats import load

X, TIMES = np.linspace(-5, 5, 32), 0.1 * np.arange(90)
# Two eigenstates of a harmonic oscillator. The state is real at first.
SHAPES = np.array([np.exp(-(X**2) / 2), X * np.exp(-(X**2) / 2)])
PSI = np.exp(-1j * np.outer(TIMES, [0.5, 1.5])) @ SHAPES
HAMILTONIAN = SHAPES.T * [0.5, 1.5] @ np.linalg.pinv(SHAPES.T)
DATA = dv.Snapshots(PSI[:60], TIMES[:60], outputs={"middle": PSI[:60, 9]})


@pytest.fixture(scope="module")
def rom(tmp_path_factory):
    noise = 1e-3 * np.random.default_rng(0).standard_normal((60, 32, 2)) @ [1, 1j]
    path = tmp_path_factory.mktemp("complex") / "rom.h5"
    linear_fit(
        dv.Snapshots(PSI[:60] + noise, TIMES[:60], outputs=DATA.outputs), 4, trust=True
    ).save(path)
    return dv.load(path)


def test_every_kind_of_forecast_is_complex(rom):
    later, recent = TIMES[60:], dv.Snapshots(PSI[50:60], TIMES[50:60])
    each = [rom.forecast(later), rom.forecast(later, after=recent), rom.sample(later, 2)[0]]
    each += [
        rom.predict(PSI[0].real, TIMES)[60:],
        jax.jit(lambda u: rom.reconstruct(rom.project(u)))(PSI[60:]),
    ]
    assert max(relative(forecast, PSI[60:]) for forecast in each) < 0.02
    assert relative(rom.outputs(rom.forecast_coefficients(later))["middle"], PSI[60:, 9]) < 0.02


def test_a_band_bounds_the_real_and_the_imaginary_parts(rom):
    low, high = rom.band(TIMES[60:])
    for part in (np.real, np.imag):
        assert np.mean((part(low) <= part(PSI[60:])) & (part(PSI[60:]) <= part(high))) > 0.8
        assert np.max(part(high - low)) < 0.05
    assert "imaginary part" in dv.plot.forecast(rom, TIMES[60:], 32 + 9, DATA).get_ylabel()


def test_a_complex_equation_with_a_hermitian_mass_matrix():
    mass = np.eye(32) + 0.3j * (np.eye(32, k=1) - np.eye(32, k=-1))
    system = dv.Assembled(mass=mass, linear=-1j * mass @ HAMILTONIAN)
    rom = dv.fit(DATA, system, 4, closure="none", trust=False, max_step=0.02)
    modes = rom.basis.as_fields(rom.basis.modes.T)
    np.testing.assert_allclose((modes.conj() @ mass @ modes.T).real, np.eye(4), atol=1e-12)
    assert relative(rom.predict(PSI[0], TIMES), PSI) < 1e-6


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", ["a.h5", "a.mat", "a.csv", "a.npy", "u_*.npy"])
def test_complex_states_survive_their_files(tmp_path, monkeypatch, name, on_disk):
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0 if on_disk else 2**28)
    if "*" in name:
        for index, state in enumerate(DATA.states):
            np.save(tmp_path / f"u_{index}.npy", state)
    else:
        dv.export(DATA, tmp_path / name)
    snapshots = dv.load_snapshots(tmp_path / name, times=DATA.times if "npy" in name else None)
    np.testing.assert_array_equal(snapshots.states[:], DATA.states)
    np.testing.assert_allclose(
        dv.pod(snapshots, 4).singular_values, dv.pod(DATA, 4).singular_values
    )
