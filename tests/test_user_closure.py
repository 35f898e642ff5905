"""`refine` with a closure or a loss that the user wrote."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import relative, solved
from models import rung

import ddvms_jax as dv
from ddvms_jax.dynamics.user_closure import UserClosure
from ddvms_jax.reduction.basis import identity_basis

TIMES, LINEAR = np.linspace(0, 8, 81), np.array([[-0.05, -1.5], [1.5, -0.05]])
STATES = solved(lambda a: LINEAR @ a - 0.15 * np.sin(a), [1.5, 0.0], TIMES)


class Friction(eqx.Module):
    strength: jax.Array

    def __call__(self, a):
        return -self.strength * jnp.sin(a)


def absolute_error(path, truth):
    return jnp.abs(path - truth).mean()


def network(activation=jnp.tanh, seed=0):
    return eqx.nn.MLP(2, 2, 6, 1, activation, key=jax.random.key(seed))


def without_friction(size=1.0):
    data = dv.Snapshots(size * STATES, TIMES)
    problem = dv.reduce(data, lambda a: LINEAR @ a, identity_basis(2))
    return dv.select(problem, closure="none", horizon=TIMES[-1]), data


def miss(rom, size=1.0):
    return relative(rom.predict(size * STATES[0], TIMES), size * STATES)


def with_module(rom, module):
    term = UserClosure(module, np.array(2.0), np.array(0.1), 2)
    model = replace(rom.model, fitted=rom.model.fitted | {"network": term})
    return replace(rom, dynamics=replace(rom.dynamics, model=model))


def test_a_physical_constant_is_found_in_its_own_units():
    rom, data = without_friction()
    better = dv.refine(rom, data, closure=Friction(jnp.array(-30.0)), loss=absolute_error, steps=12)
    term = better.model.network
    assert (term.state_scale, term.rate_scale) == (1, 1)
    assert term.module.strength == pytest.approx(0.15, rel=1e-3)
    added = better.model.rates(STATES) - rom.model.rates(STATES)
    np.testing.assert_allclose(added, -term.module.strength * np.sin(STATES), atol=1e-12)
    path = better.predict(STATES[0], TIMES)
    assert better.selection.error == pytest.approx(np.abs(path - STATES)[5::5].mean(), rel=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_a_random_network_is_trained_in_any_units(size):
    rom, data = without_friction(size)
    better = dv.refine(rom, data, closure=network(), steps=30)
    assert miss(better, size) < miss(rom, size) / 20
    term, a = better.model.network, size * STATES[7]
    added = better.model.rates(a[None])[0] - LINEAR @ a
    np.testing.assert_allclose(added, term.rate_scale * term.module(a / term.state_scale))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "loss",
    [
        lambda path, truth: jnp.mean((path - truth) ** 2) - 5,
        lambda path, truth: jnp.log(jnp.mean((path - truth) ** 2)),
        lambda path, truth: jnp.maximum(jnp.abs(path - truth) - 0.01, 0).sum(),
    ],
    ids=["negative", "logarithm", "reaches zero"],
)
def test_a_loss_may_have_any_sign(loss):
    rom, data = without_friction()
    assert miss(dv.refine(rom, data, closure=Friction(jnp.zeros(())), loss=loss, steps=20)) < 0.02


@pytest.mark.sweep
def test_the_loss_decides_even_against_the_error_and_in_the_back_tests():
    wanted = solved(lambda a: LINEAR @ a + 0.02 * np.sin(a), STATES[0], TIMES)
    data = dv.Snapshots(solved(lambda a: LINEAR @ a, STATES[0], TIMES), TIMES)
    problem = dv.reduce(data, lambda a: LINEAR @ a, identity_basis(2))
    rom = dv.select(problem, closure="none", horizon=9.0)

    def livelier(path, truth):
        return (jnp.linalg.norm(path) / jnp.linalg.norm(truth) - 1.1) ** 2

    better = dv.refine(rom, data, closure=Friction(jnp.zeros(())), loss=livelier, steps=10)
    assert np.linalg.norm(better.predict(STATES[0], TIMES)) > np.linalg.norm(wanted)
    assert "the losses of back-tests" in better.selection.notes[-1]


@pytest.mark.sweep
def test_a_model_that_blows_up_is_trained_on_shorter_windows():
    data = dv.Snapshots(STATES, TIMES)
    problem = dv.reduce(data, lambda a: LINEAR @ a - 0.15 * np.sin(a) + a**3, identity_basis(2))
    with pytest.warns(dv.FitWarning):
        rom = dv.select(problem, closure="none", horizon=TIMES[-1])
    assert not np.isfinite(rom.integrate(STATES[0], TIMES)).all()
    cubic = jax.tree_util.Partial(lambda weights, a: weights * a**3, jnp.zeros(2))
    assert miss(dv.refine(rom, data, closure=cubic, steps=20)) < 0.05


@pytest.mark.sweep
def test_a_model_with_memory_takes_a_loss(resonator):
    data = rung(300, 1)
    louder = dv.Snapshots(1.2 * data.states[:], data.times, inputs=data.inputs)
    better = dv.refine(resonator, louder, loss=absolute_error, steps=12)
    past, future = louder.between(stop=100), louder.between(100.1)
    before, after = (
        relative(x.forecast(future.times, after=past, inputs=future.inputs), future.states)
        for x in (resonator, better)
    )
    assert after < before / 20
    with pytest.raises(dv.InputError, match="a model with memory"):
        dv.refine(resonator, data, closure=network())


class Turn(dv.Dynamics):
    factor: jax.Array
    tick: float = eqx.field(static=True, default=0.1)

    def start(self, history):
        return history.coefficients[-1] @ jnp.array([1, 1j])

    def step(self, state, dt, inputs, parameters):
        return self.factor * state

    def observe(self, state):
        return jnp.stack([state.real, state.imag])


class RoughTurn(dv.Recipe):
    def fit(self, runs):
        return [Turn(jnp.exp(-0.005 + 0.148j))]


@pytest.mark.sweep
def test_the_arrays_of_a_users_dynamics_are_trained():
    data = dv.Snapshots(solved(lambda a: LINEAR @ a, STATES[0], TIMES), TIMES)
    rom = dv.select(dv.reduce(data, None, identity_basis(2)), recipes=[RoughTurn()])
    factor = dv.refine(rom, data, steps=10).dynamics.map.factor
    assert complex(factor) == pytest.approx(np.exp(-0.005 + 0.15j), abs=1e-7)


def test_a_plain_network_is_loaded_from_the_file_alone(tmp_path):
    rom = with_module(without_friction()[0], network(jax.nn.gelu))
    rom.save(tmp_path / "rom.h5")
    assert miss(dv.load(tmp_path / "rom.h5")) == miss(rom)


def test_any_other_module_is_loaded_into_one_like_it(tmp_path):
    path, plain = tmp_path / "rom.h5", without_friction()[0]
    with_module(plain, Friction(jnp.array(3.0))).save(path)
    assert dv.load(path, closure=Friction(jnp.zeros(()))).model.network.module.strength == 3
    with pytest.raises(dv.InputError, match=r"Friction.*closure="):
        dv.load(path)
    with_module(plain, network(jnp.arctan)).save(path)
    assert dv.load(path, closure=network(jnp.arctan, seed=1)).model.network.module.depth == 1
    for unlike in (network(jnp.tanh), Friction(jnp.zeros(())), 3):
        with pytest.raises(dv.InputError, match="not like"):
            dv.load(path, closure=unlike)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"closure": jnp.sin}, "arrays of floats"),
        ({"closure": Friction(0.4)}, "arrays of floats"),
        ({"closure": Friction(jnp.array(np.nan))}, "NaN"),
        ({"closure": Friction(jnp.zeros(3))}, "failed under JAX"),
        ({"closure": Friction(jnp.zeros((2, 2)))}, "not 2 floats"),
        ({"closure": Friction(jnp.zeros(())), "method": "ridge"}, "Leave out"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"loss": "mae"}, "loss failed"),
        ({"loss": lambda path, truth: np.abs(np.asarray(path) - truth).sum()}, "jax.numpy"),
        ({"loss": lambda path, truth: path - truth}, "one float"),
        ({"loss": lambda path, truth: jnp.log(-absolute_error(path, truth))}, "finite"),
        ({"loss": absolute_error, "method": "statistics"}, "no loss"),
    ],
)
def test_bad_modules_and_losses_are_refused(options, message):
    with pytest.raises(dv.InputError, match=message):
        dv.refine(*without_friction(), **options)
