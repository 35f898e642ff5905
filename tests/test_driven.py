"""Inputs, parameters and outputs that are learned from snapshots alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ddvms, lifted, relative, wave, with_noise
from scipy.integrate import solve_ivp

import ddvms_jax as dv

TIMES = np.linspace(0, 6, 121)
LINEAR, G = np.array([[-0.3, -2.0], [2.0, -0.5]]), np.array([1.0, -0.5])
SHAPES = lifted(np.eye(2))


def signal(seed):
    frequencies, phases = np.random.default_rng(seed).uniform(0.5, 4, (2, 4))
    return lambda t: np.sin(np.multiply.outer(t, frequencies) + 5 * phases).sum(axis=-1) / 2


def run(seed=None, damping=None, bilinear=0.0, times=TIMES):
    """da/dt = (A - I / damping + bilinear v) a + G v, with a drag of a_0^2 + v."""
    v = (lambda t: 0 * t) if seed is None else signal(seed)

    def rate(t, a):
        return LINEAR @ a + G * v(t) + (bilinear * v(t) - (1 / damping if damping else 0)) * a

    a = solve_ivp(rate, times[[0, -1]], [1.0, 0.5], "DOP853", times, rtol=1e-10, atol=1e-12).y.T
    drive = {"inputs": None if seed is None else v(times), "parameters": damping}
    return dv.Snapshots(a @ SHAPES, times, outputs={"drag": a[:, 0] ** 2 + v(times)}, **drive)


def miss(rom, test):
    drive = {"inputs": test.inputs, "parameters": test.parameters}
    return relative(rom.predict(test.states[0], test.times, **drive), test.states)


@pytest.fixture(scope="module")
def driven():
    return dv.fit([run(0), run(1).between(stop=5)], r=2, closure="2s")


@pytest.fixture(scope="module")
def family():
    runs = [run(seed, damping) for seed, damping in enumerate((1.0, 2.0, 4.0, 8.0))]
    return dv.fit(runs, r=2, closure="2s", parameter_features=["1 / p0"])


def test_the_input_matrix_is_learned_with_no_bilinear_term(driven):
    assert miss(driven, run(5)) < 1e-3
    found = driven.basis.modes @ driven.model.input_matrix[:, 0]
    np.testing.assert_allclose(found, G @ SHAPES, atol=1e-3)
    assert driven.trust.verdict == "good"


def test_a_bilinear_term_is_kept_where_it_helps():
    rom = dv.fit([run(0, bilinear=0.5), run(1, bilinear=0.5)], r=2, closure="2s", trust=False)
    assert miss(rom, run(5, bilinear=0.5)) < 2e-3


@pytest.mark.sweep
def test_noise_does_not_reach_the_response():
    runs = [
        dv.Snapshots(with_noise(data.states, 0.1, seed), TIMES, inputs=data.inputs)
        for seed, data in enumerate(map(run, range(2)))
    ]
    assert miss(dv.fit(runs, r=2, closure="2s", trust=False), run(5)) < 0.03


@pytest.mark.sweep
def test_inputs_and_a_users_feature_of_a_parameter_work_together(family, tmp_path):
    family.save(tmp_path / "rom.h5")
    assert miss(dv.load(tmp_path / "rom.h5"), run(9, 1.4)) == miss(family, run(9, 1.4)) < 2e-3
    assert family.trust.unseen.error(TIMES).max() < 0.01
    assert "left out" in family.selection.score
    test = run(9, 1.4)

    def misfit(damping):
        start = family.project(test.states[0])
        path = family.integrate(start, TIMES, parameters=damping, inputs=test.inputs)
        return jnp.sum((path - family.project(test.states)) ** 2)

    assert jax.grad(misfit)(1.38) < 0 < jax.grad(misfit)(1.42)


@pytest.mark.sweep
def test_trust_knows_when_runs_lie_too_far_apart():
    """Affine in the damping, a model cannot follow its inverse."""
    rom = dv.fit([run(None, damping) for damping in (0.5, 2.0, 3.5, 5.0)], r=2, closure="2s")
    claim = np.sqrt(np.mean(rom.trust.unseen.error(TIMES[:60]) ** 2))
    assert claim > miss(rom, run(None, 2.7, times=TIMES[:60])) / 3 > 0.003


def test_the_views_of_a_parametric_model_add_up_whatever_the_parameters_size():
    runs = [
        dv.Snapshots(run(None, 1 / rate).states, TIMES, parameters=1e6 * rate)
        for rate in (0.1, 0.3, 0.5, 0.7)
    ]
    rom = dv.fit(runs, r=2, closure="2s", trust=False)
    model, turn = rom.model, SHAPES @ rom.basis.modes
    exact = turn.T @ (LINEAR - 0.4 * np.eye(2)) @ turn
    np.testing.assert_allclose(model.operators(np.array([4e5])).linear, exact, atol=2e-3)
    np.testing.assert_allclose(
        model.closure.linear + 4e5 * model.parametric.linear[0], exact, atol=2e-3
    )


def test_forecast_and_band_take_inputs(driven):
    longer = run(0, times=np.linspace(0, 8, 161))
    rest = longer.between(6.01)
    assert relative(driven.forecast(rest.times, run=0, inputs=rest.inputs), rest.states) < 1e-3
    low, high = driven.band(rest.times, run=0, inputs=rest.inputs)
    assert np.mean((low <= rest.states) & (rest.states <= high)) > 0.5


@pytest.mark.sweep
def test_refine_takes_inputs(driven):
    assert miss(dv.refine(driven, [run(0), run(1).between(stop=5)], steps=3), run(5)) < 1e-3


@pytest.mark.parametrize(
    ("drive", "message"),
    [
        ({"parameters": 2.0}, "inputs="),
        ({"inputs": np.ones(121)}, "parameters="),
        ({"inputs": np.ones(7), "parameters": 2.0}, "inputs"),
        ({"inputs": np.ones((121, 3)), "parameters": 2.0}, "input"),
        ({"inputs": np.ones(121), "parameters": [2.0, 1.0]}, "parameter"),
    ],
)
def test_a_missing_or_misshapen_drive_is_named(family, drive, message):
    with pytest.raises(dv.InputError, match=message):
        family.predict(SHAPES[0], TIMES, **drive)


def test_a_drive_far_outside_the_training_range_is_warned_of(family):
    with pytest.warns(dv.ExtrapolationWarning, match="parameter at index 0 is 50"):
        family.predict(SHAPES[0], TIMES, inputs=0 * TIMES, parameters=50.0)
    with pytest.warns(dv.ExtrapolationWarning, match="input at index 0 is 9"):
        family.predict(SHAPES[0], TIMES[:3], inputs=[9, 9, 9], parameters=2.0)


@pytest.mark.parametrize("formula", ["__import__('os')", "p1", "p0.real", "1 /", "log(p0 - 3)"])
def test_a_formula_is_arithmetic_and_nothing_else(formula):
    with pytest.raises(dv.InputError, match=r"formula|NaN"):
        dv.fit([run(None, 1.0), run(None, 2.0)], r=2, parameter_features=formula)


@pytest.mark.parametrize(
    ("inputs", "fault"),
    [
        (np.ones(121), "is constant"),
        (np.sin(3 * TIMES), "single frequency"),
        (np.outer(signal(0)(TIMES), [1, 2]), "follows the other inputs"),
        (signal(0)(TIMES), None),
    ],
)
def test_inputs_that_excite_too_little_are_said_to(inputs, fault):
    snapshots = dv.Snapshots(wave(TIMES), TIMES, inputs=inputs)
    notes = " ".join(dv.reduce(snapshots, None, dv.pod(snapshots, 2)).notes)
    assert (fault in notes) if fault else ("excite" not in notes)


def test_an_output_follows_state_and_input_and_can_be_differentiated(driven):
    test = run(5)
    a = driven.project(test.states)
    assert relative(driven.outputs(a, inputs=test.inputs)["drag"], test.outputs["drag"]) < 1e-3
    slope = jax.jit(jax.grad(lambda a: driven.outputs(a, inputs=0.0)["drag"]))(a[0])
    np.testing.assert_allclose(driven.basis.modes @ slope, 2 * SHAPES[0], atol=2e-3)
    with pytest.raises(dv.InputError, match="drag"):
        driven.outputs(a)


def test_a_field_on_disk_is_an_output_that_is_back_tested_and_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("ddvms_jax.formats.load.IN_MEMORY_BYTES", 0)
    states = wave(TIMES)
    pressure = (1 - states**2 / 2).reshape(-1, 4, 6)
    dv.Snapshots(states[:85], TIMES[:85], outputs={"p": pressure[:85]}).save(tmp_path / "run.h5")
    snapshots = dv.load_snapshots(tmp_path / "run.h5")
    assert not isinstance(snapshots.outputs["p"], np.ndarray)
    dv.fit(snapshots, r=2, closure="2s").save(tmp_path / "rom.h5")
    rom = dv.load(tmp_path / "rom.h5")
    assert relative(rom.outputs(rom.forecast_coefficients(TIMES[85:]))["p"], pressure[85:]) < 1e-3
    assert rom.trust.error(TIMES[85:], "p").max() < 1e-2 < rom.trust.naive(TIMES[-1], "p")


@pytest.mark.sweep
def test_from_a_table_of_runs_to_a_prediction_at_new_values(tmp_path):
    def write(name, header, *columns):
        np.savetxt(tmp_path / name, np.column_stack(columns), delimiter=",", header=header)

    for seed, damping in enumerate((1.0, 2.0, 4.0)):
        data = run(seed, damping)
        columns = (TIMES, data.states @ SHAPES.T, data.inputs, data.outputs["drag"])
        write(f"run {seed}.csv", "time,a,b,valve,drag", *columns)
    (tmp_path / "runs.csv").write_text("file,damping\nrun 0.csv,1\nrun 1.csv,2\nrun 2.csv,4\n")
    test = run(9, 1.4)
    write("valve.csv", "time,valve", TIMES, test.inputs)
    fit = "fit --runs runs.csv --inputs valve --outputs drag --parameter-feature 1/p0 --r 2"
    predict = "predict rom.h5 --until 6 --parameter 1.4 --inputs valve.csv -o new.h5"
    for command in (f"{fit} --closure 2s --no-trust -o rom.h5", predict):
        done = ddvms(*command.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert relative(dv.load_snapshots(tmp_path / "new.h5").states, test.states @ SHAPES.T) < 5e-3
    drag = dv.load_snapshots(tmp_path / "new_outputs.csv").states[:, 0]
    assert relative(drag, test.outputs["drag"]) < 5e-3
