"""New OpenFOAM cases, opened by OpenFOAM's own utilities."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import foam

import ddvms_jax as dv

pytestmark = pytest.mark.usefixtures("in_a_folder")


def flow(times):
    """On a row of three cubes."""
    points = np.indices((4, 2, 2)).reshape(3, -1).T.astype(float)
    cubes = 4 * np.arange(3)[:, None] + [0, 4, 6, 2, 1, 5, 7, 3]
    states = np.random.default_rng(0).standard_normal((len(times), 12))
    mesh = dv.Mesh(points, (("hexahedron", cubes),))
    return dv.Snapshots(states, times, mesh=mesh, variables={"U": (3, 3), "p": (3,)})


@pytest.mark.skipif(not shutil.which("checkMesh"), reason="OpenFOAM is not installed")
@pytest.mark.parametrize("times", [[0, 0.5], [1234.5678, 1234.5679]])
def test_a_new_case_opens_in_checkmesh_and_foamtovtk(times):
    dv.export(data := flow(times), "new/new.foam")
    assert b"Mesh OK" in foam("checkMesh", case="new").stdout
    foam("foamToVTK", "-legacy", "-ascii", "-no-boundary", case="new")
    written = sorted(Path("new/VTK").glob("*.vtk"))
    pressures = [meshio.read(path).cell_data["p"][0].ravel() for path in written]
    np.testing.assert_allclose(pressures, data.states[:, 9:], rtol=1e-5)


def test_a_case_gets_the_dictionaries_that_it_lacks_and_keeps_its_own():
    Path("new/system").mkdir(parents=True)
    Path("new/system/fvSchemes").write_text("// mine")
    dv.export(flow([0, 1]), "new/new.foam")
    assert Path("new/system/fvSchemes").read_text() == "// mine"
    assert "solvers" in Path("new/system/fvSolution").read_text()
