"""The standard closures, each against a plain NumPy version."""

import re

import numpy as np
import pytest
from helpers import relative, solved

import ddvms_jax as dv
from ddvms_jax.search.recipe import Runs

R, COUNT = 5, 48
X = np.arange(1, COUNT + 1) / (COUNT + 1)
STIFFNESS = (2 * np.eye(COUNT) - np.eye(COUNT, k=1) - np.eye(COUNT, k=-1)) * (COUNT + 1) ** 2
SLOPE = (np.eye(COUNT, k=1) - np.eye(COUNT, k=-1)) * (COUNT + 1) / 2
BURGERS = dv.Assembled(linear=-6e-3 * STIFFNESS, bilinear=lambda wind, u: -wind * (SLOPE @ u))


@pytest.fixture(scope="module")
def data():
    times = np.linspace(0, 0.8, 81)
    return dv.Snapshots(solved(BURGERS.residual, np.exp(-(((X - 0.3) / 0.12) ** 2)), times), times)


@pytest.fixture(scope="module")
def problem(data):
    return dv.reduce(data, BURGERS, dv.pod(data, R))


def rates_of(recipe, problem, index=12):
    """Of one candidate at a state, with the numbers in its description."""
    (bound,), a = recipe.list_first(problem), problem.coefficients[30]
    rate = bound.fit(Runs(problem))[index].model.rates(a[None])[0]
    return a, rate, [float(x) for x in re.findall(r"\d[\d.e+-]*", bound.describe(index))]


def project(problem):
    modes = np.asarray(problem.basis.modes)
    stiffness = modes.T @ STIFFNESS @ modes
    return modes, stiffness / np.linalg.norm(stiffness, 2)


@pytest.mark.parametrize("stiffness", [None, STIFFNESS], ids=["from the equation", "given"])
@pytest.mark.parametrize("kind", ["constant", "modal", "smagorinsky"])
def test_eddy_viscosities(problem, kind, stiffness):
    a, found, (rate,) = rates_of(dv.EddyViscosity(kind, stiffness=stiffness), problem)
    (modes, diffusion), every = project(problem), problem.coefficients
    usual = np.mean([x @ diffusion @ x for x in every])
    shares = {"modal": np.arange(1, R + 1) / R, "smagorinsky": np.sqrt(a @ diffusion @ a / usual)}
    closure = found - modes.T @ BURGERS.residual(modes @ a)
    assert relative(closure, -rate * shares.get(kind, 1) * (diffusion @ a)) < 5e-3


def test_leray_filters_the_wind_alone(problem):
    a, found, (width,) = rates_of(dv.Leray(), problem)
    modes, diffusion = project(problem)
    wind, u = modes @ np.linalg.solve(np.eye(R) + width * diffusion, a), modes @ a
    galerkin, expected = (modes.T @ (BURGERS.linear @ u - x * (SLOPE @ u)) for x in (u, wind))
    assert relative(found - galerkin, expected - galerkin) < 5e-3


def test_time_relaxation(problem):
    a, found, (rate, width) = rates_of(dv.TimeRelaxation(), problem)
    modes, diffusion = project(problem)
    rough = a - np.linalg.solve(np.eye(R) + width * diffusion, a)
    assert relative(found - modes.T @ BURGERS.residual(modes @ a), -rate * rough) < 0.01


def test_petrov_galerkin_minimises_the_residual_of_a_step(problem):
    a, found, (step,) = rates_of(dv.PetrovGalerkin(), problem, 16)
    wide = np.asarray(problem.wide_basis.wide_modes)
    u = (modes := wide[:, :R]) @ a
    jacobian = BURGERS.linear - np.diag(SLOPE @ u) - u[:, None] * SLOPE
    rates = wide.T @ BURGERS.residual(u)
    expected = np.linalg.lstsq(wide.T @ (modes - step * jacobian @ modes), rates)[0]
    assert relative(found - rates[:R], expected - rates[:R]) < 5e-3


def test_a_closure_finds_its_constant_can_be_closed_and_is_saved(data, tmp_path):
    def fit(**options):
        rom = dv.fit(data, BURGERS, r=R, center=False, horizon=0.8, trust=False, **options)
        return rom, relative(
            rom.project(rom.predict(data.states[0], data.times)), rom.project(data.states)
        )

    errors = [fit(closure="none")[1]]
    for closed in (False, True):
        rom, error = fit(
            recipes=[dv.EddyViscosity("smagorinsky", stiffness=STIFFNESS, closed=closed)]
        )
        assert error < 0.8 * errors[-1]
        errors.append(error)
    rom.save(tmp_path / "rom.h5")
    again = dv.load(tmp_path / "rom.h5")
    assert "smagorinsky eddy viscosity, closed by data" in repr(again)
    np.testing.assert_array_equal(*(x.forecast([0.9]) for x in (rom, again)))


def test_what_a_closure_lacks_is_named(data):
    inviscid = dv.Assembled(bilinear=BURGERS.bilinear)
    for system, recipe, cause in (
        (None, dv.Leray(), "needs the system"),
        (inviscid, dv.TimeRelaxation(), "Give stiffness="),
        (BURGERS, dv.Leray(stiffness=np.eye(3)), "48 rows"),
    ):
        with pytest.raises(dv.InputError, match=cause):
            dv.fit(data, system, r=R, center=False, recipes=[recipe])


@pytest.mark.parametrize("closed", [False, True])
def test_a_closure_with_a_stiffness_is_fitted_again_to_the_same_model(data, closed):
    recipe = dv.EddyViscosity("constant", stiffness=STIFFNESS, closed=closed)
    rom = dv.fit(data, BURGERS, r=R, center=False, recipes=[recipe], trust=False, bounded=False)
    for system in (BURGERS, None):
        before, after = (
            (x.model.known.get("standard") or x.model.closure).linear
            for x in (rom, rom.refit(data, system))
        )
        np.testing.assert_allclose(after, before, rtol=1e-8, atol=1e-10)


def test_petrov_galerkin_is_not_fitted_again_in_fewer_modes(data):
    rom = dv.fit(data, BURGERS, r=R, center=False, recipes=[dv.PetrovGalerkin()], trust=False)
    with pytest.raises(dv.InputError, match="spare modes"):
        rom.refit(data, BURGERS)


def test_leading_modes_with_no_diffusion_get_no_closure():
    linear, times = np.diag([0.1, 0.1, -2.0]) + np.diag([1, 0], 1) - np.diag([1, 0], -1), X * 9
    system = dv.Assembled(linear=linear)
    data = dv.Snapshots(solved(system.residual, [1.0, 0.0, 0.01], times), times)
    problem = dv.reduce(data, system, dv.pod(data, 2))
    a, found, _ = rates_of(dv.EddyViscosity("smagorinsky"), problem)
    np.testing.assert_allclose(found, problem.galerkin.rates(a[None])[0])
