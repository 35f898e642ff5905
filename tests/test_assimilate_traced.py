"""The filter under jit, vmap and grad: against plain calls, and against finite differences."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_fit, relative, slow, wave, with_equation
from models import rung, swung

import ddvms_jax as dv

RANDOM = np.random.default_rng(0)
TIMES = np.cumsum(RANDOM.uniform(0.02, 0.15, 70))
TRUTH = swung(TIMES, lambda t: np.sin(1.4 * t))
SENSORS = [3, 8, "drag"]
READINGS = np.c_[TRUTH.states[:, [3, 8]], TRUTH.outputs["drag"][:]]
READINGS += 0.03 * RANDOM.standard_normal(READINGS.shape)
READINGS[RANDOM.random(READINGS.shape) < 0.4] = np.nan


def results(estimate):
    arrays = estimate.states, estimate.spread, estimate.coefficients, estimate.covariance
    return *arrays, *(estimate.outputs.values() if estimate._rom.readouts else ())


def check_gradient(function, arguments):
    """Compare the value with a plain call's, and each argument's slope with differences."""

    def total(arguments):
        found = results(function(*arguments))
        return sum(((x + 1) ** 2).mean() for x in found), found

    (_, found), gradients = eqx.filter_jit(eqx.filter_value_and_grad(total, has_aux=True))(
        jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, arguments)
    )
    for traced, plain in zip(found, total(arguments)[1], strict=True):
        assert isinstance(plain, np.ndarray)
        np.testing.assert_allclose(traced, plain, rtol=1e-7, atol=1e-9)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradients))

    for index, gradient in enumerate(gradients):
        change = jax.tree.map(
            lambda slope, x: None if slope is None else x * RANDOM.uniform(size=np.shape(x)),
            gradient,
            arguments[index],
            is_leaf=lambda x: x is None,
        )
        change = jax.tree.map(lambda x: np.nan_to_num(x, posinf=0, neginf=0), change)

        def moved(step, index=index, change=change):
            value = eqx.apply_updates(arguments[index], jax.tree.map(lambda x: step * x, change))
            return total((*arguments[:index], value, *arguments[index + 1 :]))[0]

        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change)))
        assert slope == pytest.approx((moved(1e-7) - moved(-1e-7)) / 2e-7, rel=1e-3)


@pytest.mark.parametrize("smooth", [False, *slow(True)])
def test_gradients_by_readings_noise_inputs_and_weights(oscillator, smooth):
    """There are more sensors than modes, and at some times fewer of them have a reading."""

    def estimate(readings, noise, inputs, rom):
        return rom.assimilate(
            readings, TIMES, sensors=SENSORS, noise=noise, inputs=inputs, smooth=smooth
        )

    check_gradient(estimate, (READINGS, np.array(0.03), TRUTH.inputs, oscillator))


@pytest.mark.sweep
def test_gradients_of_a_smoother_with_memory(resonator):
    run = rung(50, 1)
    readings = run.states[:] + 0.3 * RANDOM.standard_normal((50, 1))
    readings[1::3] = np.nan

    def estimate(readings, inputs, rom):
        return rom.assimilate(readings, run.times, noise=0.3, inputs=inputs, smooth=True)

    check_gradient(estimate, (readings, run.inputs, resonator))


@pytest.mark.sweep
def test_gradient_by_the_parameters_of_a_continued_estimate():
    times = 0.1 * np.arange(80)
    rom = linear_fit(
        [dv.Snapshots(wave(mu * times), times, parameters=[mu]) for mu in (1, 1.2, 1.4)]
    )
    readings = wave(1.1 * times)[:, [2]]
    first = rom.assimilate(readings[:20], times[:20], sensors=[2], noise=0.1, parameters=[1.1])
    check_gradient(
        lambda mu: rom.assimilate(readings[20:], times[20:], parameters=mu, after=first),
        (np.array([1.15]),),
    )


@pytest.mark.sweep
def test_filters_that_blow_up_leave_the_gradient_finite():
    times = 0.1 * np.arange(60)
    rom, squares = linear_fit(dv.Snapshots(wave(times, 2), times), 4), np.zeros((4, 4, 4))
    squares[0, 0, 0] = 300
    closure = rom.model.closure + replace(rom.model.galerkin, quadratic=squares)
    wild = with_equation(rom, rom.model.with_closure(closure), max_step=0.02)
    assert not np.isfinite(wild.integrate(np.ones(4), times[:2])).all()
    readings = wave(times, 2)[:, [0, 7]] + 0.1 * RANDOM.standard_normal((60, 2))
    check_gradient(lambda y: wild.assimilate(y, times, sensors=[0, 7], noise=0.1), (readings,))


@pytest.mark.sweep
def test_a_batch_of_float32_readings_gives_float32(oscillator):
    def estimate(readings, rom):
        options = {"sensors": SENSORS, "noise": 0.03, "inputs": TRUTH.inputs}
        return results(rom.assimilate(readings, TIMES, **options))

    single = jax.tree.map(lambda x: x.astype("f") if eqx.is_inexact_array(x) else x, oscillator)
    batch = jnp.array([READINGS[::-1], READINGS], "f")
    found = jax.vmap(estimate, (0, None))(batch, single)
    for traced, plain in zip(found, estimate(READINGS, oscillator), strict=True):
        assert traced.dtype == np.float32
        assert relative(traced[1], plain) < 1e-4


@pytest.mark.sweep
def test_the_filter_runs_where_jax_has_no_float64(oscillator):
    def estimate(readings):
        options = {"sensors": SENSORS, "noise": 0.03, "inputs": TRUTH.inputs}
        return results(oscillator.assimilate(readings, TIMES, smooth=True, **options))

    with jax.enable_x64(False):
        found, expected = jax.jit(estimate)(READINGS), estimate(READINGS)
    for traced, plain in zip(found, expected, strict=True):
        assert (traced.dtype, plain.dtype) == (np.float32, np.float64)
        assert relative(traced, plain) < 1e-3


@pytest.mark.sweep
def test_a_forecast_is_traced_from_a_continued_estimate(resonator):
    run = rung(50, 1)
    times, v = run.times, run.inputs
    first = resonator.assimilate(run.states[:30], times[:30], noise=0.3, inputs=v[:30])

    def forecast(readings):
        estimate = resonator.assimilate(readings, times[30:40], inputs=v[30:40], after=first)
        return resonator.forecast(times[40:], inputs=v[40:], after=estimate)

    readings = run.states[30:40]
    np.testing.assert_allclose(jax.jit(forecast)(readings), forecast(readings), atol=1e-10)


def test_traced_times_are_refused(oscillator):
    with pytest.raises(dv.InputError, match="tracing the times"):
        jax.jit(lambda t: oscillator.assimilate(READINGS, t, sensors=SENSORS).states)(TIMES)
