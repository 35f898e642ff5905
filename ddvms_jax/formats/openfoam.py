"""An OpenFOAM case, whole or decomposed, through VTK's reader. Fields are on the cells."""

import gzip
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.formats import vtk_library
from ddvms_jax.formats.contents import Contents, ReadOptions, required, say
from ddvms_jax.formats.steps import Step, stepwise
from ddvms_jax.storage.files import reading

_TIME = re.compile(r"-?\d+(\.\d*)?(e[+-]?\d+)?")
_CLASS = re.compile(rb"\bclass\s+vol(Scalar|Vector|SymmTensor|SphericalTensor|Tensor)Field\s*;")
#: A first time that lies this many spacings before the next is an initial condition left behind.
_FAR = 3.0


def is_case(path: Path) -> bool:
    return path.is_dir() and any((path / "system").glob("controlDict*"))


def read(path: Path, options: ReadOptions) -> Contents:
    case = (path if path.is_dir() else path.parent).absolute()
    if not is_case(case):
        raise InputError(f"{case} has no system/controlDict. Give the folder of a case.")
    processors = sorted(case.glob("processor[0-9]*"), key=lambda folder: int(folder.name[9:]))
    whole, split = _folders(case), _folders(processors[0]) if processors else {}
    decomposed = len(split) > len(whole)
    folders = split if decomposed else whole
    if len(folders) < 2:
        collated = " Collated output must be reconstructed first." * any(case.glob("processors*"))
        raise InputError(
            f"{case} has {len(folders)} time folder(s). Run the solver first.{collated}"
        )
    times = sorted(folders)
    if len(times) > 3 and times[1] - times[0] > _FAR * np.diff(times[1:]).max():
        say(f"Time {times[0]:g} of {case} lies far before the rest, and was left out.")
        times = times[1:]
    present = _fields([folders[time] for time in times])
    if not present:
        raise InputError(f"The time folders of {case} hold no volume fields. Is it of one region?")
    reader, order = _reader(case, decomposed), _cell_order(processors) if decomposed else None

    def load(index: int) -> Step:
        with reading(folders[times[index]], "OpenFOAM fields"):
            reader.DisableAllCellArrays()
            for name in present:
                reader.SetCellArrayStatus(name, 1)
            return vtk_library.as_step([vtk_library.output(reader, times[index])], order)

    contents = stepwise(load, [str(folders[time]) for time in times], np.array(times), present)
    about = {
        name: replace(own, note=_uniform_note(folders[times[present[name][0]]], name))
        for name, own in contents.about.items()
    }
    roots = [
        root / name
        for root in (case, *processors)
        for name in ("constant", "system", *(x.name for x in folders.values()))
    ]
    files = tuple(file for root in roots for file in root.rglob("*"))
    kind = f"an OpenFOAM case, decomposed in {len(processors)}" if decomposed else ""
    return replace(contents, about=about, files=files, kind=kind)


def _folders(root: Path) -> dict[float, Path]:
    return {float(x.name): x for x in root.iterdir() if _TIME.fullmatch(x.name) and x.is_dir()}


def _bytes(path: Path, count: int = -1) -> bytes:
    packed = path if path.suffix == ".gz" else path.with_name(f"{path.name}.gz")
    with gzip.open(packed) if packed.exists() else path.open("rb") as file:
        return file.read(count)


def _fields(folders: list[Path]) -> dict[str, list[int]]:
    """The steps that hold each volume field. A time scheme's old values are not fields."""
    present = defaultdict(list)
    for index, folder in enumerate(folders):
        for name in sorted({x.name.removesuffix(".gz") for x in folder.iterdir() if x.is_file()}):
            present[name].append(index)
    return {
        name: steps
        for name, steps in present.items()
        if len(steps) > 1
        and not name.endswith(("_0", ".orig", "~"))
        and _CLASS.search(_bytes(folders[steps[-1]] / name, 4096))
    }


def _uniform_note(folder: Path, name: str) -> str:
    if not re.search(rb"internalField\s+uniform", _bytes(folder / name, 4096)):
        return ""
    return (
        f"{name} is uniform at time {folder.name}: a first guess, not a solution. Leave out the "
        "start-up with between(start), or --start."
    )


def _reader(case: Path, decomposed: bool) -> Any:
    if decomposed:
        reader = required("vtkmodules.vtkIOParallel", case, "an OpenFOAM case").vtkPOpenFOAMReader()
        reader.SetCaseType(reader.DECOMPOSED_CASE)
    else:
        reader = required("vtkmodules.vtkIOGeometry", case, "an OpenFOAM case").vtkOpenFOAMReader()
    # The reader takes the case from this name's folder, and the file need not exist.
    reader.SetFileName(str(case / "case.foam"))
    reader.CreateCellToPointOff()
    reader.SkipZeroTimeOff()
    reader.ListTimeStepsByControlDictOff()
    vtk_library.time_steps(reader)
    reader.DisableAllPatchArrays()
    reader.DisableAllPointArrays()
    reader.DisableAllLagrangianArrays()
    reader.SetPatchArrayStatus("internalMesh", 1)
    return reader


def _cell_order(processors: list[Path]) -> np.ndarray | None:
    """What puts the processors' cells in the order of the whole mesh, as reconstructPar would."""
    parts = []
    for folder in processors:
        path = folder / "constant" / "polyMesh" / "cellProcAddressing"
        if not any(path.parent.glob(f"{path.name}*")):
            return None
        raw = _bytes(path)
        start = re.compile(rb"(\d+)\s*\(").search(raw, raw.index(b"}"))
        assert start is not None
        if re.search(rb"format\s+binary", raw[: start.start()]):
            kind = "<i8" if b"label=64" in raw[: start.start()] else "<i4"
            parts.append(np.frombuffer(raw, kind, int(start[1]), start.end()))
        else:
            parts.append(np.array(raw[start.end() : raw.index(b")", start.end())].split(), int))
    return np.argsort(np.concatenate(parts))
