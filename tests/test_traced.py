"""Forecasts under jit, vmap and grad, in single precision, and taken one step at a time."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow, wave, with_noise

import ddvms_jax as dv

FORMATS = Path(__file__).with_name("formats")
RECENT, LATER = slice(12), slice(12, 20)

pytestmark = pytest.mark.filterwarnings("ignore::ddvms_jax.ExtrapolationWarning")


class Case(NamedTuple):
    """A model, and a run that follows its training data."""

    rom: dv.ROM
    times: np.ndarray
    states: np.ndarray
    inputs: np.ndarray | None = None
    parameters: np.ndarray | None = None

    def drive(self, rows):
        inputs = None if self.inputs is None else self.inputs[rows]
        return {"inputs": inputs, "parameters": self.parameters}

    @property
    def recent(self):
        return dv.Snapshots(self.states[RECENT], self.times[RECENT], **self.drive(RECENT))


def quick_fit(states, times):
    family = dv.Family(dv.Linear(), dv.Ridge([1e-10]))
    return dv.fit(dv.Snapshots(states, times), r=2, closure="2s", families=family, bounded=False)


@cache
def case(name):
    if name == "averaged":
        rom, *rest = case("memory-noise")
        return Case(replace(rom, perturbations=replace(rom.perturbations, averaged=True)), *rest)
    if name == "fading":
        rom, *rest = case("readouts")
        decoder = rom.coordinates
        duals = np.linalg.pinv(decoder.modes).T
        decoder = replace(decoder, fading=1.0, duals=duals, remainders=decoder.remainders + 0.1)
        times, states, *drive = rest
        states = states + (0.1 * decoder.modes[:, 0]).reshape(states.shape[1:])
        return Case(replace(rom, coordinates=decoder), times, states, *drive)
    if name == "complex with holes":
        times = 0.1 * np.arange(80)
        states = np.exp(1j * (np.arange(6) - times[:, None]))
        states[:, 2] = np.nan
        return Case(quick_fit(states[:60], times[:60]), times[60:], states[60:])
    if name == "smoothed":
        times = 6 + 0.05 * np.arange(20)
        return Case(dv.load(FORMATS / "rom-v3.h5"), times, with_noise(wave(times, points=8), 0.05))
    with np.load(FORMATS / "models" / f"{name}.npz") as kept:
        run = (kept.get(key) for key in Case._fields[1:])
        return Case(dv.load(FORMATS / "models" / f"{name}.h5"), *run)


def results_of(rom, given, u0, drive, key):
    times, later = given.times[LATER], given.times[:8]
    results = {
        "predict": rom.predict(u0, times, **drive),
        "forecast": rom.forecast(later, **drive),
        "after": rom.forecast(times, after=given.recent, **drive),
        "coefficients": rom.forecast_coefficients(times, after=given.recent, **drive),
        "round trip": rom.reconstruct(rom.project(u0)),
    }
    if rom.perturbations is not None:
        results["sample"] = rom.sample(times, 3, key, after=given.recent, **drive)
    return results


def arguments_of(given):
    return given.states[12], given.drive(LATER), jax.random.key(3)


def in_single(tree):
    def convert(x):
        if not eqx.is_inexact_array(x):
            return x
        return x.astype("complex64" if np.iscomplexobj(x) else "float32")

    return jax.tree.map(convert, tree)


def check_gradient(function, x, step=1e-6, tolerance=1e-4):
    """Against central differences of plain calls, along a random direction."""
    random, (free, rest) = np.random.default_rng(0), eqx.partition(x, eqx.is_inexact_array)
    direction = jax.tree.map(lambda a: np.asarray(a) * random.standard_normal(a.shape), free)

    def at(size):
        moved = jax.tree.map(lambda a, d: np.asarray(a) + size * d, free, direction)
        return float(function(eqx.combine(moved, rest)))

    gradient = eqx.filter_jit(eqx.filter_grad(function))(x)
    found = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert found != 0
    assert found == pytest.approx((at(step) - at(-step)) / (2 * step), rel=tolerance)


KINDS = ["memory-equation", "smoothed", *slow("terms", "averaged", "fading", "complex with holes")]


@pytest.mark.parametrize("name", KINDS)
def test_a_traced_model_gives_what_a_plain_one_does(name):
    given = case(name)
    plain = results_of(given.rom, given, *arguments_of(given))
    traced = eqx.filter_jit(lambda rom, *rest: results_of(rom, given, *rest))
    for key, found in traced(given.rom, *arguments_of(given)).items():
        assert isinstance(plain[key], np.ndarray), key
        np.testing.assert_allclose(found, plain[key], rtol=1e-8, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", ["smoothed", *slow("memory-equation", "fading")])
def test_jit_with_nothing_but_constants(name):
    given = case(name)
    rom, arguments = jax.device_put(given.rom), arguments_of(given)
    found = jax.jit(lambda: results_of(rom, given, *arguments))()
    for key, expected in results_of(given.rom, given, *arguments).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-8, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", KINDS)
def test_single_precision_stays_single(name):
    given = case(name)
    rom, (u0, drive, key) = in_single((given.rom, arguments_of(given)))

    def results(rom, u0, drive):
        state = rom.start(given.recent)
        inputs = None if drive["inputs"] is None else drive["inputs"][0]
        state = rom.step(state, rom.training.spacing, inputs=inputs)
        return results_of(rom, given, u0, drive, key) | {
            "state": state,
            "step": rom.observe(state),
            "integrate": rom.integrate(rom.project(u0), given.times[LATER], **drive),
        }

    plain, shapes = results(rom, u0, drive), eqx.filter_eval_shape(results, rom, u0, drive)
    for found in (plain, shapes):
        assert {str(x.dtype) for x in jax.tree.leaves(found)} <= {"float32", "complex64"}
    for key, expected in results_of(given.rom, given, *arguments_of(given)).items():
        size = np.nanmax(np.abs(expected))
        np.testing.assert_allclose(plain[key], expected, atol=2e-3 * size, err_msg=key)


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
@pytest.mark.parametrize("name", ["memory-hidden", "smoothed"])
def test_a_caller_without_x64_gets_single_precision_only_when_tracing(name):
    given = case(name)

    def forecast(rom):
        return rom.forecast(given.times[LATER], after=given.recent, **given.drive(LATER))

    with jax.enable_x64(False):
        plain, traced = forecast(given.rom), eqx.filter_jit(forecast)(given.rom)
        closed_over = jax.jit(lambda: forecast(given.rom))()
    assert (plain.dtype, traced.dtype, closed_over.dtype) == ("float64", "float32", "float32")
    np.testing.assert_allclose([traced, closed_over], [plain] * 2, atol=1e-4)


@pytest.mark.parametrize("name", ["terms", "memory-sigmoids", *slow("averaged", "fading")])
def test_gradients_by_the_weights_and_the_drive(name):
    given = case(name)

    def energy(arguments):
        rom, drive = arguments
        return (rom.forecast(given.times[LATER], after=given.recent, **drive) ** 2).sum()

    check_gradient(energy, (given.rom, given.drive(LATER)))


@pytest.mark.sweep
def test_gradient_of_members_whose_spread_is_calibrated():
    given = case("readouts")

    def spread(rom):
        return rom.sample(given.times[:8], 4, jax.random.key(0)).var(axis=0).sum()

    check_gradient(spread, given.rom, step=1e-4, tolerance=1e-2)


@pytest.mark.parametrize("name", ["memory-hidden", *slow("smoothed")])
def test_gradient_by_the_history(name):
    rom, times, states, *_ = given = case(name)

    def energy(history):
        after = dv.History(times[RECENT], rom.project(history[0]), history[1])
        return (rom.forecast(times[LATER], after=after, **given.drive(LATER))[:, 0] ** 2).sum()

    history = states[RECENT], given.drive(RECENT)["inputs"]
    expected = rom.forecast(times[LATER], after=given.recent, **given.drive(LATER))
    assert energy(history) == pytest.approx((expected[:, 0] ** 2).sum(), rel=1e-10)
    check_gradient(energy, history, tolerance=1e-2 if name == "smoothed" else 1e-4)


def test_a_member_depends_only_on_its_key_and_its_place():
    rom, times, *_ = case("memory-noise")
    keys = jax.random.split(jax.random.key(0), 3)
    traced = jax.vmap(lambda key: rom.sample(times[:8], 2, key))(keys)
    np.testing.assert_allclose(
        traced[1], rom.sample(times[0] + np.arange(300.0), 131, keys[1])[:2, :8]
    )
    assert np.abs(traced[0] - traced[1]).min() > 0
    expected = rom.sample(times[:8], 2, 7)
    for seed in (jax.random.key(7), jax.random.PRNGKey(7), np.array(7)):
        np.testing.assert_array_equal(rom.sample(times[:8], 2, seed), expected)
    np.testing.assert_allclose(jax.jit(lambda x: rom.sample(times[:8], 2, x))(7), expected)
    with pytest.raises(dv.InputError, match="several keys"):
        rom.sample(times[:8], 2, keys)


def test_a_blow_up_raises_or_when_traced_gives_nan_from_then_on():
    rom, _, states, *_ = case("readouts")
    wild = eqx.tree_at(
        lambda x: x.model.closure, rom, replace_fn=lambda x: jax.tree.map(jnp.zeros_like, x)
    )
    wild, times = eqx.tree_at(lambda x: x.model.closure.linear, wild, np.eye(2)), np.arange(20.0)
    with pytest.raises(dv.DivergenceError) as error:
        wild.predict(states[0], times)
    lost = np.isnan(jax.jit(lambda u: wild.predict(u, times))(states[0])).reshape(20, -1)
    np.testing.assert_array_equal(lost.all(axis=1), times >= error.value.time)
    with pytest.raises(dv.DivergenceError):
        wild.step(wild.start(states[0]), 19.0)
    assert np.isnan(
        jax.jit(lambda x: wild.observe(wild.step(x, 19.0)))(wild.start(states[0]))
    ).all()


def test_one_time_needs_one_row_of_inputs():
    rom, times, states, inputs, _ = case("memory-hidden")
    np.testing.assert_allclose(rom.predict(states[0], times[:1], inputs=inputs[:1]), states[:1])


def test_a_history_with_gaps_is_filled_by_modes_that_are_traced():
    rom, times, states, *_ = case("readouts")
    holed = states[RECENT].copy()
    holed[[5, 11], 1] = np.nan

    def results(rom):
        after = dv.Snapshots(holed, times[RECENT])
        return rom.forecast(times[LATER], after=after), rom.predict(holed[-1], times[LATER])

    np.testing.assert_allclose(eqx.filter_jit(results)(rom), results(rom), atol=1e-12)


def test_what_cannot_be_traced_is_refused():
    rom, times, states, *_ = case("readouts")
    for function in (rom.forecast, rom.sample, lambda t: rom.predict(states[0], t)):
        with pytest.raises(dv.InputError, match="tracing the times"):
            jax.jit(function)(times)
    with pytest.raises(dv.InputError, match="cannot trace band"):
        eqx.filter_jit(lambda rom: rom.band(times))(rom)


# One step at a time


def scan(rom, state, dt, inputs, count):
    def step(state, v):
        state = rom.step(state, dt, inputs=v)
        return state, rom.observe(state)

    return jax.lax.scan(step, state, inputs, count)[1]


@pytest.mark.parametrize("name", ["memory-equation", "memory-modal", "fading", "smoothed", "forms"])
def test_steps_agree_with_the_forecast(name):
    rom, times, *_ = given = case(name)
    drive, state = given.drive(LATER), rom.start(given.recent)
    expected = rom.forecast(times[LATER], after=given.recent, **drive)
    dt, inputs = times[1] - times[0], drive["inputs"]
    np.testing.assert_allclose(scan(rom, state, dt, inputs, 8), expected, atol=1e-9)
    plain = rom.observe(rom.step(state, dt, inputs=None if inputs is None else inputs[0]))
    assert isinstance(plain, np.ndarray)
    np.testing.assert_allclose(plain, expected[0], atol=1e-9)


def test_a_start_with_no_history_is_the_end_of_the_training_data():
    rom, times, *_ = case("fading")
    state = rom.step(rom.start(), times[3] - rom.endings[-1].time)
    np.testing.assert_allclose(rom.observe(state), rom.forecast(times[3:4])[0], atol=1e-12)


@pytest.mark.parametrize("name", ["terms", "memory-sigmoids"])
def test_inputs_go_along_a_straight_line_through_a_long_step(name):
    rom, _, states, _, parameters = case(name)
    ramp = rom.predict(states[0], [0, 0.6], parameters=parameters, inputs=lambda t: 0.2 + t / 2)

    def later(u0):
        state = rom.start(u0, parameters=parameters, inputs=0.2)
        return rom.observe(rom.step(state, 0.6, inputs=0.5))

    for function in (later, jax.jit(later)):
        np.testing.assert_allclose(function(states[0]), ramp[1], atol=1e-10)


def test_parameters_given_to_a_step_hold_from_then_on():
    rom, _, states, _, parameters = case("terms")
    state = rom.start(states[0], parameters=parameters, inputs=0.0)
    state = rom.step(rom.step(state, 0.2, inputs=0.0, parameters=2 * parameters), 0.2, inputs=0.0)
    expected = rom.predict(states[0], [0, 0.4], parameters=2 * parameters, inputs=[0, 0])
    np.testing.assert_allclose(rom.observe(state), expected[1], atol=1e-12)


def test_a_start_with_no_inputs_holds_those_of_the_first_step():
    rom, _, states, _, parameters = case("terms")
    state = rom.step(rom.start(states[0], parameters=parameters), 0.4, inputs=0.3)
    held = rom.predict(states[0], [0, 0.4], parameters=parameters, inputs=[0.3, 0.3])
    np.testing.assert_allclose(rom.observe(state), held[1], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "honoured", "others"),
    [("readouts", [0.05, 0.125], [0.2, 0.0, -0.1]), ("memory-noise", [1.0], [0.5, 2.0, np.nan])],
)
def test_a_traced_dt_is_honoured_or_gives_nan_for_good(name, honoured, others):
    rom = case(name).rom

    def twice(dt):
        return rom.observe(rom.step(rom.step(rom.start(), dt), rom.max_step))

    found = jax.vmap(twice)(np.array(honoured + others))
    np.testing.assert_allclose(found[: len(honoured)], list(map(twice, honoured)), atol=1e-12)
    assert np.isnan(found[len(honoured) :]).all()


def test_bad_steps_name_their_cause():
    rom, times, states, inputs, parameters = given = case("memory-sigmoids")
    state, short = rom.start(given.recent), dv.History(times, rom.project(states[1:]))
    for call, cause in (
        (lambda: rom.step(state, 0.3, inputs=0.0), "ticks of 0.2"),
        (lambda: rom.step(state, 0.0, inputs=0.0), "dt must be a positive"),
        (lambda: rom.step(state, 0.2), "has inputs"),
        (lambda: rom.step(state, 0.2, inputs=[0, 1]), "takes 1 input.s., not 2"),
        (lambda: rom.step(state, 0.2, inputs=np.nan), "NaN"),
        (lambda: rom.step(states[0], 0.2, inputs=0.0), "rom.start"),
        (lambda: rom.start(states[0], inputs=0.0), "takes 1 parameter"),
        (lambda: rom.start(states, parameters=parameters), "one state"),
        (lambda: rom.start(given.recent, inputs=inputs), "brings its own"),
        (lambda: rom.start(short, parameters=parameters), "a row for each time"),
        (lambda: rom.start(short._replace(times=times[1:])), "the history has none"),
        (lambda: rom.vector_field(parameters), "no vector field"),
    ):
        with pytest.raises(dv.InputError, match=cause):
            call()


def test_diffrax_solves_the_vector_field():
    rom, _, states, _, parameters = case("terms")
    a0, times, field = rom.project(states[0]), np.linspace(0, 2, 201), rom.vector_field(parameters)
    solution = diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, 2, 0.01, a0, jnp.sin)
    expected = rom.integrate(a0, times, parameters=parameters, inputs=jnp.sin)[-1]
    np.testing.assert_allclose(solution.ys[-1], expected, atol=1e-7)
    with pytest.raises(dv.InputError, match="has inputs"):
        field(0.0, a0)
