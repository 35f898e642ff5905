from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import random_operators, relative, rms_error, slow, solved, with_equation
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.arrays import namespace
from ddvms_jax.dynamics.features import Block, Weighted
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.term import UNDRIVEN
from ddvms_jax.reduction.hyperreduction import hyperreduce

TIMES = np.linspace(0, 1.5, 121)


@given(st.integers(0, 999), st.integers(0, 4))
def test_monomials_have_the_jacobians_and_the_projection_of_their_definition(seed, degree):
    random, block = np.random.default_rng(seed), Monomials(0, degree)
    term = Weighted(block, random.standard_normal((4, len(block.degrees(4)))))
    a, modes = random.standard_normal((3, 4)), np.linalg.qr(random.random((4, 2)))[0]
    steps = 1e-6 * np.eye(4)
    slopes = np.stack([term.rates(a + h) - term.rates(a - h) for h in steps], axis=-1) / 2e-6
    np.testing.assert_allclose(term.jacobians(a), slopes, atol=1e-6)
    expected = term.rates(a[:, :2] @ modes.T) @ modes
    np.testing.assert_allclose(term.rotate(modes).rates(a[:, :2]), expected, atol=1e-10)


def flame(points):
    x = np.linspace(0, 1, points + 2)[1:-1]
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    system = dv.Assembled(linear=0.02 * (points + 1) ** 2 * second, pointwise=arrhenius)
    start = 0.5 * np.sin(np.pi * x) + 0.2 * np.sin(2 * np.pi * x)
    return system, dv.Snapshots(solved(system.residual, start, TIMES), TIMES)


def arrhenius(u):
    return 8 * (1 - u) * np.exp(-3 / (1 + 2 * u))


@pytest.mark.sweep
def test_an_arrhenius_term_is_hyperreduced_closed_and_saved_without_code(tmp_path):
    system, snapshots = flame(80)
    problem = dv.reduce(snapshots, system, dv.pod(snapshots, 3))
    a = problem.coefficients[::20]
    exact = np.array([system.residual(u) for u in problem.basis.reconstruct(a)])
    assert relative(problem.galerkin.rates(a), exact @ problem.basis.modes) < 1e-4
    assert len(problem.galerkin.known["pointwise"].offsets) < 40
    rom = dv.select(problem, horizon=1.5, budget=50)
    assert rom.selection.error < rom.selection.galerkin_error / 5
    assert "sampled at" in str(rom)
    rom.save(tmp_path / "rom.h5")
    assert rms_error(dv.load(tmp_path / "rom.h5"), problem) == pytest.approx(rom.selection.error)
    assert rms_error(dv.refine(rom, snapshots, steps=3), problem) <= 1.01 * rom.selection.error


@pytest.mark.parametrize(
    ("reaction", "misfit"), [(lambda u: u - u**3, 1e-8), (arrhenius, 1e-2)], ids=["cubic", "exp"]
)
def test_any_right_hand_side_is_fitted_by_a_polynomial_that_says_how_well(reaction, misfit):
    system = replace(flame(30)[0], pointwise=reaction)
    snapshots = dv.Snapshots(solved(system.residual, flame(30)[1].states[0], TIMES), TIMES)
    problem = dv.reduce(snapshots, lambda u: system.residual(u), dv.pod(snapshots, 3))
    a = problem.coefficients[::20]
    exact = np.array([system.residual(u) for u in problem.basis.reconstruct(a)])
    assert relative(problem.galerkin.rates(a), exact @ problem.basis.modes) < misfit
    rom = dv.select(problem, horizon=1.5, closure="2s")
    assert "not quadratic" in str(rom)
    assert rom.selection.error < rom.selection.galerkin_error / 3


@dataclass(frozen=True)
class Sines(Block):
    label = "sines"

    def degrees(self, r):
        return np.zeros(r)

    def __call__(self, a, drive=UNDRIVEN):
        return namespace(a).sin(a)


def test_features_from_outside_the_package_are_fitted_searched_and_saved(tmp_path):
    times = np.linspace(0, 30, 301)
    truth = solved(lambda v: np.array([v[1], -np.sin(v[0])]), [2.8, 0.0], times)
    problem = dv.ReducedProblem.from_operators(
        times[:200], np.pad(truth[:200], ((0, 0), (0, 1))), r=2
    )
    family = dv.Family(dv.Linear(blocks=[Sines()]), dv.Ridge(1e-12), dv.Trajectory(1))
    dv.select(problem, families=family, bounded=False).save(tmp_path / "rom.h5")
    rom = dv.load(tmp_path / "rom.h5")
    np.testing.assert_allclose(rom.model.fitted["sines"].weights, [[0, 0], [-1, 0]], atol=1e-4)
    assert relative(rom.forecast(times[200:]), truth[200:]) < 1e-3


def every_kind_of_term():
    random = np.random.default_rng(0)
    modes = np.linalg.qr(random.standard_normal((20, 4)))[0]
    network = NeuralClosure(np.ones(4), np.ones(4), width=5, depth=1, bounded=False)
    return {
        "cubic": Weighted(Monomials(3, 3), 0.2 * random.standard_normal((4, 20))),
        "sines": Weighted(Sines(), random.standard_normal((4, 4))),
        "sampled": hyperreduce(np.tanh, np.zeros(20), modes, modes.T, random.random((9, 4)), 4)[0],
        "network": jax.tree.map(lambda x: x + 0.1 if hasattr(x, "shape") else x, network),
    }


@pytest.mark.parametrize(
    "stepper", ["rk4", "backward-euler", *slow("bdf2", "crank-nicolson", "Tsit5")]
)
@pytest.mark.parametrize("kind", ["cubic", "sines", "sampled", "network"])
def test_every_stepper_takes_every_kind_of_term(rom, stepper, kind):
    model = galerkin_model(random_operators(0, 4), {kind: every_kind_of_term()[kind]})
    start, times = np.array([0.5, 0.2, 0.3, 0.1]), np.linspace(0, 0.3, 4)
    expected = solved(lambda a: model.rates(a[None])[0], start, times)
    found = with_equation(rom, model=model, stepper=as_stepper(stepper), max_step=2e-4)
    np.testing.assert_allclose(found.integrate(start, times), expected, atol=5e-4)


@pytest.mark.parametrize("block", [Monomials(3, 3), Monomials(0, 3, leading=2), Monomials(0, 0)])
def test_a_polynomials_own_derivatives_are_those_of_its_products(block):
    random = np.random.default_rng(0)
    point = random.standard_normal((4, len(block.degrees(4)))), random.standard_normal(4)

    @jax.jit
    def both(*point):
        rates = lambda w, a: Weighted(block, w)(a), lambda w, a: w @ block(a)
        orders = jax.jacrev, lambda f, wrt: jax.jacfwd(jax.jacrev(f, wrt), wrt)
        return [[order(rate, (0, 1))(*point) for order in orders] for rate in rates]

    for found, plain in zip(*map(jax.tree.leaves, both(*point)), strict=True):
        np.testing.assert_allclose(found, plain, atol=1e-12)
