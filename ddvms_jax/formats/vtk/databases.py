"""Files that hold a mesh and all its times, through VTK's readers."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ddvms_jax.formats.align.steps import Step, stepwise
from ddvms_jax.formats.contents import Contents, ReadOptions, import_required
from ddvms_jax.formats.vtk import library as vtk_library
from ddvms_jax.storage.files import reading


def read_vtkhdf(path: Path, options: ReadOptions) -> Contents:
    return steps_of(open_database(path, "IOHDF", "vtkHDFReader", "VTKHDF"), path, "VTKHDF")


def read_ensight(path: Path, options: ReadOptions) -> Contents:
    reader = import_required("vtkmodules.vtkIOEnSight", path, "EnSight").vtkGenericEnSightReader()
    reader.SetCaseFileName(str(path.absolute()))
    reader.ReadAllVariablesOn()
    lines = re.findall(
        r"^\s*(?:model|measured|(?:scalar|vector|tensor)[\w ]*):(.+)",
        path.read_text(errors="replace"),
        re.M,
    )
    patterns = [re.sub(r"\*+", "*", line.split()[-1].strip('"')) for line in lines]
    files = tuple(
        file for name in patterns if not Path(name).is_absolute() for file in path.parent.glob(name)
    )
    return replace(steps_of(reader, path, "EnSight"), files=files)


def open_database(path: Path, module: str, name: str, kind: str) -> Any:
    reader = getattr(import_required(f"vtkmodules.vtk{module}", path, kind), name)()
    reader.SetFileName(str(path.absolute()))
    vtk_library.time_steps(reader)
    return reader


def steps_of(reader: Any, path: Path, kind: str) -> Contents:
    times = vtk_library.time_steps(reader)
    moments = [None] if times is None else times.tolist()

    def load(index: int) -> Step:
        with reading(path, kind):
            return vtk_library.as_step([vtk_library.output(reader, moments[index])])

    return stepwise(load, [f"{path}, step {index}" for index in range(len(moments))], times)
