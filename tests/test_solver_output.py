"""What solvers write when they are restarted, decomposed, or of an older version."""

import gzip
import shutil
import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import foam, put
from vtkmodules import vtkFiltersSources, vtkFiltersVerdict, vtkIOGeometry, vtkIOXdmf2, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

import ddvms_jax as dv
from ddvms_jax.data.cells import cell_centres
from ddvms_jax.formats.vtk.cgns import _node

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning"),
]
RANDOM = np.random.default_rng(0)
CELL_TYPES = {"tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14, "Lagrange": 72}


def box(kind="hexahedron", order=1):
    """Of volume 12, as a series that VTK's own writer made."""
    source = vtkFiltersSources.vtkCellTypeSource(cell_type=CELL_TYPES[kind], cell_order=order)
    source.SetBlocksDimensions(3, 2, 2)
    for index in range(2):
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter(file_name=f"box_{index}.vtu")
        writer.SetInputConnection(source.GetOutputPort())
        writer.Write()
    return dv.load_snapshots("box_*.vtu", states="DistanceToCenter", dt=1)


def as_vtk_reads(path):
    if path.endswith(".pvd"):
        reader = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=f"{path[:-4]}_vtu/000000.vtu")
    else:
        reader = (
            vtkIOXdmf2.vtkXdmfReader if path.endswith(".xdmf") else vtkIOGeometry.vtkOpenFOAMReader
        )(file_name=path)
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    while grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(0)
    return vtkFiltersVerdict.vtkCellSizeFilter()(grid)


def array(place, name):
    return vtk_to_numpy(place.GetArray(name))


# Exports


@pytest.mark.parametrize(
    ("kind", "order", "path"),
    [
        *((x, 1, y) for x in list(CELL_TYPES)[:4] for y in ("a.pvd", "a.xdmf")),
        ("Lagrange", 3, "a.pvd"),
    ],
)
def test_cells_keep_their_volume_and_a_field_its_name(kind, order, path):
    dv.export(data := box(kind, order), path)
    dv.export(dv.load_snapshots(path), "again.pvd")
    for grid in map(as_vtk_reads, (path, "again.pvd")):
        assert array(grid.GetCellData(), "Volume").clip(0).sum() == pytest.approx(12)
        np.testing.assert_array_equal(
            array(grid.GetPointData(), "DistanceToCenter"), data.states[0]
        )


@pytest.mark.parametrize("components", [4, 6, 9])
def test_a_tensor_has_a_tuple_for_each_point(components):
    values = RANDOM.random((2, 36, components))
    for path in ("a.xdmf", "a.pvd"):
        dv.export(dv.Snapshots(values, [0, 1], mesh=box().mesh), path, name="stress")
        np.testing.assert_array_equal(array(as_vtk_reads(path).GetPointData(), "stress"), values[0])
        assert dv.load_snapshots(path).field_shape == (36, components)


def test_netcdf_goes_back_with_its_coordinates_dates_and_units():
    axes = {
        "valid_time": xr.date_range("2001-02-27", periods=4),
        "level": [850.0, 500],
        "lat": [9.0, 3, -3],
    }
    data = xr.Dataset(
        {name: (tuple(axes), RANDOM.random((4, 2, 3)), {"units": "m/s"}) for name in "uv"}, axes
    )
    data.lat.attrs["units"] = "degrees_north"
    data.to_netcdf("a.nc")
    source = dv.load_snapshots("a.nc", states=["u", "v"])
    dv.export(dv.Snapshots(source.states, source.dates, like=source), "b.nc")
    with xr.open_dataset("b.nc") as found:
        xr.testing.assert_equal(found, data)
        assert (found.v.units, found.lat.units) == ("m/s", "degrees_north")
    dv.export(
        dv.Snapshots(data.u.values, range(4), mesh=dv.Mesh.grid([1.0, 2], [5.0, 6, 8])), "c.nc"
    )
    with xr.open_dataset("c.nc") as found:
        assert (found.u.dims, found.y.values.tolist()) == (("time", "x", "y"), [5, 6, 8])


# OpenFOAM


def case(name="case", components=3, times=(1, 2, 3), kind="hexahedron"):
    mesh = box(kind).mesh
    values = 1e5 + RANDOM.random((len(times), mesh.cell_count, components))
    dv.export(dv.Snapshots(values, times, mesh=mesh), f"{name}/{name}.foam", name="U")
    return values.reshape(len(times), -1)


@pytest.mark.parametrize(
    ("components", "kind"), [(1, "tetra"), (3, "hexahedron"), (6, "wedge"), (9, "pyramid")]
)
def test_openfoam_time_folders_read_back_in_vtk_and_at_full_precision(components, kind):
    values, grid = case(components=components, kind=kind), as_vtk_reads("case/case.foam")
    # VTK's reader of OpenFOAM turns wedges inside out, so the volumes are seen through an export.
    dv.export(dv.load_snapshots("case"), "a.pvd")
    assert array(as_vtk_reads("a.pvd").GetCellData(), "Volume").clip(0).sum() == pytest.approx(12)
    np.testing.assert_allclose(array(grid.GetCellData(), "U").ravel(), values[0], rtol=1e-7)
    shutil.rmtree("case/system")
    np.testing.assert_array_equal(dv.load_snapshots("case").states, values)


def by_hand(*entries):
    head = "FoamFile { version 2.0; format ascii; class volVectorField; object U; }"
    put(
        "case/0/U",
        head,
        "// internalField uniform (9 9 9);",
        *entries,
        "boundaryField { a { value $internalField; } }",
    )


def test_macros_and_includes_in_the_first_time():
    values = case()
    put("case/0/include/start", "speed 2.5; /* speed 1; */", "flow ($speed 0 -1);")
    by_hand('#include "include/start"', "internalField uniform $flow;")
    with pytest.warns(dv.ReadWarning, match="uniform at time 0"):
        assert dv.load_snapshots("case").states[0].tolist() == [2.5, 0, -1] * 12
    np.testing.assert_array_equal(dv.load_snapshots("case", start=0.5).states, values)
    by_hand('internalField uniform (#calc "2*3" 0 0);')
    with pytest.warns(dv.ReadWarning, match=r"left out.*#calc"):
        np.testing.assert_array_equal(dv.load_snapshots("case").states, values)


def test_a_case_that_went_on_in_parallel_with_its_cells_in_another_order():
    first, mesh, later = case(), box().mesh, RANDOM.random((2, 12, 3))
    for rank, cells in enumerate(np.split(RANDOM.permutation(12), [5])):
        part = dv.Mesh(mesh.points, [("hexahedron", mesh.cells[0][1][cells])])
        dv.export(
            dv.Snapshots(later[:, cells], [3, 4], mesh=part),
            f"case/processor{rank}/a.foam",
            name="U",
        )
    plain = Path("case/processor1/4/U")
    plain.with_suffix(".gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    snapshots = dv.load_snapshots("case")
    assert snapshots.times.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(snapshots.states, np.vstack([first[:2], later.reshape(2, -1)]))


def test_an_export_keeps_the_solvers_fields_and_takes_their_boundary_conditions():
    values, field_file = case(), Path("case/3/U")
    field_file.write_text(
        text := field_file.read_text()
        .replace("written by ddvms", "")
        .replace("zeroGradient", "slip")
    )
    source = dv.load_snapshots("case")
    with pytest.warns(dv.ReadWarning, match=r"first 3.*kept"):
        dv.export(dv.Snapshots(2 * values, [3, 4, 4.5], like=source), "case")
    assert field_file.read_text() == text
    assert "slip" in Path("case/4.5/U").read_text()
    np.testing.assert_array_equal(
        dv.load_snapshots("case").states, np.vstack([values, 2 * values[1:]])
    )


@pytest.mark.skipif(not shutil.which("icoFoam"), reason="OpenFOAM is not installed")
def test_openfoam_goes_on_from_an_export_and_accepts_our_mesh():
    shutil.copytree(Path(__file__).parents[1] / "examples" / "wake", "wake")
    with Path("wake/system/controlDict").open("a") as file:
        file.write("endTime 1; startFrom latestTime;\n")
    foam("blockMesh", case="wake")
    foam("icoFoam", case="wake")
    data = dv.load_snapshots("wake", states=["U", "p"], start=0.1)
    dv.export(dv.Snapshots(data.states[-1:], [2], like=data), "wake")
    dv.export(data, "new/new.foam")
    shutil.copytree("wake/system", "new/system", dirs_exist_ok=True)
    assert b"Mesh OK" in foam("checkMesh", case="new").stdout
    with Path("wake/system/controlDict").open("a") as file:
        file.write("endTime 3;\n")
    assert b"Time = 2.0" in foam("icoFoam", case="wake").stdout


# FEniCS


def item(values):
    shape, numbers = (" ".join(map(str, part)) for part in (np.shape(values), np.ravel(values)))
    return f'<DataItem Dimensions="{shape}">{numbers}</DataItem>'


def test_checkpoints_of_any_element_after_a_restart_on_other_ranks():
    points, cells = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 1, 3], [0, 2, 3]])
    elements = {
        "p1": ("CG", 1, cells),
        "p2": ("CG", 2, np.c_[cells, [[4, 5, 6], [7, 5, 8]]]),
        "dg": ("DG", 0, np.array([[0], [1]])),
    }
    steps = []
    for time, (order, nodes) in enumerate([([0, 1], [0, 1, 2, 3]), ([1, 0], [2, 0, 3, 1])]):
        steps += [
            f'<Grid><Time Value="{time}"/>',
            f'<Geometry GeometryType="XY">{item(points[nodes])}</Geometry>',
        ]
        steps += [
            f'<Topology TopologyType="Triangle">{item(np.argsort(nodes)[cells[order]])}</Topology>'
        ]
        for name, (family, degree, unknowns) in elements.items():
            numbers = np.roll(np.arange(unknowns.max() + 1), time)
            parts = (numbers[unknowns[order]].ravel(), 10.0 + np.argsort(numbers), [0, 1, 2], order)
            steps += [f'<Attribute Name="{name}" ItemType="FiniteElementFunction" Center="Other"']
            steps += [
                f'ElementFamily="{family}" ElementDegree="{degree}">',
                *map(item, parts),
                "</Attribute>",
            ]
        steps += ["</Grid>"]
    path = put(
        "u.xdmf",
        '<Xdmf><Domain><Grid CollectionType="Temporal">',
        *steps,
        "</Grid></Domain></Xdmf>",
    )
    for name, (*_, unknowns) in elements.items():
        assert (
            dv.load_snapshots(path, states=name).states.tolist()
            == [[*range(10, 11 + unknowns.max())]] * 2
        )


def test_vtk_pieces_from_another_partition_are_matched_by_place():
    mesh = box().mesh
    for index, order in enumerate((np.arange(36), RANDOM.permutation(36))):
        shuffled = dv.Mesh(
            mesh.points[order],
            [("hexahedron", np.argsort(order)[mesh.cells[0][1]][:: 1 - 2 * index])],
        )
        values = np.append(shuffled.points @ [1, 10, 100], cell_centres(shuffled) @ [1, 10, 100])
        dv.export(
            dv.Snapshots([values], [0], variables={"p": 36, "c": 12}, mesh=shuffled),
            f"step{index}.pvd",
        )
        pieces = f'<Piece Source="step{index}_vtu/000000.vtu"/>'
        put(
            f"u{index}.pvtu",
            '<VTKFile type="PUnstructuredGrid">',
            f"<PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>",
        )
    states = dv.load_snapshots("u*.pvtu", states=["p", "c"], dt=1).states
    np.testing.assert_array_equal(states[1], states[0])


# CGNS and Exodus


def cgns(name, solutions, times=None):
    with h5py.File(name, "w", track_order=True) as file:
        for key, value, size in (
            ("name", "HDF5 MotherNode", 33),
            ("label", "Root Node of HDF5 File", 33),
            ("type", "MT", 3),
        ):
            file.attrs.create(key, value.encode(), dtype=f"S{size}")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        _node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]), "R4")
        base = _node(file, "Base", "CGNSBase_t", np.int32([3, 3]), "I4")
        zone = _node(base, "Zone", "Zone_t", np.int32([[2, 2, 2], [1, 1, 1], [0, 0, 0]]), "I4")
        _node(zone, "ZoneType", "ZoneType_t", np.frombuffer(b"Structured", "i1"), "C1")
        grid = _node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("ZYX", np.indices((2, 2, 2), float), strict=True):
            _node(grid, f"Coordinate{axis}", "DataArray_t", values, "R8")
        for number in solutions:
            solution = _node(zone, f"Step{number}", "FlowSolution_t")
            _node(solution, "Density", "DataArray_t", np.full((2, 2, 2), 1.0 * number), "R8")
        if times is not None:
            clock = _node(base, "Clock", "BaseIterativeData_t", np.int32([len(times)]), "I4")
            _node(clock, "TimeValues", "DataArray_t", np.array(times, float), "R8")
    return name


def test_cgns_without_pointers_and_as_a_series_with_a_gap():
    for source, options in (
        (cgns("a.cgns", [10, 5, 15], [0, 2, 4]), {}),
        (cgns("b.cgns", [10, 5, 15]), {"dt": 2}),
    ):
        with pytest.warns(dv.ReadWarning, match="FlowSolutionPointers"):
            found = dv.load_snapshots(source, **options)
        assert (found.states[:, 0].tolist(), found.times.tolist()) == ([5, 10, 15], [0, 2, 4])
    with pytest.raises(dv.InputError, match=r"3 time.* 1 solution"):
        dv.load_snapshots(cgns("c.cgns", [1], [0, 1, 2]))
    for number in (1, 2, 3, 5):
        cgns(f"flow_{number}.cgns", [number])
    with pytest.warns(dv.ReadWarning, match="gap"):
        found = dv.load_snapshots("flow_*.cgns", dt=1)
    assert (found.times + 1).tolist() == found.states[:, 0].tolist() == [1, 2, 3, 5]


def test_exodus_components_have_the_names_that_the_file_gives_them():
    names, values = ["VELOCITY_X", "VELOCITY_Y", "T", "disp_x", "disp_y"], RANDOM.random((5, 3, 4))
    sizes = {
        "time_step": None,
        "len_name": 33,
        "num_dim": 2,
        "num_nodes": 4,
        "num_elem": 1,
        "num_el_blk": 1,
    }
    sizes |= {"num_el_in_blk1": 1, "num_nod_per_el1": 4, "num_nod_var": 5}
    data = {"coordx": ([0.0, 1, 1, 0], "num_nodes"), "coordy": ([0.0, 0, 1, 1], "num_nodes")}
    data |= {"time_whole": ([0.0, 1, 2], "time_step"), "eb_prop1": (np.int32([1]), "num_el_blk")}
    data |= {
        "connect1": (np.int32([[1, 2, 3, 4]]), "num_el_in_blk1 num_nod_per_el1"),
        "eb_status": data["eb_prop1"],
    }
    data |= {"name_nod_var": (np.array(names, "S33")[:, None].view("S1"), "num_nod_var len_name")}
    data |= {
        f"vals_nod_var{k + 1}": (content, "time_step num_nodes") for k, content in enumerate(values)
    }
    with netCDF4.Dataset("a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts(dict.fromkeys(("api_version", "version"), np.float32(8.11)) | {"title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (content, axes) in data.items():
            file.createVariable(name, np.asarray(content).dtype, axes.split())[:] = content
        file["connect1"].elem_type = "QUAD4"
        file["eb_prop1"].setncattr("name", "ID")
    found = dv.load_snapshots("a.e", states=names[::-1])
    for name, content in zip(names, values, strict=True):
        np.testing.assert_array_equal(found.variable(name), content)
    np.testing.assert_array_equal(
        dv.load_snapshots("a.e", states="VELOCITY").states[:, 1::3], values[1]
    )


# Tecplot

HEAD, X = 'TITLE = "a ZONE test" VARIABLES = "X" "Y"\n"P"', "0 1 0 1"
LOWER, UPPER = f"{X}\n0 0 1 1", f"{X}\n1 1 2 2"


def zone(settings, *lines):
    return "\n".join([f"ZONE I=2, J=2, F=BLOCK {settings}", *lines])


def p(value):
    return f"4*{value}"


TECPLOT = {
    "strands one after another": [
        zone(f"STRANDID={s}, SOLUTIONTIME={t}", grid, p(10 * s + t))
        for s, grid in ((2, UPPER), (1, LOWER))
        for t in (0, 1)
    ],
    "blocks with no times": [
        zone("", grid, p(10 * s + t)) for t in (0, 1) for s, grid in ((1, LOWER), (2, UPPER))
    ],
    "blocks that change places": [
        zone(f"SOLUTIONTIME={t}", (LOWER, UPPER)[s - 1], p(10 * s + t))
        for t, s in ((0, 1), (0, 2), (1, 2), (1, 1))
    ],
    "a static body, and records between": [
        'DATASETAUXDATA solver="x"\nTEXT X=1, Y=2, T="ZONE 1"',
        zone('T="body" STRANDID=0 SOLUTIONTIME=0', LOWER, p(99)),
        *(
            zone(
                f'STRANDID={s} SOLUTIONTIME={t}\nAUXDATA I="9"',
                grid,
                p(10 * s + t),
                "GEOMETRY X=0, T=LINE\n1\n2\n0 0\n1 1",
            )
            for t in (0, 1)
            for s, grid in ((1, LOWER), (2, UPPER))
        ),
    ],
    "shared grids": [
        zone("SOLUTIONTIME=0", LOWER, p(10)),
        zone("SOLUTIONTIME=0", UPPER, p(20)),
        *(zone(f"SOLUTIONTIME=1 VARSHARELIST=([1-2]={s})", p(10 * s + 1)) for s in (1, 2)),
    ],
}


@pytest.mark.parametrize("name", TECPLOT)
def test_tecplot_zones_become_snapshots_and_blocks(name):
    with warnings.catch_warnings(action="ignore"):
        found = dv.load_snapshots(
            put("a.dat", HEAD, *TECPLOT[name]), dt=1 if "no times" in name else None
        )
    assert (found.states.tolist(), found.times.tolist()) == (
        [[10 + t] * 4 + [20 + t] * 4 for t in (0, 1)],
        [0, 1],
    )


def test_tecplot_bricks_are_exported_with_positive_volumes():
    k, j, i = np.indices((2, 2, 3)).reshape(3, -1)
    for sign in (1, -1):
        rows = [
            row
            for t in (0, 1)
            for row in (f"zone i=3 j=2 k=2 solutiontime={t}", *np.c_[i, sign * j, k, i + t])
        ]
        dv.export(dv.load_snapshots(put("a.dat", "variables = x y z p", *rows)), "a.pvd")
        np.testing.assert_allclose(array(as_vtk_reads("a.pvd").GetCellData(), "Volume"), 1)
