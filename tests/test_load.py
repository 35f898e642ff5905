import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.formats import load
from ddvms_jax.formats.align import clock
from ddvms_jax.formats.matrices import load_matrix

TIMES = 0.25 * np.arange(12)
FIELD = np.random.default_rng(0).integers(-999, 999, (12, 3, 2)) / 64
STATES = FIELD.reshape(12, 6)
MESH = dv.Mesh.grid(np.arange(3.0), np.arange(2.0))


def assert_loaded(snapshots, states=STATES, times=TIMES):
    assert snapshots.field_shape == states.shape[1:]
    np.testing.assert_array_equal(np.asarray(snapshots.states), states.reshape(len(states), -1))
    np.testing.assert_allclose(snapshots.times, times, atol=1e-14)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"run/{name}"] = array


def write_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            data = np.atleast_2d(array).T
            if np.iscomplexobj(data):
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            file.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("title", data=np.ones((12, 4), "u2")).attrs["MATLAB_class"] = b"char"


WRITERS = {
    "a.h5": write_hdf5,
    "a.npz": np.savez_compressed,
    "a.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "struct.mat": lambda path, **arrays: scipy.io.savemat(path, {"run": arrays}),
    "v73.mat": write_matlab_73,
}
LAYOUTS = {
    "clean": (STATES, TIMES, STATES),
    "space first, column times": (STATES.T, TIMES[:, None], STATES),
    "float32 in Fortran order, row times": (np.asfortranarray(STATES, "f4"), TIMES[None], STATES),
    "complex": (STATES + 1e-9j, TIMES, STATES),
    "field with time last": (np.moveaxis(FIELD, 0, -1), TIMES, FIELD),
    "restart": (np.insert(STATES, 5, 99.0, axis=0), np.insert(TIMES, 5, TIMES[5]), STATES),
}


@pytest.mark.filterwarnings("ignore:.*as at a restart")
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", WRITERS)
def test_containers_as_people_save_them(tmp_path, monkeypatch, name, layout, on_disk):
    states, times, expected = LAYOUTS[layout]
    WRITERS[name](tmp_path / name, usol=states, t=times, x=np.arange(6.0))
    if on_disk:
        monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0)
    assert_loaded(dv.load_snapshots(tmp_path / name), expected)


def test_components_from_several_variables(tmp_path):
    write_hdf5(tmp_path / "a.h5", u=FIELD[..., 0], v=FIELD[..., 1].T, time=TIMES)
    assert_loaded(dv.load_snapshots(tmp_path / "a.h5", states=["u", "v"]), FIELD)


def test_packed_netcdf_values_are_unpacked_and_gaps_kept(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["time"], file["u"] = TIMES, ((STATES - 1) * 64).astype("i2")
        file["u"].attrs.update(scale_factor=[1 / 64], add_offset=[1.0], _FillValue=[-32767])
    assert_loaded(dv.load_snapshots(tmp_path / "a.nc"))
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file["u"][2, 1] = -32767
    assert np.argwhere(np.isnan(dv.load_snapshots(tmp_path / "a.nc").states)).tolist() == [[2, 1]]


def test_a_bare_array_takes_its_times_from_the_caller(tmp_path):
    np.save(tmp_path / "u.npy", np.asfortranarray(STATES.T))
    np.save(tmp_path / "t.npy", TIMES)
    for options in ({"dt": 0.25, "time_axis": 1}, {"times": TIMES}, {"times": tmp_path / "t.npy"}):
        assert_loaded(dv.load_snapshots(tmp_path / "u.npy", **options))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"u": STATES, "v": STATES, "t": TIMES}, {}, "'u'.*'v'.*states="),
        ({"u": STATES, "clock": TIMES}, {}, "'clock'.*times=.*dt="),
        ({"u": np.ones((12, 12)), "t": TIMES}, {}, "axis 0 or 1.*time_axis="),
        ({"u": STATES}, {"dt": 1.0}, "time_axis="),
        ({"u": STATES, "t": TIMES}, {"states": "w"}, "no variable 'w'.*'u'"),
        ({"u": STATES, "t": np.tile(TIMES[:6], 2)}, {}, "must increase"),
        ({"u": STATES, "t": TIMES.round()}, {}, "must increase"),
    ],
)
def test_nothing_is_guessed(tmp_path, arrays, options, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(dv.InputError, match=message):
        dv.load_snapshots(tmp_path / "a.npz", **options)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "u.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(dv.InputError, match="plain array"):
        dv.load_snapshots(tmp_path / "u.npy", dt=1.0)


@given(st.floats(0.01, 3), st.integers(20, 300), st.sampled_from(["%.4f", "%.6g", "%.5e"]))
def test_times_rounded_in_print_become_even_again(step, count, pattern):
    exact = step * np.arange(count)
    times, _ = clock.SourceClock("").repaired(np.array([float(pattern % t) for t in exact]))
    assert np.ptp(np.diff(times)) < 1e-9 * step
    np.testing.assert_allclose(times, exact, atol=1e-4 + 1e-5 * exact[-1])


@pytest.mark.parametrize("times", [[0, 1, 2, 4, 5, 6], [0, 0.1, 0.21, 0.3, 0.42], [0, 1, 2.001, 3]])
def test_truly_uneven_times_are_left_alone(times):
    np.testing.assert_array_equal(clock.SourceClock("").repaired(np.array(times, float))[0], times)


def table(separator=",", pattern="%.8e"):
    rows = [["time", *"abcdef"], *([pattern % x for x in row] for row in np.c_[TIMES, STATES])]
    return "\n".join(separator.join(row) for row in rows) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table().encode("utf-8-sig"),
        table("\t").replace("\n", "\r\n").encode("utf-16"),
        table(";").encode("utf-16-le"),
        table(";", "%.6f").replace(".", ",").encode(),
        table("  ").replace(".", ",").encode(),
        table(" ").replace("e+", "D+").replace("e-", "D-").encode(),
        ("Température, run 3\n\n# note\n" + table().replace("\n", ",\n\n,,,\n")).encode("cp1252"),
        table().replace("\n", "\ns,m,m,m,m,m,m\n", 1).encode(),
        ("# " + table(" ") + "! end\n").encode(),
        ('"' + table('","', "%.6f").replace(".", ",").replace("\n", '"\n"')[:-1]).encode(),
        "".join(f"{i - 1 if i else ''},{row}\n" for i, row in enumerate(table().split())).encode(),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert_loaded(dv.load_snapshots(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a,b\n0,1,2\n1,x,3\n", "line 3: 'x' is not a number"),
        ("t,a,b\n0,1,oops\n1,2,3\n2,3,4\n", "line 2: 'oops'"),
        ("t,a,b\nn/a,1,2\n1,2,3\n2,3,4\n", "line 2: 'n/a'"),
        ("t,a,b\n0,1,2\n#DIV/0!,2,3\n2,3,4\n", "line 3: '#DIV/0!'"),
        ("t,a,b\n0,1,2\n1,2\n", "line 3: 2 values"),
        ("t,a,b\n0,1,2\n1,inf,3\n", "line 3: value 2 is inf"),
        ("t;a\n0;1,234\n1;2,500\n", "decimals or thousands"),
        ("0 1 2\n1 2 3\n", "times="),
        ("hello\n", "no rows of numbers"),
    ],
)
def test_bad_text_is_reported_by_line(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(dv.InputError, match=message):
        dv.load_snapshots(tmp_path / "a.txt")


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".vtu"])
def test_a_numbered_series_is_read_in_natural_order(tmp_path, suffix):
    for index, state in enumerate(STATES):
        path = tmp_path / f"u_{index}{suffix}"
        if suffix == ".vtu":
            meshio.write_points_cells(
                path, np.pad(MESH.points, ((0, 0), (0, 1))), MESH.cells, {"u": state}
            )
        else:
            (np.save if suffix == ".npy" else np.savetxt)(path, state)
    for source in (tmp_path, tmp_path / f"u_*{suffix}", sorted(tmp_path.iterdir())):
        assert_loaded(dv.load_snapshots(source, dt=0.25))


def test_xdmf_with_hyperslabs_and_included_meshes(tmp_path):
    write_hdf5(
        tmp_path / "heavy.h5", u=STATES, x=MESH.points, c=np.insert(MESH.cells[0][1], 0, 5, 1)
    )
    mesh = """<Geometry Type="XY"><DataItem Dimensions="6 2" Format="HDF">heavy.h5:/run/x</DataItem>
        </Geometry><Topology Type="Mixed"><DataItem Dimensions="10" Format="HDF">heavy.h5:/run/c
        </DataItem></Topology>"""
    short = '<DataItem Dimensions="6" Format="HDF">heavy.h5:/run/u|{} 0:1 1:1 6:12 6</DataItem>'
    long = """<DataItem ItemType="HyperSlab" Dimensions="6"><DataItem Dimensions="3 2">{} 0 1 1 1 6
        </DataItem><DataItem Dimensions="12 6" Format="HDF">heavy.h5:/run/u</DataItem></DataItem>"""
    include = '<xi:include xpointer="element(/1/1/1/1/2)"/>'
    grids = "".join(
        f'<Grid><Time Value="{t}"/>{include if i else mesh}'
        f'<Attribute Name="u">{(long if i % 2 else short).format(i)}</Attribute></Grid>'
        for i, t in enumerate(TIMES)
    )
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
        f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>'
    )
    loaded = dv.load_snapshots(tmp_path / "a.xdmf")
    assert_loaded(loaded)
    np.testing.assert_array_equal(loaded.mesh.cells[0][1], MESH.cells[0][1])


def test_xdmf_to_and_from_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("theirs.xdmf") as writer:
        writer.write_points_cells(MESH.points, MESH.cells)
        for time, state in zip(TIMES, STATES, strict=True):
            writer.write_data(time, point_data={"u": state})
    loaded = dv.load_snapshots("theirs.xdmf")
    assert_loaded(loaded)
    dv.export(loaded, "ours.xdmf", name='<b>"u"')
    with meshio.xdmf.TimeSeriesReader("ours.xdmf") as reader:
        np.testing.assert_array_equal(reader.read_points_cells()[1][0].data, MESH.cells[0][1])
        np.testing.assert_array_equal(reader.read_data(7)[1]['<b>"u"'], STATES[7])


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".mat", ".xdmf", ".pvd"])
def test_predictions_and_modes_export(tmp_path, suffix):
    snapshots, path = dv.Snapshots(STATES, TIMES, mesh=MESH), tmp_path / f"out{suffix}"
    dv.export(snapshots, path)
    assert_loaded(dv.load_snapshots(path, times=TIMES if suffix == ".npy" else None))
    basis = dv.pod(snapshots, 2)
    dv.export(basis, path)
    assert_loaded(dv.load_snapshots(path, times=[1, 2]), basis.modes.T, [1, 2])


def test_mass_matrices_from_files(tmp_path):
    matrix = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(6, 6)).tocsc()
    sp.save_npz(tmp_path / "m.npz", matrix)
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix)
    scipy.io.savemat(tmp_path / "m.mat", {"M": matrix, "K": 2 * matrix})
    np.savetxt(tmp_path / "m.txt", matrix.toarray())
    for name in ("m.npz", "m.mtx", "m.mat:M", "m.txt"):
        assert abs(load_matrix(str(tmp_path / name)) - matrix).max() == 0
    with pytest.raises(dv.InputError, match="M, K"):
        load_matrix(str(tmp_path / "m.mat"))
