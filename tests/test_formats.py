"""Files as solvers and instruments write them. Each is written here, by its own library if any."""

import fcntl
import json
import os
import shutil
import warnings
from collections import Counter
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from helpers import ddvms, foam, python, relative
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules import (
    vtkCommonDataModel,
    vtkFiltersCore,
    vtkFiltersGeneral,
    vtkFiltersGeometry,
    vtkIOLegacy,
    vtkIOXML,
)
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

import ddvms_jax as dv
from ddvms_jax.formats import load
from ddvms_jax.formats.align.numbering import find_numbering
from ddvms_jax.formats.vtk import files as vtk
from ddvms_jax.reduction.mesh_weights import mesh_weights

TIMES = 0.5 * np.arange(6)
P, Q = np.random.default_rng(4).integers(10, 999, (2, 6, 15)) / 8
X, Y = np.tile(np.arange(5.0), 3), np.repeat(np.arange(3.0), 5)

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]


def check(source, values=P, at=TIMES, **options):
    found = dv.load_snapshots(source, **options)
    np.testing.assert_allclose(np.asarray(found.states), np.reshape(values, (len(at), -1)), 1e-6)
    np.testing.assert_allclose(found.times, at, atol=1e-9)
    return found


def named(source, name, *expected, **options):
    return check(source, *expected, states=name, **options)


def lines(name, *rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    cells = (x if isinstance(x, str) else " ".join(map(str, np.ravel(x))) for x in rows)
    Path(name).write_text("\n".join(cells) + "\n")
    return name


# Order


@given(
    st.integers(-30, 30),
    st.sampled_from([1, 3, 0.25, 0.004, 500]),
    st.sampled_from(["u_%g.npy", "re100_%.3f.vtu", "t=%.4e"]),
    st.permutations(range(12)),
)
def test_numbers_in_names_give_the_order(first, step, pattern, shuffled):
    names = [pattern % (step * (first + k)) for k in shuffled]
    assert [shuffled[k] for k in find_numbering(names).order] == list(range(12))


def test_a_step_after_a_dot_a_shells_order_and_ones_own():
    states = np.vstack([P, Q])
    for step, state in enumerate(states):
        np.save(f"run2.{step}.npy", state)
    for source in ("run2.*.npy", sorted(map(str, Path().glob("run2.*")))):
        with warnings.catch_warnings(action="ignore"):
            check(source, states, np.arange(12), dt=1)
    for name, state in zip("zyxcba", P, strict=True):
        np.save(name, state)
    check([f"{name}.npy" for name in "zyxcba"], dt=0.5)


def test_a_gap_in_a_series_is_a_gap_in_time():
    steps = np.array([0, 1, 2, 3, 5, 6])
    for step, state in zip(steps, P, strict=True):
        np.save(f"p{10 * step:04}.npy", state)
    with pytest.warns(dv.ReadWarning, match="gap"):
        check("p*.npy", at=0.5 * steps, dt=0.5)


# Tables


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", [None, np.linspace(0, 1.4, 15)])
def test_a_heading_of_numbers_is_no_snapshot(index, columns):
    pd.DataFrame(P, columns=columns).to_csv("a.csv", index=index)
    with warnings.catch_warnings(action="ignore"):
        check("a.csv", dt=0.5, time_axis=0)


def test_a_temperature_is_not_a_time():
    frame = pd.DataFrame({"T": 290 + P[:, 0].cumsum(), "p": P[:, 1]})
    frame.to_csv("a.csv", index=False)
    assert list(check("a.csv", frame.to_numpy(), dt=0.5).variables) == ["T", "p"]
    with pytest.warns(dv.ReadWarning, match="T of a.csv was taken for time"):
        dv.load_snapshots("a.csv")
    frame.assign(Time=TIMES, note="fine").to_csv("a.csv", index=False)
    with pytest.warns(dv.ReadWarning, match="'note'"):
        check("a.csv", frame.to_numpy())


def test_a_batch_of_runs_is_not_one_run():
    np.savez("a.npz", u=np.stack([P, Q]), t=TIMES)
    with pytest.warns(dv.ReadWarning, match="run="):
        dv.load_snapshots("a.npz")
    check("a.npz", Q, run=1)


def test_coordinates_are_a_mesh_and_not_states():
    heading = " ".join(f"{name} (Pa) @ t={t}" for t in TIMES for name in ("p", "q"))
    table = np.column_stack([X, Y, np.stack([P, Q], axis=1).reshape(12, 15).T])
    comsol = named(lines("a.txt", "% Model: duct.mph", f"% x y {heading}", *table), "q", Q)
    np.testing.assert_array_equal(comsol.mesh.points[:, :2], table[:, :2])
    davis = '#DaVis 10.1 2D-vector 8 3 5 "position" "mm" "position" "mm" "velocity" "m/s"'
    for k, time in enumerate(TIMES):
        lines(f"piv/B{k:04}.txt", davis, *np.column_stack([X, Y, P[k], Q[k]]))
        lines(f"cut/{time:g}/p_z.raw", "# p FACE_DATA 15", "# x y z p", *np.c_[X, Y, 0 * X, P[k]])
    with warnings.catch_warnings(action="ignore"):
        check("piv", np.stack([P, Q], axis=-1), dt=0.5)
        check("cut/*/p_z.raw")


def test_a_lost_value_shifts_no_column_and_drops_no_run():
    with pytest.raises(dv.InputError, match="names 4 columns, but has 3"):
        dv.load_snapshots(lines("a.txt", "% x y p @ t=0 p @ t=1", *P[:, :3]))
    dv.Snapshots(P, TIMES).save("a.h5")
    runs = dv.load_runs(lines("runs.csv", "Study 3", "case;Re", ";-", "a.h5;1,5", "a.h5;2"))
    assert [run.parameters[0] for run in runs] == [1.5, 2]
    with pytest.raises(dv.InputError, match="line 2: the parameter 'Re' is empty"):
        dv.load_runs(lines("runs.csv", "case,Re", "a.h5,", "a.h5,2"))


def test_openfoam_probes_and_forces():
    vectors = ["({} {} {})".format(*x) for x in P.reshape(-1, 3)]
    rows = [f"{t}  " + "  ".join(vectors[5 * k : 5 * k + 5]) for k, t in enumerate(TIMES)]
    probes = [f"# Probe {k} ({k} 0 0)" for k in range(5)]
    check(lines("probes/0/U", *probes, "# Probe 0 1 2 3 4", "# Time", *rows))
    heading = "# Time\tCd\tCl"
    named(
        lines("coefficient.dat", "# Force coefficients", heading, *np.c_[TIMES, P[:, :2]]),
        "Cl",
        P[:, 1],
    )


@pytest.mark.parametrize("packing", ["POINT", "BLOCK"])
def test_tecplot_zones(packing):
    rows = ['VARIABLES = "x" "y" "p" "q"']
    for time, p, q in zip(TIMES, P, Q, strict=True):
        table = np.array([X, Y, p, q])
        rows += [f"ZONE I=5, J=3, SOLUTIONTIME={time}", f"DATAPACKING={packing}"]
        rows += list(table.T if packing == "POINT" else table)
    assert named(lines("a.dat", *rows), "q", Q).mesh.cell_count == 8


def test_su2_restart_files():
    names = b"".join(name.ljust(33, b"\0") for name in (b"x", b"y", b"Density", b"Energy"))
    for k in range(6):
        head = np.array([535532, 4, 15, 0, 0], "<i4").tobytes() + names
        Path(f"restart_{k:05}.dat").write_bytes(head + np.c_[X, Y, P[k], Q[k]].tobytes())
    with warnings.catch_warnings(action="ignore"):
        named("restart_*.dat", "Energy", Q, dt=0.5)


def test_frames_are_taken_directly():
    check(pd.DataFrame(P, index=pd.Index(TIMES, name="t")))
    days = pd.date_range("2001-02-27", periods=6, freq="D")
    array = xr.DataArray(P.reshape(6, 3, 5), {"time": days}, ("time", "y", "x"))
    found = check(array.transpose("y", "x", "time"), at=86400 * np.arange(6))
    np.testing.assert_array_equal(found.dates, days)


# Containers


def netcdf(name, values, times=TIMES, form="NETCDF4", units="days since 2000-01-01", **attributes):
    with netCDF4.Dataset(name, "w", format=form) as file:
        for axis, points in (("time", times), ("lat", [0, 30, 60]), ("lon", np.arange(5))):
            file.createDimension(axis, len(points))
            file.createVariable(axis, "f8", axis)[:] = points
        file["time"].setncatts({"units": units, "calendar": "360_day"})
        file["lat"].units, file["lon"].units = "degrees_north", "degrees_east"
        field = file.createVariable("h", values.dtype, ("time", "lat", "lon"))
        field[:] = values.reshape(-1, 3, 5)
        field.setncatts(attributes)
    return name


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("land", "attributes"),
    [
        (-32767, {}),
        (-5, {"missing_value": np.int16([-9, -5])}),
        (2000, {"valid_max": np.int16(1000)}),
        (-1, {"valid_range": np.int16([0, 1000])}),
    ],
)
def test_netcdf_values_are_those_of_its_own_library(form, land, attributes):
    counts = np.where(np.arange(15) % 4, 8 * P, land).astype("i2")
    with netCDF4.Dataset(
        netcdf("a.nc", counts, form=form, scale_factor=0.125, **attributes)
    ) as dataset:
        expected = dataset["h"][:].filled(np.nan)
    assert check("a.nc", expected).missing.sum() == 4


def test_netcdf_unsigned_bytes():
    counts = (2 * P).astype("u1")
    check(netcdf("a.nc", counts.view("i1"), form="NETCDF3_CLASSIC", _Unsigned="true"), counts)


def test_netcdf_files_that_count_from_their_own_dates_and_their_latitude_weights():
    netcdf("jan.nc", P[:3], [58.5, 59, 59.5])
    netcdf("apr.nc", P[3:], [0, 12, 24], units="hours since 2000-03-01")
    weights = mesh_weights(check("*.nc", at=58.5 + TIMES)).reshape(3, 5)
    assert weights[2, 2] / weights[0, 2] == pytest.approx(np.cos(np.pi / 3))


def test_hdf5_with_a_dataset_for_each_step_and_sets_of_files():
    with h5py.File("a.h5", "w") as file:
        for k, state in enumerate(P):
            file[f"p/{4 * k}"] = state
    named("a.h5", "p", dt=0.5)
    for number, rows in ((9, slice(4)), (10, slice(4, None))):
        with h5py.File(f"set_s{number}.h5", "w") as file:
            file["tasks/b"], file["scales/sim_time"] = P[rows], TIMES[rows]
    check("set_s*.h5")


def test_matlab_leftovers():
    scipy.io.savemat("a.mat", {"u": (P + 1e-4j).T, "t": TIMES, "T": np.full(6, 300.0), "o": {}})
    with warnings.catch_warnings(action="ignore"):
        check("a.mat")


def xdmf(attributes):
    """`attributes(k)` gives the XML of step k. p is in heavy.h5."""
    with h5py.File("heavy.h5", "w") as file:
        file.update({f"p{k}": state for k, state in enumerate(P)})
    steps = (f'<Grid><Time Value="{t}"/>{attributes(k)}</Grid>' for k, t in enumerate(TIMES))
    collection = '<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal">'
    return lines("a.xdmf", collection, *steps, "</Grid></Domain></Xdmf>")


def attribute(name, k):
    item = f'<DataItem Dimensions="15" Format="HDF">heavy.h5:/p{k}</DataItem>'
    return f'<Attribute Name="{name}">{item}</Attribute>'


def test_fields_saved_at_different_rates_keep_their_own_times():
    source = xdmf(lambda k: attribute("p", k) + attribute("rare", k) * (k % 2))
    named(source, "p")
    named(source, "rare", P[1::2], TIMES[1::2])


# VTK


def grid():
    return vtkCommonDataModel.vtkImageData(dimensions=(5, 3, 1))


def unstructured():
    return vtkFiltersGeneral.vtkDataSetTriangleFilter()(grid())


def attach(place, name, values):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    place.AddArray(array)


def series(suffix, mesh, writer, each=lambda mesh, k: None):
    for k in range(6):
        attach(mesh.GetPointData(), "q", Q[k])
        attach(mesh.GetPointData(), "p", P[k])
        each(mesh, k)
        writer.SetInputData(mesh)
        writer.SetFileName(f"s{k}.{suffix}")
        writer.Write()
    files = [{"name": f"s{k}.{suffix}", "time": time} for k, time in enumerate(TIMES)]
    return lines(f"s.{suffix}.series", json.dumps({"files": files}))


def vtu(**options):
    return vtkIOXML.vtkXMLUnstructuredGridWriter(**options)


KINDS = {
    "vti": (grid, vtkIOXML.vtkXMLImageDataWriter),
    "vts": (
        lambda: vtkFiltersGeneral.vtkImageDataToPointSet()(grid()),
        vtkIOXML.vtkXMLStructuredGridWriter,
    ),
    "vtp": (
        lambda: vtkFiltersGeometry.vtkImageDataGeometryFilter()(grid()),
        vtkIOXML.vtkXMLPolyDataWriter,
    ),
    "vtk": (unstructured, vtkIOLegacy.vtkUnstructuredGridWriter),
    "vtu": (lambda: vtkFiltersCore.vtkAppendFilter()(grid()), vtu),
}


@pytest.mark.parametrize("suffix", KINDS)
def test_each_kind_of_vtk_file_and_its_export(suffix):
    found = named(series(suffix, *(make() for make in KINDS[suffix])), "p")
    assert mesh_weights(found).sum() == pytest.approx(8)
    dv.export(found, "out.pvd", name="p")
    reader = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=str(max(Path("out_vtu").iterdir())))
    reader.Update()
    np.testing.assert_array_equal(vtk_to_numpy(reader.GetOutput().point_data.GetArray("p")), P[-1])


def test_pieces_and_blocks_are_joined():
    for k in range(6):
        for part, values in enumerate((P[k, :8], Q[k, :8])):
            attach((mesh := vtkFiltersCore.vtkAppendFilter()(grid())).GetCellData(), "c", values)
            vtu(input_data=mesh, file_name=f"part{part}_{k}.vtu").Write()
        pieces = [f'<DataSet index="{n}" file="part{n}_{k}.vtu"/>' for n in (0, 1)]
        kind = "vtkMultiBlockDataSet"
        lines(
            f"b{k}.vtm",
            f'<VTKFile type="{kind}" version="1.0"><{kind}>',
            *pieces,
            f"</{kind}></VTKFile>",
        )
        lines(
            f"w{k}.pvtu",
            '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0"><PCellData>',
            '<PDataArray type="Float64" Name="c"/></PCellData><PPoints>',
            '<PDataArray type="Float32" NumberOfComponents="3"/></PPoints>',
            *(f'<Piece Source="part{n}_{k}.vtu"/>' for n in (0, 1)),
            "</PUnstructuredGrid></VTKFile>",
        )
    for pattern in ("b*.vtm", "w*.pvtu"):
        found = check(pattern, np.hstack([P[:, :8], Q[:, :8]]), dt=0.5)
    with pytest.raises(dv.InputError, match="part1_3"):
        found.sources.check_spared("part1_3.vtu")


def test_a_moving_mesh_and_a_name_on_points_and_cells_are_said_once():
    def change(mesh, k):
        mesh.GetPoints().SetPoint(4, 4 + k, 0, 0)
        attach(mesh.GetCellData(), "p", np.full(16, 1.0 * k))

    source = series("vtu", unstructured(), vtu(), change)
    with pytest.warns(dv.ReadWarning) as caught:
        named(source, "p")
    assert sorted("moves" in str(x.message) for x in caught) == [False, True]
    with pytest.warns(dv.ReadWarning, match="moves"):
        named(source, "cells/p", np.arange(6).repeat(16))


WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(vtkmodules=None)
import ddvms_jax as dv
for source in sys.argv[1:]:
    try:
        print(dv.load_snapshots(source, states="p" if "series" in source else None).states.sum())
    except dv.InputError as error:
        print(error)
"""


def test_without_the_extra_files_load_rightly_or_name_the_command():
    raw = series("vtu", unstructured(), vtu(encode_appended_data=False, compressor=None))
    sources = [raw, netcdf("4.nc", P), netcdf("3.nc", P, form="NETCDF3_CLASSIC")]
    sources.append(series("vti", grid(), vtkIOXML.vtkXMLImageDataWriter()))
    answers = python(WITHOUT_THE_EXTRA, *sources).stdout.splitlines()
    assert [float(x) for x in answers[:3]] == [P.sum()] * 3
    assert "pip install" in answers[3]


@pytest.mark.parametrize("in_memory", [2**28, 0])
def test_each_file_of_a_series_is_parsed_once(monkeypatch, in_memory):
    source, counts, read = series("vtu", unstructured(), vtu()), Counter(), vtk._read
    monkeypatch.setattr(vtk, "_read", lambda paths: counts.update(paths) or read(paths))
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", in_memory)
    snapshots = dv.load_snapshots(source, states=["p", "q"])
    dv.reduce(snapshots, None, dv.pod(snapshots, 2))
    # States that stay on disk have their first and last step looked at, for a mask.
    assert len(counts) == 6
    assert sum(counts.values()) <= 6 + 2 * (not in_memory)


def test_mesh_weights_integrate_and_a_graded_mesh_is_mentioned():
    x, y, times = np.geomspace(0.01, 1, 30), np.linspace(0, 2, 5), np.linspace(0, 6, 40)
    field = np.cos(3 * x[:, None] + y - times[:, None, None])
    snapshots = dv.Snapshots(field, times, mesh=dv.Mesh.grid(x, y))
    assert mesh_weights(snapshots) @ x.repeat(5) == pytest.approx(1 - 0.01**2)
    plain, weighted = (
        dv.fit(snapshots, r=2, closure="2s", trust=False, inner_product=product)
        for product in (None, "mesh")
    )
    assert '"mesh"' in str(plain)
    assert '"mesh"' not in str(weighted)
    modes = weighted.basis.modes
    np.testing.assert_allclose(modes.T * mesh_weights(snapshots) @ modes, np.eye(2), atol=1e-12)


# Nothing is lost


@pytest.mark.parametrize("output", ["heavy.h5", "soft.h5", "hard.h5"])
def test_no_output_replaces_what_the_input_refers_to(output):
    source = xdmf(lambda k: attribute("p", k))
    Path("soft.h5").symlink_to("heavy.h5")
    os.link("heavy.h5", "hard.h5")
    done, snapshots = ddvms("fit", source, "--r", 2, "-o", output), dv.load_snapshots(source)
    assert (done.returncode, output in done.stderr) == (2, True)
    for write in (snapshots.save, lambda path: dv.export(dv.pod(snapshots, 2), path)):
        with pytest.raises(dv.InputError, match=output):
            write(output)
    check(source)


def test_saving_keeps_the_mode_and_a_lock_is_called_a_lock():
    dv.Snapshots(Q, TIMES).save(path := Path("a.h5"))
    path.chmod(0o640)
    dv.Snapshots(P, TIMES).save(path)
    assert path.stat().st_mode & 0o777 == 0o640
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(dv.InputError, match="locked"):
            dv.load_snapshots(path)
    check(path)


# OpenFOAM's own output


@pytest.mark.skipif(not shutil.which("icoFoam"), reason="OpenFOAM is not installed")
def test_an_openfoam_case_reads_alike_in_each_of_its_forms():
    def control(case, **entries):
        with Path(case, "system", "controlDict").open("a") as file:
            file.writelines(f"{key} {value};\n" for key, value in entries.items())

    shutil.copytree(Path(__file__).parents[1] / "examples" / "wake", "wake")
    control("wake", endTime=3, writeFormat="ascii", writePrecision=12)
    foam("blockMesh", case="wake")
    foam("icoFoam", case="wake")
    with pytest.warns(dv.ReadWarning, match="uniform"):
        whole = dv.load_snapshots("wake", states="U")
    text = Path("wake/3/U").read_text().partition("List<vector>")[2].partition("\n)")[0]
    written = np.array(text.replace("(", " ").replace(")", " ").split()[1:], float)
    assert relative(whole.states[-1], written) < 1e-6
    head = "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }"
    lines(
        "wake/system/decomposeParDict",
        head,
        "numberOfSubdomains 3;",
        "method simple;",
        "coeffs { n (1 3 1); }",
    )
    for form in ({"writeFormat": "binary"}, {"writeCompression": "on"}):
        shutil.copytree("wake", case := next(iter(form)))
        control(case, **form)
        foam("decomposePar", "-time", "0:", case=case)
        for folder in Path(case).glob("[0-9]*"):
            shutil.rmtree(folder)
        with pytest.warns(dv.ReadWarning, match="uniform"):
            named(case, "U", whole.states, whole.times)
