import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import orders

from fom.burgers import Burgers

VISCOSITY = 0.1


def cole_hopf(x, t):
    decay = np.exp(-(np.pi**2) * VISCOSITY * t)
    return 2 * VISCOSITY * np.pi * decay * np.sin(np.pi * x) / (2 + decay * np.cos(np.pi * x))


def error(mesh, dt):
    solver = Burgers(VISCOSITY, mesh, lambda x: cole_hopf(np.asarray(x), 0), dt)
    return np.abs(solver.solve([0, 0.5])[-1] - cole_hopf(np.asarray(solver.x), 0.5)).max()


@pytest.mark.sweep
def test_second_order_in_space_on_a_graded_mesh():
    meshes = [np.linspace(0, 1, n + 1) ** 1.3 for n in (16, 32, 64)]
    assert orders([error(mesh, 1e-3) for mesh in meshes]) == pytest.approx(2, abs=0.1)


def test_second_order_in_time():
    assert orders([error(2048, dt) for dt in (0.125, 0.0625)]) == pytest.approx(2, abs=0.1)


def test_convection_conserves_energy(solver):
    u = np.random.default_rng(0).standard_normal(len(solver.x))
    assert abs(u @ solver.bilinear(u, u)) < 1e-12


@pytest.mark.sweep
def test_both_modes_of_differentiation_match_finite_differences():
    def energy(viscosity):
        return jnp.sum(Burgers(viscosity, 32, dt=0.01).solve([0, 0.2])[-1] ** 2)

    slope = float(energy(0.02 + 1e-6) - energy(0.02 - 1e-6)) / 2e-6
    assert jax.grad(energy)(0.02) == pytest.approx(slope, rel=1e-6)
    assert jax.vmap(jax.jacfwd(energy))(jnp.array([0.02]))[0] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"mesh": 1}, {"mesh": [0, 2, 1, 3, 4]}, {"viscosity": -1.0}, {"initial": [1.0]}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=r"elements|increasing|viscosity|interior"):
        Burgers(**options)
