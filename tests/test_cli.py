import json
import resource

import h5py
import numpy as np
import pytest
from helpers import ddvms, python, slow

import ddvms_jax as dv

RHS = """
import numpy as np
from fom.burgers import Burgers
solver = Burgers(5e-3, 128)
inverse = np.linalg.inv(solver.mass.toarray())
def rhs(u):
    return inverse @ solver.residual(u)
"""


def test_from_a_file_to_a_prediction(tmp_path, snapshots, solver):
    np.savez(tmp_path / "run.npz", u=snapshots.states.T, t=snapshots.times)
    np.save(tmp_path / "mass.npy", solver.mass.toarray())
    (tmp_path / "model.py").write_text(RHS)
    fit = "fit run.npz --r 4 --rhs model.py:rhs --mass mass.npy --horizon 1 -o rom.h5"
    assert "Galerkin" in ddvms(*fit.split(), cwd=tmp_path).stdout
    assert "r = 4" in ddvms("info", "rom.h5", cwd=tmp_path).stdout
    assert ddvms("predict", "rom.h5", "--until", 1, "-o", "out.h5", cwd=tmp_path).returncode == 0
    prediction, rom = dv.load_snapshots(tmp_path / "out.h5"), dv.load(tmp_path / "rom.h5")
    np.testing.assert_allclose(prediction.times, snapshots.times)
    assert np.abs(rom.project(prediction.states) - rom.project(snapshots.states)).max() < 2e-3


@pytest.mark.sweep
def test_simulate_then_run_from_that_file_whose_name_stays_text(tmp_path):
    path = tmp_path / "<img src=x>.h5"
    assert ddvms("simulate", "burgers", "--resolution", 256, "-o", path).returncode == 0
    done = ddvms("run", "burgers", "--r", 4, "--snapshots", path, "--out", tmp_path)
    assert "paper" in done.stdout
    rows = json.loads((tmp_path / "results.json").read_text())
    found = [(row["model"], row["selected_on"], row["r"], row["protocol"]) for row in rows]
    assert found == [
        ("galerkin", None, 4, "default"),
        ("2s", "training", 4, "default"),
        ("3s", "training", 4, "default"),
    ]
    assert rows[2]["error"] <= rows[1]["error"] < rows[0]["error"] / 10
    report = (tmp_path / "report.html").read_text()
    assert "&lt;img src=x&gt;.h5" in report
    assert report.count("<img") == report.count('<img src="data:image/png') == 7
    assert "http:" not in report
    assert "https:" not in report


@pytest.fixture(scope="module")
def bad_files(tmp_path_factory, snapshots, rom):
    folder = tmp_path_factory.mktemp("bad")
    rom.save(folder / "rom.h5")
    for name in ("good.h5", "newer.h5"):
        snapshots.save(folder / name)
    (folder / "cut.h5").write_bytes((folder / "good.h5").read_bytes()[:9000])
    (folder / "picture.mat").write_bytes(b"\x89PNG" + bytes(range(256)))
    with h5py.File(folder / "newer.h5", "r+") as file:
        file.attrs["version"] = 99
    with h5py.File(folder / "absurd.h5", "w") as file:
        file["t"] = np.arange(9.0)
        file.create_dataset("u", (9, 10**13), "f8", chunks=(1, 64))
    with (folder / "absurd.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    return folder


def assert_one_line_error(done, message):
    assert done.returncode in (1, 2)
    assert done.stderr.startswith("error: ")
    assert done.stderr.count("\n") == 1
    assert message in done.stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit cut.h5 --r 2", "cut short"),
        ("fit absurd.h5 --r 2", "above the limits"),
        ("predict good.h5 --until 1", "Give a ddvms rom file"),
        *slow(
            ("fit picture.mat --r 2", "Cannot read"),
            ("fit missing.h5 --r 2", "does not exist"),
            ("fit good.h5 --r 2 --states w", "'states' (201, 127)"),
            ("fit newer.h5 --r 2", "Upgrade"),
            ("fit absurd.npy --r 2 --dt 1", "too short"),
            ("fit rom.h5 --r 2", "not snapshots"),
            ("fit good.h5 --r 2 --rhs nowhere.py:f", "existing file.py:function"),
            ("simulate tornado", "burgers, cylinder-re100"),
        ),
    ],
)
def test_bad_input_gives_one_line_and_keeps_the_output(bad_files, tmp_path, command, message):
    output = tmp_path / "out.h5"
    output.write_text("precious")
    assert_one_line_error(ddvms(*command.split(), "-o", output, cwd=bad_files), message)
    assert output.read_text() == "precious"


@pytest.mark.parametrize("name", ["out.h5", *slow("out.mat", "out.xdmf")])
def test_a_full_disk_gives_one_line_and_keeps_the_output(bad_files, tmp_path, name):
    (tmp_path / name).write_text("precious")
    limited = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (90_000, 90_000))\n"
    arguments = ("predict", bad_files / "rom.h5", "--until", 1, "-o", tmp_path / name)
    done = python(limited + "from ddvms_jax.cli.main import main; main()", *arguments)
    assert_one_line_error(done, "Cannot write")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_help_does_not_import_the_heavy_libraries():
    done = python(
        "import atexit, sys; heavy = {'equinox', 'h5py', 'matplotlib'}\n"
        "atexit.register(lambda: print(bool(heavy & set(sys.modules))))\n"
        "from ddvms_jax.cli.main import main; main()",
        "--help",
    )
    assert "simulate" in done.stdout
    assert done.stdout.endswith("False\n")


@pytest.mark.parametrize("imports", ["jax, ddvms_jax", "ddvms_jax, jax"])
def test_float64_is_on_in_either_import_order(imports):
    code = f"import os; os.environ.pop('JAX_ENABLE_X64', 0); import {imports}; "
    assert python(code + "print(jax.numpy.zeros(1).dtype)").stdout == "float64\n"


def test_info_with_no_file_shows_the_devices():
    assert "device" in ddvms("info").stdout
