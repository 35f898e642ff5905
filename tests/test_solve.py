"""Design studies: answers for cases that were never run."""

import warnings
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import relative
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import fsolve
from scipy.stats import qmc

import ddvms_jax as dv
from ddvms_jax.arrays import cast

X = np.linspace(0, 1, 80)
TIMES = np.linspace(0, 6, 41)
QUICK = {"model": "quadratic", "closure": "2s", "r": 2}


def design(count, low, high, seed=0):
    return qmc.scale(qmc.LatinHypercube(len(low), seed=seed).random(count), low, high)


def front(place, height):
    return height * np.tanh((X - place) / 0.03) + 0.3 * X


def swing(frequency, size, times=TIMES):
    rates = np.array([[-0.1, frequency], [-frequency, -0.1]])
    return np.array([expm(rates * t) @ [size, 0] for t in times])


def swings(points, times=lambda _: TIMES):
    for k, (frequency, size) in enumerate(points):
        u, named = swing(frequency, size, times(k)), {"frequency": frequency, "size": size}
        yield dv.Snapshots(u, times(k), parameters=named, outputs={"sum": u.sum(axis=1)})


@pytest.fixture(scope="module")
def nozzle():
    points = design(14, [0.3, 1], [0.7, 2])
    table, states = pd.DataFrame(points, columns=["place", "height"]), [front(*x) for x in points]
    outputs = {"drag": 3 * points[:, 0] + points[:, 1] ** 2}
    return dv.fit(dv.Steady(states, table, mesh=dv.Mesh.grid(X), outputs=outputs))


@pytest.fixture(scope="module")
def pendulum():
    return dv.fit(list(swings(design(8, [1, 1], [4, 2]))), **QUICK)


def test_a_moving_front_is_answered_by_a_warp(nozzle):
    fates = {row.recipe: row.fate for row in nozzle.selection.table}
    assert fates["interpolation"] == "worse"
    for case in design(5, [0.35, 1.1], [0.65, 1.9], seed=1):
        assert relative(nozzle.solve(case), front(*case)) < 5e-3
    named = nozzle.solve({"height": 1.5, "place": 0.4}, output="drag")
    assert named.shape == ()
    assert named == pytest.approx(3.45, abs=1e-3)


def test_the_spread_holds_the_errors_and_has_two_parts(nozzle):
    corner = nozzle.study.design.box[1]
    parts = [nozzle.spread(corner, part=x) for x in ("modes", "interpolation")]
    np.testing.assert_allclose(np.hypot(*parts), nozzle.spread(corner), rtol=1e-9)
    cases = design(12, [0.32, 1.05], [0.68, 1.95], seed=2)
    errors, spreads = np.array(
        [(nozzle.solve(x) - front(*x), nozzle.spread(x)) for x in cases]
    ).swapaxes(0, 1)
    assert np.mean(abs(errors) < 1.64 * spreads) > 0.75
    assert 1 / 4 < np.linalg.norm(spreads) / np.linalg.norm(errors) < 4


def test_solve_can_be_traced(nozzle):
    cases = design(3, [0.4, 1.2], [0.6, 1.8])
    many = jax.jit(jax.vmap(nozzle.solve))(cases)
    np.testing.assert_allclose(many, list(map(nozzle.solve, cases)), atol=1e-7)
    spread = partial(nozzle.spread, output="drag")
    np.testing.assert_allclose(jax.jit(spread)(cases[0]), spread(cases[0]), rtol=1e-3)
    slopes = jax.jit(jax.grad(lambda mu: nozzle.solve(mu).mean()))({"place": 0.45, "height": 1.5})
    assert slopes["place"] == pytest.approx(-3, rel=0.03)
    assert slopes["height"] == pytest.approx(0.1, rel=0.03)
    single = cast(nozzle, np.float32).solve(cases[0])
    assert single.dtype == np.float32
    assert relative(single, nozzle.solve(cases[0])) < 1e-3


def test_a_steady_model_is_saved_whole_and_an_edit_takes_its_spread(nozzle, tmp_path):
    nozzle.save(tmp_path / "rom.h5")
    again = dv.load(tmp_path / "rom.h5")
    assert repr(again) == repr(nozzle)
    np.testing.assert_array_equal(again.spread([0.5, 1.5]), nozzle.spread([0.5, 1.5]))
    edited = eqx.tree_at(lambda x: x.study.answers["drag"][0].response.mean, again, np.ones(1))
    edited.save(tmp_path / "rom.h5")
    with pytest.raises(dv.InputError, match="weights were changed"):
        dv.load(tmp_path / "rom.h5").spread([0.5, 1.5])


def test_a_query_outside_the_design_warns_once(nozzle):
    rom = replace(nozzle, study=replace(nozzle.study, design=replace(nozzle.study.design)))
    with pytest.warns(dv.ExtrapolationWarning, match="'place' is 0.8, outside"):
        rom.solve([0.8, 1.5])
    with warnings.catch_warnings(action="error"):
        rom.solve([0.9, 1.5])


def test_the_spread_is_widest_in_a_gap_and_suggestions_fill_it():
    x = np.r_[0:0.3:5j, 0.8:1:4j]
    rom = dv.fit(dv.Steady(np.sin(9 * x[:, None] + np.arange(3)), {"x": x}))
    assert rom.spread(x[2]).max() < rom.spread(0.55).min() / 5
    first, second = rom.suggest(2)[:, 0]
    assert 0.4 < first < 0.7
    assert abs(first - second) > 0.03
    assert np.all(abs(rom.suggest(3, within={"x": (0.85, 0.95)}) - 0.9) <= 0.05 + 1e-12)


def test_sobols_indices_match_those_of_a_formula(nozzle):
    found = nozzle.sensitivity("drag", within={"place": (0.35, 0.65), "height": (1.1, 1.3)})
    variances = 9 * 0.3**2 / 12, np.var(np.linspace(1.1, 1.3, 999) ** 2)
    assert found.first["place"] == pytest.approx(variances[0] / sum(variances), abs=0.02)
    assert found.total["height"] == pytest.approx(variances[1] / sum(variances), abs=0.02)
    assert nozzle.sensitivity(lambda u: u[-1], samples=128).total["place"] < 0.01


def test_calibration_agrees_with_linear_least_squares():
    random = np.random.default_rng(0)
    gains, points = random.normal(size=(2, 6)), design(8, [-1, -1], [1, 1])
    rom, truth = dv.fit(dv.Steady(points @ gains, points)), np.array([0.3, -0.4])
    readings = truth @ gains + 0.01 * random.normal(size=6)
    readings[2], kept = np.nan, np.arange(6) != 2
    found = rom.calibrate(readings, noise=0.01)
    expected = np.linalg.lstsq(gains.T[kept], readings[kept])[0]
    np.testing.assert_allclose(found.parameters, expected, atol=1e-3)
    covariance = 1e-4 * np.linalg.inv(gains[:, kept] @ gains.T[kept]) * max(found.misfit, 1) ** 2
    assert relative(found.covariance, covariance) < 0.1
    with pytest.warns(dv.FitWarning, match="readings are missed"):
        rom.calibrate(readings + np.arange(6) / 10, noise=0.01)


def test_dynamics_answer_for_an_oscillation_that_interpolation_blurs(pendulum, tmp_path):
    assert pendulum.study.state.tests.recipe == "dynamics"
    truth = swing(2.3, 1.4)
    assert relative(pendulum.solve([2.3, 1.4]), truth) < 2e-3
    assert relative(pendulum.solve([2.3, 1.4], TIMES[7:], output="sum"), truth[7:].sum(1)) < 5e-3
    with pytest.warns(dv.ExtrapolationWarning, match="runs end at t = 6"):
        assert relative(pendulum.solve([2.3, 1.4], [8.0]), swing(2.3, 1.4, [8.0])) < 0.01
    slope = jax.grad(lambda size: pendulum.solve(jnp.array([2.3, size]))[-1, 0])(1.4)
    assert slope == pytest.approx(truth[-1, 0] / 1.4, rel=0.02)
    pendulum.save(tmp_path / "rom.h5")
    np.testing.assert_array_equal(
        dv.load(tmp_path / "rom.h5").spread([2, 1.5]), pendulum.spread([2, 1.5])
    )


def test_reports_show_the_study(nozzle, tmp_path):
    dots = dv.plot.design(nozzle, ("height", "place")).collections[1]
    np.testing.assert_array_equal(
        dots.get_offsets(), nozzle.study.design.points[nozzle.study.state.tests.runs, ::-1]
    )
    nozzle.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "worst left-out run" in page
    assert page.count("<img") == 3


def test_bad_studies_and_queries_name_their_cause(nozzle, pendulum):
    states, points = np.eye(4), np.arange(4.0)
    for call, cause in (
        (lambda: dv.Steady(states[:3], points), "there are 4 runs"),
        (lambda: dv.Steady(states, [0, 1, 2, np.nan]), "NaN"),
        (lambda: dv.Steady(states, {"a": points, "b": points[1:]}), "a row for each run"),
        (lambda: dv.Steady(states, points, outputs={"drag": [1, 2]}), "output 'drag'"),
        (lambda: dv.fit(dv.Steady(states, points // 2)), "3 values"),
        (lambda: dv.fit(dv.Steady(1 + 0 * states, points)), "Every run is the same"),
        (lambda: dv.fit(dv.Steady(states, points), r=2), "no use for r"),
        (lambda: dv.fit(dv.Steady(np.ones((2001, 2)), np.arange(2001))), "2,000 runs"),
        (lambda: nozzle.solve([0.5]), "takes 2"),
        (lambda: nozzle.solve([0.5, np.nan]), "NaN"),
        (lambda: nozzle.solve([0.5, 1.5], TIMES), "no times"),
        (lambda: nozzle.solve([0.5, 1.5], output="lift"), "It has 'drag'"),
        (lambda: nozzle.suggest(2, within={"Re": (1, 2)}), "extra parameter 'Re'"),
        (lambda: nozzle.calibrate([1, 2], sensors=[3], noise=0.1), "each of the 1 sensor"),
        (lambda: pendulum.solve([2, 1.5], [-1.0, 0.0]), "start at t = 0"),
        (lambda: replace(pendulum, study=None).solve([2, 1.5]), "no study"),
    ):
        with pytest.raises(dv.InputError, match=cause):
            call()


def conduct(left, middle, right):
    k = np.repeat([left, middle, right], 10)
    return np.diag(k[1:] + k[:-1]) - np.diag(k[1:-1], 1) - np.diag(k[1:-1], -1)


def test_a_steady_equation_need_not_be_affine_or_linear():
    def build(reynolds):
        return lambda u: 1 - conduct(1, 2, 3) @ u * 40 / reynolds - u * u / 50

    def solve(reynolds):
        return fsolve(build(reynolds), np.ones(29), xtol=1e-12)

    values = np.array([2.0, 9, 30, 80, 200])
    rom = dv.fit(dv.Steady(list(map(solve, values)), {"reynolds": values}), dv.Parametric(build))
    assert rom.study.state.tests.recipe == "the projected equation"
    assert relative(rom.solve(50.0), solve(50.0)) < 1e-3
    np.testing.assert_allclose(jax.jit(rom.solve)(50.0), rom.solve(50.0), rtol=1e-8)


@pytest.mark.sweep
def test_conductivities_and_a_load_are_learned_as_a_matrix_and_a_vector():
    def solve(case):
        return np.linalg.solve(conduct(*case[:3]), np.full(29, case[3]))

    points, cases = (10 ** design(n, [-1, -1, -1, 0], [1, 1, 1, 0.5], n) for n in (24, 5))
    rom = dv.fit(
        dv.Steady(
            list(map(solve, points)), points, outputs={"mean": [solve(x).mean() for x in points]}
        )
    )
    assert rom.study.state.tests.recipe == "implicit"
    with warnings.catch_warnings(action="ignore"):
        assert (
            relative(np.array(list(map(rom.solve, cases))), np.array(list(map(solve, cases))))
            < 5e-3
        )
        assert rom.solve(cases[0], output="mean") == pytest.approx(solve(cases[0]).mean(), rel=5e-3)


@pytest.mark.sweep
def test_runs_may_differ_in_length_and_in_their_times():
    def run(rate, times):
        return np.exp(-rate * times[:, None] * np.sqrt(1 + np.arange(8))) * np.cos(rate)

    clocks = [np.linspace(0, 3 - 1.5 * (k in (2, 5)), 30 + 7 * k) for k in range(8)]
    runs = [
        dv.Snapshots(run(x, t), t, parameters=x)
        for x, t in zip(np.linspace(0.5, 1.2, 8), clocks, strict=True)
    ]
    rom, times = dv.fit(runs, **QUICK), np.linspace(0, 3, 17)
    assert rom.study.state.tests.recipe == "interpolation"
    assert relative(rom.solve(0.72, times), run(0.72, times)) < 1e-3
    assert relative(rom.solve(0.72, times)[-1], run(0.72, times)[-1]) < 0.01


@pytest.mark.sweep
def test_inputs_and_calibration_in_time():
    def run(rate, push):
        u = solve_ivp(
            lambda t, y: push(t) - rate * y * [1, 2], (0, 6), [rate, 1], t_eval=TIMES, rtol=1e-9
        ).y.T
        return dv.Snapshots(
            u, TIMES, parameters={"rate": rate}, inputs=push(TIMES), outputs={"sum": u.sum(1)}
        )

    pushes = [lambda t, k=k: np.sin((1 + k / 4) * t + k) + np.cos(t / 2) for k in range(6)]
    *runs, new = map(run, [0.5, 0.7, 0.9, 1.2, 1.5, 1.0], pushes)
    rom = dv.fit(runs, **QUICK)
    assert relative(rom.solve(1.0, TIMES, inputs=new.inputs), new.states) < 5e-3
    readings = pd.DataFrame(
        {"sum": new.outputs["sum"] + 0.02 * np.random.default_rng(0).normal(size=41)}, TIMES
    )
    found = rom.calibrate(readings, noise=0.02, inputs=new.inputs)
    assert abs(found.parameters[0] - 1) < 3 * found.covariance[0, 0] ** 0.5 < 0.05


@pytest.mark.sweep
def test_weights_may_depend_on_a_parameter_in_any_smooth_way():
    runs = [dv.Snapshots(swing(np.sqrt(x), 1), TIMES, parameters=x) for x in np.geomspace(1, 16, 8)]
    assert relative(dv.fit(runs).solve(5.0), swing(np.sqrt(5), 1)) < 0.01


@pytest.mark.sweep
def test_complex_fields_missing_unknowns_and_constant_outputs(pendulum, tmp_path):
    def field(x):
        return np.where(np.arange(80) == 5, np.nan, np.exp(3j * x * X))

    x = np.linspace(0, 1, 7)
    rom = dv.fit(dv.Steady(list(map(field, x)), np.c_[x, 0 * x + 2], outputs={"one": 1 + 0 * x}))
    np.testing.assert_allclose(rom.solve([0.4, 2]), field(0.4), atol=2e-3)
    assert np.isnan(rom.spread([0.4, 2])[5])
    assert rom.solve([0.4, 2], output="one") == 1
    found = rom.calibrate(field(0.4)[[30, 70]], sensors=[30, 70], noise=1e-3)
    np.testing.assert_allclose(found.parameters, [0.4, 2], atol=2e-3)
    for model in (rom, pendulum):
        model.report(tmp_path / "fit.html")
        assert "worst left-out run" in (tmp_path / "fit.html").read_text()


def test_gaps_in_steady_runs_are_filled_by_their_parameters_and_twins_are_left_out_together():
    x = np.random.default_rng(0).permutation(np.linspace(0, 1, 9))
    states = np.sin(2 * x[:, None] + np.arange(5))
    holed = np.where(np.eye(9, 5, -2) * [1, 1, 0, 0, 0], np.nan, states)
    with pytest.warns(dv.ReadWarning, match="lacks 2 value"):
        rom = dv.fit(dv.Steady(holed, x))
    np.testing.assert_allclose(rom.solve(x[2]), states[2], atol=5e-3)
    with pytest.raises(dv.InputError, match="'drag' has no value in run 2"):
        dv.fit(dv.Steady(states, x, outputs={"drag": holed[:, 0]}))
    once, twice = (
        dv.fit(dv.Steady(np.tile(states[:4], (n, 1)), np.r_[x[:4], x[:4] + 1e-7][: 4 * n]))
        for n in (1, 2)
    )
    assert twice.study.state.tests.errors.mean() > once.study.state.tests.errors.mean() / 3


def test_readings_and_their_noise_go_by_name():
    x = np.linspace(1, 2, 5)
    rom = dv.fit(dv.Steady(np.c_[x, x**2], x, outputs={"a": x, "b": 2 * x}))
    found = rom.calibrate({"b": 3.2, "a": 1.5}, sensors=["a", "b"], noise={"b": 1, "a": 1e-3})
    assert found.parameters[0] == pytest.approx(1.5, abs=1e-3)
