"""The mesh of an OpenFOAM case, through VTK's reader."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import say
from ddvms_jax.formats.contents import INSTALL, library
from ddvms_jax.formats.openfoam.files import HEAD, FoamFile, exists
from ddvms_jax.formats.vtk import library as vtk_library
from ddvms_jax.storage.files import reading

CONTROL = "FoamFile { version 2.0; format ascii; class dictionary; object controlDict; }\n"


def cell_count(folder: Path) -> int:
    """Of the polyMesh in this folder."""
    with reading(folder, "an OpenFOAM mesh"):
        if found := re.search(
            r"nCells:\s*(\d+)", FoamFile.read(folder / "owner", HEAD).says("note")
        ):
            return int(found[1])
        return 1 + max(
            FoamFile.read(folder / x).labels().max(initial=0) for x in ("owner", "neighbour")
        )


def cell_order(folders: Sequence[Path]) -> np.ndarray | None:
    """What puts the processors' cells in the order of the whole mesh, as reconstructPar would."""
    paths = [folder / "cellProcAddressing" for folder in folders]
    if not all(map(exists, paths)):
        return None
    with reading(folders[0], "an OpenFOAM mesh"):
        return np.argsort(np.concatenate([FoamFile.read(path).labels() for path in paths]))


def read_mesh(folders: Sequence[Path], order: np.ndarray | None) -> Mesh | None:
    """The reader gets each polyMesh as a case by itself, so that nothing else can trouble it."""
    if not all(exists(folder / "faces") for folder in folders):
        return None
    if library("vtkmodules.vtkIOGeometry") is None:
        say(f"The fields of the OpenFOAM case were read without their mesh. {INSTALL}")
        return None
    with reading(folders[0], "an OpenFOAM mesh"):
        return vtk_library.as_step([_grid(folder) for folder in folders], order).mesh()


def _grid(folder: Path) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(scratch)
        for name in ("system", "constant", "0"):
            (case / name).mkdir()
        (case / "system" / "controlDict").write_text(CONTROL)
        try:
            (case / "constant" / "polyMesh").symlink_to(folder, target_is_directory=True)
        except OSError:
            shutil.copytree(folder, case / "constant" / "polyMesh")
        reader = vtk_library.vtk("IOGeometry").vtkOpenFOAMReader()
        # The reader takes the case from this name's folder, and the file need not exist.
        reader.SetFileName(str(case / "case.foam"))
        reader.CreateCellToPointOff()
        reader.ListTimeStepsByControlDictOff()
        vtk_library.time_steps(reader)
        reader.DisableAllPatchArrays()
        reader.SetPatchArrayStatus("internalMesh", 1)
        return vtk_library.output(reader)
