import h5py
import meshio
import numpy as np
import pytest
import scipy.io
from helpers import relative, wave

import ddvms_jax as dv

TIMES = np.linspace(0, 15, 151)
SMALL, LARGE = wave(TIMES), 1e5 * wave(0.37 * TIMES, points=12)
BOTH = dv.Snapshots(np.hstack([SMALL, LARGE]), TIMES, variables={"u": 24, "p": (3, 4)})


def test_a_large_variable_does_not_hide_a_small_one():
    basis = dv.pod(BOTH, 2)
    scaled = np.hstack([SMALL / np.linalg.norm(SMALL), LARGE / np.linalg.norm(LARGE)])
    expected = np.linalg.svd(scaled, compute_uv=False)[:4] * np.sqrt(len(TIMES))
    np.testing.assert_allclose(basis.singular_values, expected)
    rom = dv.fit(BOTH.between(stop=10), r=4)
    forecast = dv.Snapshots(rom.forecast(TIMES[101:]), TIMES[101:], variables=rom.basis.variables)
    assert relative(forecast.variable("u"), SMALL[101:]) < 1e-4
    assert relative(forecast.variable("p"), LARGE[101:].reshape(-1, 3, 4)) < 1e-4


def test_an_inner_product_or_one_vector_is_not_scaled_again():
    plain = dv.pod(dv.Snapshots(BOTH.states, TIMES), 2).singular_values[:2]
    vector = dv.Snapshots(BOTH.states, TIMES, variables={"U_x": 24, "U_y": 12})
    for basis in (dv.pod(BOTH, 2, inner_product=np.ones(36)), dv.pod(vector, 2)):
        np.testing.assert_allclose(basis.singular_values[:2], plain)


def test_readers_name_the_fields_and_our_files_keep_them(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.update(u=SMALL, v=2 * SMALL, p=LARGE.reshape(-1, 3, 4), t=TIMES)
    loaded = dv.load_snapshots(tmp_path / "run.h5", states=["u", "v", "p"])
    loaded.save(tmp_path / "ours.h5")
    for snapshots in (loaded, dv.load_snapshots(tmp_path / "ours.h5")):
        assert dict(snapshots.variables) == {"u": 24, "v": 24, "p": 12}
        assert list(snapshots.variables.vectors()) == ["velocity", "p"]
        np.testing.assert_array_equal(snapshots.variable("p"), LARGE.reshape(-1, 3, 4))
    pair = dv.load_snapshots(tmp_path / "run.h5", states=["u", "v"])
    np.testing.assert_array_equal(pair.variable("v"), 2 * SMALL)
    with pytest.raises(dv.InputError, match="Choose from: u, v"):
        pair.variable("p")


def test_exports_and_plots_are_by_variable(tmp_path):
    mesh, cells = dv.Mesh.grid(np.arange(6.0), np.arange(4.0)), wave(TIMES[:3], points=15)
    snapshots = dv.Snapshots(
        np.hstack([SMALL[:3], cells]), TIMES[:3], variables={"u": 24, "p": 15}, mesh=mesh
    )
    for name in ("out.pvd", "out.xdmf", "out.mat"):
        dv.export(snapshots, tmp_path / name)
    piece = meshio.read(tmp_path / "out_vtu" / "000002.vtu")
    np.testing.assert_array_equal(piece.point_data["u"], SMALL[2])
    np.testing.assert_array_equal(piece.cell_data["p"][0], cells[2])
    np.testing.assert_array_equal(
        dv.load_snapshots(tmp_path / "out.xdmf", states="p").states, cells
    )
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "out.mat")["variables"]["p"][0, 0], cells
    )
    basis = dv.pod(BOTH, 2)
    line = dv.plot.modes(basis, variable="u").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), basis.modes[:24, 0])


def test_missing_unknowns_are_left_out_and_come_back_missing(tmp_path):
    land = np.isin(np.arange(24), [2, 7])
    rom = dv.fit(dv.Snapshots(np.where(land, np.nan, SMALL)[:100], TIMES[:100]), r=2, center=True)
    rom.save(tmp_path / "rom.h5")
    rom = dv.load(tmp_path / "rom.h5")
    start = np.where(land, np.nan, SMALL[100])
    for states in (rom.forecast(TIMES[100:]), rom.predict(start, TIMES[100:])):
        np.testing.assert_allclose(states, np.where(land, np.nan, SMALL[100:]), atol=1e-3)
