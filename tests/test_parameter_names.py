from collections import namedtuple
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import linear_fit, relative
from typer.testing import CliRunner

import ddvms_jax as dv
from ddvms_jax.cli.main import app
from ddvms_jax.dynamics.formulas import evaluate, replace_names

T = 0.1 * np.arange(60)


def swing(speed, drag=0.05, times=T):
    """A decaying wave of two modes, whose operator is linear in its speed and its drag."""
    x = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    return np.exp(-drag * times[:, None]) * np.cos(x - speed * times[:, None])


@pytest.mark.parametrize(
    ("given", "values", "names"),
    [
        ({"Re": 100, "nu": 0.5}, [100, 0.5], ("Re", "nu")),
        ({"Re": np.full(60, 100), "k": [1, 2]}, [100, 1, 2], ("Re", "k 0", "k 1")),
        (pd.Series({"Re": 100, "nu": 0.5}, dtype=object), [100, 0.5], ("Re", "nu")),
        (pd.DataFrame({"Re": [100], "nu": [0.5]}), [100, 0.5], ("Re", "nu")),
        (pd.DataFrame({"Re": 100, "nu": 0.5}, T), [100, 0.5], ("Re", "nu")),
        (pd.DataFrame([100, 0.5], ["Re", "nu"]), [100, 0.5], ("Re", "nu")),
        (pd.Series(100, T, name="Re"), [100], ("Re",)),
        (xr.DataArray(100, name="Re"), [100], ("Re",)),
        (xr.DataArray([100, 0.5], {"name": ["Re", "nu"]}), [100, 0.5], ("Re", "nu")),
        (namedtuple("Row", "Re nu")(100, 0.5), [100, 0.5], ("Re", "nu")),
        (np.rec.fromrecords([(100, 0.5)], names="Re,nu")[0], [100, 0.5], ("Re", "nu")),
        (pd.Series([100, 0.5], name="run 3"), [100, 0.5], ()),
        (pd.DataFrame([[100, 0.5]]), [100, 0.5], ()),
        (100, [100], ()),
        ([[100], [0.5]], [100, 0.5], ()),
        (np.tile([100, 0.5], (60, 1)), [100, 0.5], ()),
        (np.full(60, 100), [100], ()),
        (T[None], T.tolist(), ()),
    ],
)
def test_parameters_are_one_set_with_their_names(given, values, names):
    run = dv.Snapshots(swing(1), T, parameters=given)
    assert (run.parameters.tolist(), run.parameter_names) == (values, names)
    assert run.parameters.dtype == float


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.c_[T, np.ones(60)], "rows differ.*inputs="),
        (T, "rows differ"),
        ({"Re": T}, "'Re'.*rows differ"),
        (pd.DataFrame({"Re": 1, "heat": T}), "'heat'.*rows differ"),
        (np.ones((5, 2)), r"shape \(5, 2\).*own row"),
        (pd.DataFrame({"Re": [1, 2, 3]}), r"shape \(3, 1\).*own row"),
        (pd.Series({"file": "a.csv", "Re": 1}), "numbers for the parameter 'file'"),
        (pd.Series([1, 2], ["Re", "Re"]), "repeat a name"),
        ({"Re": np.nan}, "NaN.*'Re'"),
    ],
)
def test_what_is_not_one_set_of_parameters_is_refused(given, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.Snapshots(swing(1), T, parameters=given)


def test_a_short_history_may_have_as_many_parameters_as_times():
    assert dv.Snapshots(swing(1)[:2], T[:2], parameters=[3, 3]).parameters.tolist() == [3, 3]


def run_at(**parameters):
    states = swing(parameters["speed"], parameters["drag"])
    lift = states[:, 0] + parameters["speed"]
    return dv.Snapshots(states, T, parameters=parameters, outputs={"lift": lift})


TABLE = [{"speed": w, "drag": g, "<rho>": 998.0} for w in (1, 2, 3) for g in (0.1, 0.2, 0.3)]
QUERY, LIST, TRUTH = {"drag": 0.25, "speed": 1.5}, [1.5, 0.25, 998], swing(1.5, 0.25)


@pytest.fixture(scope="module")
def study():
    return linear_fit([run_at(**row) for row in TABLE], trust=True)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_runs_and_of_names_changes_nothing(study, seed):
    random = np.random.default_rng(seed)

    def shuffle(row):
        return {name: row[name] for name in random.permutation(list(row)).tolist()}

    rom = linear_fit([run_at(**shuffle(row)) for row in random.permutation(TABLE)])
    expected = study.predict(TRUTH[0], T, parameters=LIST)
    assert relative(expected, TRUTH) < 1e-3
    for kind in (dict, pd.Series, lambda row: pd.DataFrame([row])):
        found = rom.predict(TRUTH[0], T, parameters=kind(shuffle(QUERY)))
        np.testing.assert_allclose(found, expected, atol=1e-6)


QUERIES = {
    "forecast": lambda rom, p: rom.forecast(6 + T, parameters=p),
    "sample": lambda rom, p: rom.sample(6 + T[:5], 2, parameters=p),
    "band": lambda rom, p: rom.band(6 + T[:5], parameters=p),
    "outputs": lambda rom, p: rom.outputs(rom.project(TRUTH), parameters=p)["lift"],
    "linearise": lambda rom, p: rom.linearise(parameters=p).eigenvalues,
    "assimilate": lambda rom, p: rom.assimilate(TRUTH[:9], T[:9], noise=0.1, parameters=p).states,
    "place_sensors": lambda rom, p: rom.place_sensors(2, parameters=p),
    "after": lambda rom, p: rom.forecast(T[9:], after=dv.Snapshots(TRUTH[:9], T[:9], parameters=p)),
}


@pytest.mark.parametrize("query", QUERIES)
def test_every_query_goes_by_name(study, query):
    np.testing.assert_array_equal(QUERIES[query](study, QUERY), QUERIES[query](study, LIST))
    with pytest.raises(dv.InputError, match=r"lacks the parameter 'speed'.*extra parameter 'sped'"):
        QUERIES[query](study, {"drag": 0.25, "sped": 1.5})


def test_named_parameters_may_be_traced(study):
    def square(parameters):
        path = study.integrate(study.project(TRUTH[0]), T, parameters=parameters)
        return path[-1] @ path[-1]

    exact = TRUTH[-1] @ TRUTH[-1]
    slopes = jax.jit(jax.grad(square))(QUERY)
    assert slopes["drag"] == pytest.approx(-2 * T[-1] * exact, rel=1e-2)
    drags = np.array([0.15, 0.25])
    found = jax.vmap(lambda drag: square({"drag": drag, "speed": 1.5}))(drags)
    np.testing.assert_allclose(found, 4 * np.exp(-2 * drags * T[-1]), rtol=1e-2)


def test_other_ways_to_give_the_same_parameters(study):
    expected = study.predict(TRUTH[0], T, parameters=LIST)
    for given in ({"p1": 0.25, "p0": 1.5}, {"Drag": 0.25, "Speed": 1.5}, LIST[:2]):
        np.testing.assert_array_equal(study.predict(TRUTH[0], T, parameters=given), expected)
    speeds = np.array([1.2, 2.6])
    lift = study.outputs(np.zeros((2, 2)), parameters={"drag": 0.2, "speed": speeds})["lift"]
    np.testing.assert_allclose(lift, speeds, rtol=1e-3)


def test_runs_with_other_names_are_refused():
    runs = [run_at(speed=1, drag=0.1), run_at(speed=2, drag=0.1, rho=1)]
    with pytest.raises(dv.InputError, match="Run 1 has the extra parameter 'rho'"):
        linear_fit(runs)
    with pytest.raises(dv.InputError, match="Run 1 lacks the parameter 'rho'"):
        linear_fit(runs[::-1])


def test_runs_without_names_go_by_position():
    runs = [dv.Snapshots(swing(w, g), T, parameters=[w, g]) for w in (1, 2) for g in (0.1, 0.3)]
    with pytest.raises(dv.InputError, match="without names"):
        linear_fit(runs).predict(TRUTH[0], T, parameters=QUERY)
    runs[2] = dv.Snapshots(swing(2, 0.1), T, parameters={"speed": 2, "drag": 0.1})
    assert relative(linear_fit(runs).predict(TRUTH[0], T, parameters=QUERY), TRUTH) < 1e-3


def test_a_coordinate_that_only_some_runs_state_is_no_parameter():
    def field(speed, **coordinates):
        return xr.DataArray(swing(speed), {"time": T, "speed": speed} | coordinates, ("time", "x"))

    rom = linear_fit([field(1, height=2.0), field(2), field(3, height=2.0)])
    assert rom.training.parameter_names == ("speed",)
    assert relative(rom.forecast(T[9:], after=field(1.5, height=2.0)[:9]), swing(1.5)[9:]) < 1e-3


def test_a_model_of_one_setting_takes_only_that_one():
    rom = linear_fit(run_at(**QUERY))
    for given in (None, QUERY, {"speed": 1.5}, [0.25, 1.5]):
        assert relative(rom.predict(TRUTH[0], T, parameters=given), TRUTH) < 1e-3
    with pytest.raises(dv.InputError, match=r"same parameters \(drag = 0.25, speed = 1.5\)"):
        rom.forecast(6 + T, parameters={"speed": 2})


def test_a_family_of_systems_is_built_by_name():
    def build(*, drag, speed):
        return dv.Assembled(linear=np.array([[-drag, -speed], [speed, -drag]]))

    def spiral(speed, drag):
        return np.exp(-drag * T[:, None]) * np.c_[np.cos(speed * T), np.sin(speed * T)]

    rows = [{"speed": w, "drag": g} for w in (1, 2) for g in (0.1, 0.3)]
    runs = [dv.Snapshots(spiral(**row), T, parameters=row) for row in rows]
    rom = dv.fit(runs, dv.Parametric(build), 2, closure="none", trust=False)
    assert relative(rom.predict([1, 0], T, parameters=QUERY), spiral(**QUERY)) < 1e-3
    with pytest.raises(dv.InputError, match="same names"):
        dv.fit(runs, dv.Parametric(lambda drag, omega: build(drag=drag, speed=omega)), 2)


@pytest.mark.sweep
def test_refinement_matches_its_data_by_name_and_spares_its_files(tmp_path):
    run_at(**dict(reversed(TABLE[4].items()))).save(tmp_path / "more.h5")
    data = [dv.load_snapshots(tmp_path / "more.h5"), *(run_at(**row) for row in TABLE[::2])]
    rom = dv.refine(linear_fit([run_at(**row) for row in TABLE], horizon=T[-1]), data, steps=3)
    assert relative(rom.predict(TRUTH[0], T, parameters=QUERY), TRUTH) < 1e-3
    with pytest.raises(dv.InputError, match="also an input"):
        rom.save(tmp_path / "more.h5")


def test_names_in_formulas():
    names = ("Re", "Re max", "e", "exp", "p0")
    formulas = ["log10(Re) + 1e-3 * e", "Re max / Re", "exp(exp) - p0 + p1"]
    found = [evaluate(x, np.array([100.0, 300, 2, 0, 7])) for x in replace_names(formulas, names)]
    np.testing.assert_allclose(found, [2.002, 3, 294])
    with pytest.raises(dv.InputError, match=r"'1 / Ra' is no formula.*Use Re, "):
        replace_names(["1 / Ra"], names)


def test_names_are_shown_as_text(study, tmp_path):
    assert "speed = 1 to 3, drag = 0.1 to 0.3, <rho> = 998" in str(study)
    study.report(tmp_path / "report.html")
    for page in (study._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):
        assert "&lt;rho&gt; = 998" in page
        assert "<rho>" not in page
    with pytest.warns(dv.ExtrapolationWarning, match="parameter 'drag' is 0.9"):
        study.predict(TRUTH[0], T, parameters={"drag": 0.9, "speed": 2})


@pytest.mark.usefixtures("in_a_folder")
def test_the_command_line_takes_names(study):
    def run(command, output, *words):
        options = [x for word in words for x in ("--parameter", word)]
        arguments = [*command.split(), "rom.h5", "-o", output, *options]
        CliRunner().invoke(app, arguments, catch_exceptions=False)

    study.save("rom.h5")
    for words in (["drag=0.25", "speed=1.5"], ["1.5", "0.25", "998"]):
        run("predict --until 5.9", "out.h5", *words)
        found = dv.load_snapshots("out.h5")
        assert relative(found.states, TRUTH) < 1e-3
        assert relative(found.outputs["lift"], TRUTH[:, 0] + 1.5) < 1e-3
    run("export", "named.c", "drag=0.25", "speed=1.5")
    dv.export(study, "plain.c", name="named", parameters=LIST)
    assert Path("named.c").read_text() == Path("plain.c").read_text()
    for words in (["drag=0.25", "1.5"], ["drag=0.25", "drag=1"], ["drag=high"]):
        with pytest.raises(dv.InputError, match="--parameter"):
            run("predict --until 5.9", "out.h5", *words)


@pytest.mark.parametrize("model", ["quadratic", "auto"])
def test_a_fit_takes_names_in_its_formulas(model, tmp_path):
    runs = [
        dv.Snapshots(swing(w, 1 / d), T, parameters={"Re": 10**w, "decay time": d})
        for w in (1, 2, 3)
        for d in (3, 10)
    ]
    formulas = ["log10(Re)", "1 / decay time"]
    dv.fit(runs, r=2, model=model, parameter_features=formulas, trust=False).save(tmp_path / "a.h5")
    query = {"decay time": 4, "Re": 10**1.5}
    assert relative(dv.load(tmp_path / "a.h5").predict(TRUTH[0], T, parameters=query), TRUTH) < 1e-3
    dv.export(dv.load(tmp_path / "a.h5"), tmp_path / "a.c")
