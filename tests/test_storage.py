import signal
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from helpers import python, relative, wave
from scipy import stats

import ddvms_jax as dv
from ddvms_jax.cases.reduced import load_reduced
from ddvms_jax.storage import files
from ddvms_jax.storage.recording import record
from ddvms_jax.storage.storables import read_storables

FORMATS = Path(__file__).with_name("formats")


def test_a_model_survives_its_file(rom, snapshots, tmp_path):
    rom.save(tmp_path / "rom.h5")
    loaded = dv.load(tmp_path / "rom.h5")
    arguments = (snapshots.states[0], snapshots.times)
    np.testing.assert_allclose(loaded.predict(*arguments), rom.predict(*arguments), atol=1e-14)
    assert str(loaded) == str(rom)
    assert loaded.selection.candidates.choices == rom.selection.candidates.choices
    np.testing.assert_array_equal(loaded.basis.mesh.points, rom.basis.mesh.points)


def test_there_is_a_sample_of_every_format_version():
    for kind, newest in files.FORMAT_VERSIONS.items():
        for version in range(1, newest + 1):
            with files.open_hdf5(FORMATS / f"{kind}-v{version}.h5", kind) as file:
                assert file.attrs["version"] == version


def test_version_1_files_open_whole():
    snapshots, rom = dv.load_snapshots(FORMATS / "snapshots-v1.h5"), dv.load(FORMATS / "rom-v1.h5")
    assert rom.model.network is not None
    assert len(rom.selection.candidates) > 1
    options = {"parameters": snapshots.parameters, "inputs": snapshots.inputs}
    # The snapshots are what this model predicted when both files were written.
    prediction = rom.predict(snapshots.states[0], snapshots.times, **options)
    np.testing.assert_allclose(prediction, snapshots.states, atol=1e-12)
    np.testing.assert_array_equal(snapshots.mesh.points, rom.basis.mesh.points)
    reduced = load_reduced(FORMATS / "reduced-v1.h5")
    assert reduced.training(2).targets.shape == reduced.paper_training(2).targets.shape == (21, 2)
    with files.open_hdf5(FORMATS / "checkpoint-v1.h5", "checkpoint") as file:
        assert (file.attrs["done"], file["u"].shape) == (3, (7,))


def test_version_2_files_open_whole():
    snapshots, rom = dv.load_snapshots(FORMATS / "snapshots-v2.h5"), dv.load(FORMATS / "rom-v2.h5")
    assert ("cubic" in rom.model.fitted, rom.coordinates is rom.basis) == (True, False)
    # The snapshots are what this model forecast when both files were written.
    np.testing.assert_allclose(rom.forecast(snapshots.times), snapshots.states, atol=1e-10)
    assert dict(snapshots.variables) == dict(rom.basis.variables) == {"u": 6, "p": 6}
    np.testing.assert_array_equal(snapshots.mesh.cells[0][1], rom.basis.mesh.cells[0][1])


def test_a_version_3_model_opens_whole():
    rom = dv.load(FORMATS / "rom-v3.h5")
    times = np.linspace(6, 7, 11)
    assert rom.dynamics.smoothing > 0
    assert [row.r for row in rom.selection.table if row.fate == "chosen"] == [rom.r] * 2
    # It was fitted to this wave, with noise.
    assert relative(rom.forecast(times), wave(times, points=8)) < 3 * rom.trust.error(times).max()
    assert rom.trust.verdict == "good"


def test_older_models_say_that_they_have_no_table():
    assert "older release" in str(dv.load(FORMATS / "rom-v2.h5").selection.table)


def test_a_newer_version_is_refused(rom, tmp_path):
    rom.save(tmp_path / "rom.h5")
    with h5py.File(tmp_path / "rom.h5", "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(dv.InputError, match=r"version 99.*Upgrade"):
        dv.load(tmp_path / "rom.h5")


def test_a_failed_save_leaves_the_old_file(rom, tmp_path):
    (tmp_path / "rom.h5").write_text("precious")
    broken = eqx.tree_at(lambda model: model.model.closure.linear, rom, object())
    with pytest.raises(dv.InputError, match=r"Operators\.linear"):
        broken.save(tmp_path / "rom.h5")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


RUN = """
import os, signal, sys
import numpy as np
from ddvms_jax.storage.recording import record
from ddvms_jax.storage.storables import read_storables
from fom import navier_stokes as ns

class Mortal(ns.NavierStokes):
    def advance(self, state, until):
        if until > float(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        print(until)
        return super().advance(state, until)

solver = Mortal(ns.cylinder_flow(100, ns.cylinder_mesh(250)), 0.01, tolerance=1e-11)
record(solver, 0.01 * np.arange(20), sys.argv[1], {"case": "test"}, checkpoint_seconds=0)
"""


def test_a_killed_run_resumes_with_the_same_result(tmp_path, solver):
    path = tmp_path / "killed.h5"
    assert python(RUN, path, 0.095).returncode == -signal.SIGKILL
    assert not path.exists()
    with pytest.raises(dv.InputError, match="other settings"):
        record(solver, np.arange(3.0), path, {"case": "another"})
    resumed = python(RUN, path, 9)
    assert float(resumed.stdout.split()[0]) == pytest.approx(0.1)
    python(RUN, tmp_path / "whole.h5", 9)
    first, second = (dv.load_snapshots(tmp_path / name) for name in ("killed.h5", "whole.h5"))
    assert np.abs(second.states).max() > 1
    np.testing.assert_allclose(first.states, second.states, atol=1e-8)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["killed.h5", "whole.h5"]


def test_a_model_is_a_pytree_of_arrays(rom):
    assert all(eqx.is_array(leaf) for leaf in jax.tree.leaves(rom))


def test_a_stored_model_with_noise_and_its_stored_members_open_whole():
    rom, member = (
        dv.load(FORMATS / "rom-v3-noise.h5"),
        dv.load_snapshots(FORMATS / "ensemble-v1.h5", run=1),
    )
    # The stored member has other random numbers, but it is one of the same ensemble.
    members = rom.sample(member.times, 256)
    deviations = (member.states - members.mean(axis=0))[1:] / members.std(axis=0)[1:]
    assert 0.3 < np.mean(deviations**2) < 3
    # It was fitted to z' = 0.8 exp(0.4 i) z + 0.2 w.
    variance = rom.sample(300 + np.arange(500.0)).var(axis=(0, 1)).sum()
    assert variance == pytest.approx(0.2**2 / (1 - 0.8**2), rel=0.2)
    assert rom.trust.long_run.holds


def test_a_version_2_model_pictures_the_band_that_its_release_drew():
    with files.open_hdf5(FORMATS / "rom-v2.h5", "rom") as file:
        stored = read_storables(file)["trust"].showcase.deviation
    loaded = dv.load(FORMATS / "rom-v2.h5").trust.showcase.deviation
    np.testing.assert_allclose(stats.norm.ppf(0.95) * loaded, stats.t.ppf(0.95, 2) * stored)


def test_version_3_snapshots_open_whole():
    snapshots = dv.load_snapshots(FORMATS / "snapshots-v3.h5")
    expected = np.arange(30).reshape(5, 6) * (1 + 2j)
    expected[1, 1] = np.nan
    np.testing.assert_array_equal(snapshots.states, expected)
    assert snapshots.dates[-1].isoformat() == "2024-03-31T03:00:00+02:00"
    assert (snapshots.input_names, snapshots.labels.name) == (("heater", "fan"), "psi")
    assert snapshots.labels.coordinates["lat"].values.tolist() == [10, 20]


def test_version_4_files_open_whole():
    snapshots, rom = dv.load_snapshots(FORMATS / "snapshots-v4.h5"), dv.load(FORMATS / "rom-v4.h5")
    assert snapshots.parameter_names == rom.training.parameter_names == ("speed", "drag")
    assert snapshots.parameters.tolist() == [2, 0.3]
    times = 0.1 * np.arange(40)
    truth = np.exp(-0.3 * times[:, None]) * np.cos(np.pi / 3 * np.arange(6) - 2 * times[:, None])
    np.testing.assert_allclose(snapshots.states, truth[:30], atol=1e-14)
    np.testing.assert_allclose(snapshots.outputs["lift"], truth[:30, 0], atol=1e-14)
    # Those snapshots were the model's last run.
    assert relative(rom.forecast(times[30:]), truth[30:]) < 1e-3
    with pytest.raises(dv.InputError, match="fitted to"):
        rom.basis.sources.check_spared(FORMATS / "snapshots-v4.h5")


def test_version_5_files_open_whole():
    rom, times = dv.load(FORMATS / "rom-v5.h5"), 16 + 0.2 * np.arange(20)
    # It was fitted to this wave, whose second harmonic only its decoder shows.
    phases = np.pi / 4 * np.arange(8) - times[:, None]
    assert relative(rom.forecast(times), np.sin(phases) + 0.2 * np.sin(2 * phases)) < 0.02
    assert (rom.r, rom.trust.verdict) == (2, "good")
    # This one is a model of version 4 that was saved again.
    rom, kept = (
        dv.load(FORMATS / "rom-v5-memory.h5"),
        np.load(FORMATS / "models/memory-equation.npz"),
    )
    found = rom.forecast(kept["times"], inputs=kept["inputs"])
    np.testing.assert_allclose(found, kept["forecast"], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("rom-v5", lambda rom: rom.model.closure.constant),
        ("rom-v5", lambda rom: rom.coordinates.modes),
        ("rom-v5-memory", lambda rom: rom.dynamics.map.weights),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(name, part, tmp_path):
    broken = eqx.tree_at(part, dv.load(FORMATS / f"{name}.h5"), replace_fn=lambda x: x[1:])
    broken.save(tmp_path / "rom.h5")
    with pytest.raises(dv.InputError, match=r"rom\.h5"):
        dv.load(tmp_path / "rom.h5")
