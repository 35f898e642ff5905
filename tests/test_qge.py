import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fom.qge import QGE
from fom.qge.coarse_start import CoarseStart


def grid(solver):
    return np.meshgrid(*solver.grid, indexing="ij")


def manufactured_stream(x, y):
    """Analytic, with infinitely many sine modes."""
    across = jnp.sin(jnp.pi * x) / (1.6 - jnp.cos(jnp.pi * x))
    along = jnp.sin(jnp.pi * y / 2) / (1.2 - jnp.cos(jnp.pi * y / 2))
    return 0.01 * across * along


def d(function, axis):
    return jax.grad(function, axis)


def manufactured_vorticity(x, y):
    return -d(d(manufactured_stream, 0), 0)(x, y) - d(d(manufactured_stream, 1), 1)(x, y)


@pytest.mark.sweep
def test_spectral_convergence_on_a_manufactured_solution():
    reynolds, rossby, psi, w = 20.0, 0.5, manufactured_stream, manufactured_vorticity

    @jax.jit
    @jnp.vectorize
    def wind(x, y):
        jacobian = d(w, 0)(x, y) * d(psi, 1)(x, y) - d(w, 1)(x, y) * d(psi, 0)(x, y)
        diffusion = (d(d(w, 0), 0)(x, y) + d(d(w, 1), 1)(x, y)) / reynolds
        return rossby * (jacobian - diffusion) - d(psi, 0)(x, y)

    errors = []
    for n in (13, 25, 49):
        solver = QGE((n, 2 * n - 1), reynolds, rossby, forcing=wind)
        steady = jax.jit(jnp.vectorize(w))(*grid(solver))
        final = solver.observe(solver.advance(solver.start(steady), 0.2))["states"]
        errors.append(np.abs(final - steady).max() / np.abs(steady).max())
    gains = np.array(errors[:-1]) / errors[1:]
    assert gains[1] > 100 * gains[0] > 1e4
    assert errors[-1] < 1e-9


def test_frequency_of_a_rossby_basin_mode():
    rossby, wavenumber = 0.01, np.pi * np.hypot(1, 0.5)
    solver = QGE((97, 9), 1e12, rossby, forcing=lambda x, y: 0 * x)
    x, y = grid(solver)
    mode = np.sin(np.pi * x) * np.sin(np.pi * y / 2) * np.exp(1j * wavenumber * x)
    # -Laplace(mode) = -2 i K d(mode)/dx, by the dispersion relation.
    slope = np.pi * np.cos(np.pi * x) + 1j * wavenumber * np.sin(np.pi * x)
    vorticity = -2j * wavenumber * slope * np.sin(np.pi * y / 2) * np.exp(1j * wavenumber * x)
    times = np.linspace(0, 0.4, 21)
    streams = jax.vmap(solver.stream_function)(solver.solve(1e-8 * vorticity.real, times, 10))
    parts = np.column_stack([mode.real.ravel(), -mode.imag.ravel()])
    cosine, sine = np.linalg.lstsq(parts, np.reshape(streams, (len(times), -1)).T)[0]
    frequency = np.polyfit(times, np.unwrap(np.arctan2(sine, cosine)), 1)[0]
    assert frequency == pytest.approx(1 / (2 * rossby * wavenumber), rel=1e-3)


@given(st.integers(0, 2**16), st.sampled_from([(17, 33), (12, 20)]))
def test_the_jacobian_conserves_energy_and_enstrophy(seed, shape):
    solver = QGE(shape)
    noise = np.random.default_rng(seed).standard_normal(shape)
    w = np.asarray(solver.observe(solver.start(noise))["states"])
    jacobian = np.asarray(solver.jacobian(w))
    assert np.abs(jacobian).max() > 1e-3
    for field in (w, np.asarray(solver.stream_function(w))):
        assert abs(np.sum(field * jacobian)) < 1e-12 * np.sum(np.abs(field * jacobian))


@pytest.mark.sweep
def test_cfl_steps_and_float32_agree_with_small_fixed_steps():
    reference = QGE((17, 33)).solve(np.zeros((17, 33)), np.array([0, 0.1]), 1000)[-1]
    for dtype in (np.float64, np.float32):
        solver = QGE((17, 33), dtype=dtype)
        states = solver.observe(solver.advance(solver.start(), 0.1))["states"]
        assert states.dtype == dtype
        assert np.abs(states - reference).max() < 1e-4 * np.abs(reference).max()


@pytest.mark.sweep
def test_gradients_through_the_solver():
    def enstrophy(reynolds):
        solver = QGE((9, 17), reynolds)
        return jnp.sum(solver.solve(jnp.zeros((9, 17)), np.array([0, 0.1]), 40)[-1] ** 2)

    slope = float(enstrophy(50.001) - enstrophy(49.999)) / 0.002
    assert jax.grad(enstrophy)(50.0) == pytest.approx(slope, rel=1e-6)
    assert jax.vmap(jax.jacfwd(enstrophy))(jnp.array([50.0]))[0] == pytest.approx(slope, rel=1e-6)


@pytest.mark.sweep
def test_a_coarse_start_is_the_coarse_flow_until_the_switch_and_the_fine_one_after():
    coarse, fine = QGE((17, 33)), QGE((33, 65))
    both = CoarseStart(coarse, fine, 0.05)
    switched = both.advance(both.start(), 0.05)
    expected = coarse.observe(coarse.advance(coarse.start(), 0.05))["states"]
    np.testing.assert_allclose(both.observe(switched)["states"][::2, ::2], expected, atol=1e-10)
    later = both.advance(both.start(), 0.08)["spectrum"]
    np.testing.assert_allclose(later, fine.advance(switched, 0.08)["spectrum"], atol=1e-10)
    assert np.abs(later[..., 6:, :]).max() > 1e-3
