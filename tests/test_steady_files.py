"""Steady studies from files, and their answers back into files."""

import shlex
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import xarray as xr
from helpers import put
from typer.testing import CliRunner

import ddvms_jax as dv
from ddvms_jax.cli.main import app
from ddvms_jax.errors import InputError, ReadWarning
from ddvms_jax.formats.study import stack

pytestmark = pytest.mark.usefixtures("in_a_folder")

RE = [50.0, 80.0, 110.0, 140.0, 170.0, 200.0]
X, Y = np.linspace(0, 1, 5), np.linspace(0, 2, 4)
GRID = dv.Mesh.grid(X, Y)
BOX = dv.Mesh.grid(X, Y, Y[:2])


def pressure(re, points=GRID.points):
    return np.exp(-re / 100 * points[:, 0]) + re / 200 * points[:, 1]


def velocity(re, points=GRID.points):
    return np.sin(points * re / 100)


def write_mesh(path, re):
    # Each run numbers its points in another way.
    order = np.random.default_rng(int(re)).permutation(20) if re > RE[0] else np.arange(20)
    points, cells = GRID.points[order], [("quad", np.argsort(order)[GRID.cells[0][1]])]
    vectors = velocity(re, points)
    fields = {"p": pressure(re, points)} | ({"U": vectors} if path.endswith("u") else {})
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells, point_data=fields).write(path)


def write_csv(path, re):
    rows = np.column_stack([GRID.points, pressure(re), velocity(re)])
    order = np.random.default_rng(int(re)).permutation(20) if re > RE[0] else np.arange(20)
    np.savetxt(path, rows[order], delimiter=",", header="x,y,p,u,v", comments="")


def write_hdf5(path, re):
    with h5py.File(path, "w") as file:
        file.update({"fields/p": pressure(re), "coordinates": GRID.points, "Re": re})


def write_netcdf(path, re):
    xr.Dataset({"p": (("x", "y"), pressure(re).reshape(5, 4))}, {"x": X, "y": Y}).to_netcdf(path)


def write_case(path, re, times=(0, 250)):
    states = [np.full(12, 1.0) * re * time + np.arange(12) for time in times]
    dv.export(dv.Snapshots(states, times, mesh=BOX), f"{path}/case.foam", name="p")
    for file in Path(path).glob("*/p"):
        file.write_text(file.read_text().replace("written by ddvms", "a solver's"))


WRITERS = {
    ".vtu": write_mesh,
    ".vtk": write_mesh,
    ".xdmf": write_mesh,
    ".csv": write_csv,
    ".h5": write_hdf5,
    ".nc": write_netcdf,
    ".npy": lambda path, re: np.save(path, pressure(re)),
    ".npz": lambda path, re: np.savez(path, p=pressure(re).reshape(5, 4), x=X, y=Y),
    ".mat": lambda path, re: scipy.io.savemat(path, {"p": pressure(re), "points": GRID.points}),
}


def write_study(suffix, write=None, values=RE[:3], folder="."):
    for re in values:
        (write or WRITERS[suffix])(f"{folder}/run{re:g}{suffix}", re)
    rows = (f"run{re:g}{suffix},{re},{24 / re}" for re in values)
    put(f"{folder}/runs.csv", "file,Re,drag", *rows)
    return f"{folder}/runs.csv"


def ddvms(command):
    return CliRunner().invoke(app, shlex.split(command), catch_exceptions=False).stdout


def check_round_trip(study, target, listed=None, **options):
    answer = 1.5 * study.states[1:2]
    dv.export(dv.Steady(answer, [{"Re": 95}], like=study), target)
    with open("runs.csv", "a") as table:
        table.write(f"{listed or target},95,0.25\n")
    again = dv.load_runs("runs.csv", outputs="drag", **options)
    np.testing.assert_allclose(again.states[-1], answer[0])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    table = write_study(".vtu", values=RE, folder=folder)
    assert "Steady ROM" in ddvms(f"fit --runs {table} --outputs drag -o {folder}/rom.h5 -q")
    return folder


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_of_one_solution_are_a_steady_study_that_an_answer_can_join(suffix):
    study = dv.load_runs(write_study(suffix), outputs="drag")
    assert isinstance(study, dv.Steady)
    assert study.parameter_names == ("Re",)
    np.testing.assert_allclose(study.outputs["drag"], 24 / np.array(RE[:3]))
    found = study.series.variable("p") if study.layout.variables else study.states
    np.testing.assert_allclose(found.reshape(3, -1), [pressure(re) for re in RE[:3]])
    assert (study.layout.mesh is None) == (suffix == ".npy")
    check_round_trip(study, f"answer{suffix.replace('.vtk', '.vtu')}")


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_an_answer_for_paraview_keeps_its_two_components(suffix):
    check_round_trip(dv.load_runs(write_study(".vtu"), outputs="drag"), f"answer{suffix}")


def test_openfoam_cases_with_one_result_or_the_last_of_several():
    study = dv.load_runs(write_study("", write_case), outputs="drag")
    np.testing.assert_allclose(study.states[:, 0], 250 * np.array(RE[:3]))
    with pytest.raises(InputError, match="solver's result"):
        dv.export(dv.Steady(study.states[:1], [95], like=study), "run50")
    check_round_trip(study, "answer/case.foam", "answer")
    write_case("run80", 80, (300, 400))
    with pytest.raises(InputError, match=r"run80 holds several.*steady=True"):
        dv.load_runs("runs.csv", outputs="drag")
    assert dv.load_runs("runs.csv", outputs="drag", steady=True).states[1, 0] == 400 * 80


def test_a_bare_matrix_is_not_guessed_at():
    table = write_study(".npy", lambda path, re: np.save(path, pressure(re).reshape(5, 4)))
    with pytest.raises(InputError, match=r"dt=.*steady=True"):
        dv.load_runs(table)
    assert len(dv.load_runs(table, dt=0.1, time_axis=0)[0]) == 5
    assert dv.load_runs(table, steady=True).layout.shape == (5, 4)
    last = dv.load_runs(table, steady=True, time_axis=0)
    np.testing.assert_array_equal(last.states[0], pressure(50)[-4:])


def test_series_stay_series_unless_their_last_snapshot_is_asked_for():
    table = write_study(".npz", lambda path, re: np.savez(path, u=np.outer(X, Y) * re, t=X))
    assert [len(run) for run in dv.load_runs(table)] == [5, 5, 5]
    np.testing.assert_allclose(dv.load_runs(table, steady=True).states, np.outer(RE[:3], Y))


def test_the_path_of_a_particle_is_no_mesh_and_a_rising_temperature_is_no_time():
    def write(heading, columns):
        return lambda path, re: put(path, heading, *(f"{a},{b}" for a, b in columns(re)))

    with pytest.raises(InputError, match="steady=True"):
        dv.load_runs(write_study(".csv", write("x,v", lambda re: zip(X * re, X**2, strict=True))))
    table = write_study(".csv", write("x,T", lambda re: zip(X, X * re, strict=True)))
    np.testing.assert_allclose(dv.load_runs(table).states, np.outer(RE[:3], X))


def test_parameters_and_outputs_may_lie_in_the_files_and_large_studies_on_disk(monkeypatch):
    write_study(".npz", lambda path, re: np.savez(path, p=pressure(re), Re=re, lift=2 * re))
    monkeypatch.setattr(stack, "IN_MEMORY_BYTES", 100)
    study = dv.load_runs("run*.npz", steady=True, parameters="Re", outputs="lift")
    assert not isinstance(study.states, np.ndarray)
    np.testing.assert_allclose(study.states[:], [pressure(re) for re in RE[:3]])
    np.testing.assert_allclose(study.outputs["lift"], 2 * study.parameters[:, 0])


def test_runs_on_other_meshes():
    table = write_study(".npz", lambda path, re: np.savez(path, p=X * re, x=X * re))
    with pytest.raises(InputError, match="steady=True"):
        dv.load_runs(table)
    with pytest.warns(ReadWarning, match="by their order"):
        dv.load_runs(table, steady=True)
    with pytest.raises(InputError, match=r"run80.*one mesh"):
        dv.load_runs(write_study(".npy", lambda path, re: np.save(path, np.ones(int(re)))))


def test_predict_writes_the_answer_and_prints_its_outputs(fitted):
    assert "6 runs at Re = 50 to 200" in ddvms(f"info {fitted}/rom.h5")
    name, drag, _, spread = ddvms(f"predict {fitted}/rom.h5 --parameter Re=120 -o a.vtu").split()[
        :4
    ]
    assert name == "drag"
    assert float(drag) == pytest.approx(0.2, rel=0.02)
    assert 0 <= float(spread) < 0.02
    np.testing.assert_allclose(meshio.read("a.vtu").point_data["p"], pressure(120), atol=0.01)


def test_suggest_prints_and_writes_a_table(fitted):
    lines = ddvms(
        f"suggest {fitted}/rom.h5 --count 3 --within Re=60:100 --output-name drag -o n.csv"
    )
    written = np.loadtxt("n.csv", skiprows=1)
    assert lines.split()[0] == "Re"
    np.testing.assert_allclose(np.array(lines.split()[1:4], float), written, rtol=1e-5)
    assert np.all((written >= 60) & (written <= 100))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict {0}/rom.h5 --parameter 120 -o {0}/run80.vtu", "also an input"),
        ("predict {0}/rom.h5 --parameter 120 -o {0}/rom.h5", "also an input"),
        ("predict {0}/rom.h5 --parameter 120 -o a.vtu --until 3", "no use for --until"),
        ("predict {0}/rom.h5 -o a.vtu", "--parameter"),
        ("suggest {0}/rom.h5 -o {0}/runs.csv", "also an input"),
        ("suggest {0}/rom.h5 --within 50:200", "NAME=LOW:HIGH"),
        ("export {0}/rom.h5 -o rom.c", "is a steady model"),
        ("assimilate {0}/rom.h5 {0}/runs.csv -o a.h5", "is a steady model"),
        ("fit --runs {0}/runs.csv -o rom.h5 --r 3 --closure 2s", "no use for --r, --closure"),
        ("fit {0}/run80.vtu --steady -o rom.h5", "needs --runs"),
    ],
)
def test_what_a_steady_model_refuses(fitted, command, message):
    with pytest.raises(InputError, match=message):
        ddvms(command.format(fitted))


def test_predict_starts_a_study_in_time_where_its_parameters_say():
    times = np.linspace(0, 2, 21)

    def solve(k):
        states = k * np.column_stack([np.exp(-k * times), np.exp(-times), 0 * times])
        return dv.Snapshots(states, times, parameters={"k": k}, outputs={"sum": states.sum(1)})

    rom = dv.fit([solve(k) for k in (1, 1.3, 1.6, 2)], r=2, progress=False)
    rom.save("rom.h5")
    ddvms("predict rom.h5 --parameter k=1.5 -o out.h5")
    found = dv.load_snapshots("out.h5")
    np.testing.assert_allclose(found.states, solve(1.5).states, atol=0.03)
    np.testing.assert_allclose(found.outputs["sum"], rom.solve([1.5], output="sum"))
    assert len(dv.load_snapshots("out_outputs.csv")) == 21
    ddvms("predict rom.h5 --parameter k=1.5 -o out.npy --until 1 --every 0.5")
    np.testing.assert_allclose(np.load("out.npy"), rom.solve([1.5], [0, 0.5, 1]))
