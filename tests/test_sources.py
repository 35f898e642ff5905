import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import linear_fit, wave
from typer.testing import CliRunner

import ddvms_jax as dv
from ddvms_jax.cli.main import app

T = 0.1 * np.arange(60)
pytestmark = pytest.mark.usefixtures("in_a_folder")


def command(*words):
    CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def forecast(rom):
    return dv.Snapshots(rom.forecast(T[40:]), T[40:], like=rom)


def save_states(states, path):
    dv.export(dv.Snapshots(states, T[40:]), path)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("confidential")
    dv.export(dv.Snapshots(wave(T[:40], points=4), T[:40]), folder / "rig.csv")
    dv.Snapshots(wave(T[:40], points=4), T[:40]).save(folder / "rig.h5")
    dv.Snapshots(wave(T[40:], points=4), T[40:]).save(folder / "readings.h5")
    rom = linear_fit([dv.load_snapshots(folder / name) for name in ("rig.csv", "rig.h5")])
    rom.save(folder / "rom.h5")
    return folder, rom


ATTEMPTS = {
    "export": lambda rom, path: dv.export(forecast(rom), path),
    "save a part": lambda rom, path: forecast(rom).between(5).save(path),
    "plain forecast": lambda rom, path: save_states(rom.forecast(T[40:]), path),
    "plain prediction": lambda rom, path: save_states(rom.predict(wave(T, 1, 4)[0], T)[40:], path),
    "plain member": lambda rom, path: save_states(rom.sample(T[40:], 2)[1], path),
    "modes": lambda rom, path: dv.export(rom.basis, path),
    "model": lambda rom, path: rom.save(path),
    "report": lambda rom, path: rom.report(path),
    "predict": lambda _, path: command("predict", "copy/rom.h5", "--until", 5, "-o", path),
    "members": lambda _, path: command("predict", "copy/rom.h5", "--members", 2, "-o", path),
    "assimilate": lambda _, path: command(
        "assimilate", "copy/rom.h5", "copy/readings.h5", "-o", path
    ),
}


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_nothing_replaces_the_data_of_a_project_or_of_its_copy(project, attempt):
    folder, fitted = project
    shutil.copytree(folder, "copy")
    os.symlink("copy/rig.h5", "link.h5")
    for rom in (fitted, dv.load("copy/rom.h5")):
        for path in (folder / "rig.h5", Path("copy/rig.h5"), Path("copy/rig.csv"), Path("link.h5")):
            before = path.read_bytes()
            with pytest.raises(dv.InputError, match="also an input"):
                ATTEMPTS[attempt](rom, path)
            assert path.read_bytes() == before


def test_the_guard_names_no_file_and_is_saved_again(project):
    dv.load(project[0] / "rom.h5").save("again.h5")
    content = Path("again.h5").read_bytes()
    assert b"confidential" not in content
    assert b"rig." not in content
    with pytest.raises(dv.InputError, match="fitted to"):
        dv.load("again.h5").save(project[0] / "rig.h5")


def test_a_log_that_has_grown_is_spared_but_not_another_in_its_place(project):
    shutil.copytree(project[0], "copy")
    rom, log = dv.load("copy/rom.h5"), Path("copy/rig.csv")
    log.write_bytes(log.read_bytes() + b"4.0,1,2,3,4\n")
    with pytest.raises(dv.InputError, match="fitted to"):
        dv.export(forecast(rom), log)
    dv.export(dv.Snapshots(wave(T, 2, points=4), T), log)
    for _ in range(2):
        dv.export(forecast(rom), log)
    np.testing.assert_allclose(dv.load_snapshots(log).times, T[40:])


def test_snapshots_may_replace_a_copy_of_their_file(project):
    shutil.copy(project[0] / "rig.h5", "backup.h5")
    run = dv.load_snapshots(project[0] / "rig.h5")
    dv.pod(run, 2)
    run.save("backup.h5")
    with pytest.raises(dv.InputError, match="also an input"):
        dv.Snapshots(2 * run.states, run.times, like=run).save(project[0] / "rig.h5")


def test_the_file_behind_a_mapped_array_is_spared():
    np.save("u.npy", wave(T[:40]))
    rom = linear_fit(dv.Snapshots(np.load("u.npy", mmap_mode="r"), T[:40]))
    with pytest.raises(dv.InputError, match="also an input"):
        dv.export(forecast(rom), "u.npy")
