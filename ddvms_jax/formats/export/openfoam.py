"""Time folders in an OpenFOAM case. What a solver has written there is never replaced."""

import re
from pathlib import Path

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.export.fields import MeshField, mesh_fields, mesh_frames
from ddvms_jax.formats.export.polymesh import header, write_polymesh
from ddvms_jax.formats.openfoam.case import Storage, field_names, processors_of, time_folders
from ddvms_jax.formats.openfoam.files import HEAD, SYMMETRIC_ORDER, FoamFile, exists
from ddvms_jax.formats.openfoam.mesh import cell_count
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files

_NOTE = "written by ddvms"
_KINDS = {1: "Scalar", 3: "Vector", 6: "SymmTensor", 9: "Tensor"}
#: A field on such a patch has to be of the patch's own type.
_CONSTRAINTS = re.compile(r"empty|wedge|symmetry\w*|cyclic\w*|nonConformal\w*|overset")
_SCHEMES = {
    "ddt": "Euler",
    "grad": "Gauss linear",
    "div": "Gauss linear",
    "laplacian": "Gauss linear corrected",
    "interpolation": "linear",
    "snGrad": "corrected",
}
#: No utility opens a mesh without these. The schemes serve post-processing, such as vorticity.
_SYSTEM = {
    "controlDict": "startFrom latestTime;\ndeltaT 1;\nwriteInterval 1;\n",
    "fvSchemes": "".join(f"{kind}Schemes {{ default {x}; }}\n" for kind, x in _SCHEMES.items()),
    "fvSolution": "solvers {}\n",
}


def check_case(case: Path, mesh: Mesh | None) -> None:
    if mesh is None:
        raise InputError(".foam needs a mesh, and none is known. Pass mesh=, or use .h5.")
    if not case.absolute().parent.is_dir():
        raise InputError(f"The folder {case.parent} does not exist. Create it first.")
    folder = Storage([case]).meshes[0] if case.is_dir() else case
    if exists(folder / "owner") and (count := cell_count(folder)) != mesh.cell_count:
        raise InputError(
            f"{case} has {count:,} cells, and the data {mesh.cell_count:,}. Give its own case."
        )


def check_unsolved(case: Path) -> None:
    """Beside a solver's result, a steady answer could not be told from it."""
    for root in (case, *processors_of(case)[:1]) if case.is_dir() else ():
        for folder in (x for time, x in time_folders(root).items() if time):
            if not all(_is_ours(folder / name) for name in field_names(folder)):
                raise InputError(
                    f"{folder} holds a solver's result. Write to a new folder, as NEW/case.foam, "
                    "or to a copy of the case that has only time 0."
                )


def write(series: Snapshots, path: Path, name: str | None) -> None:
    """A folder with no mesh gets the snapshots' own, with one patch for the whole boundary."""
    case, fields, mesh = path.parent, mesh_fields(series, name), series.mesh
    assert mesh is not None
    for field in fields:
        width = field.unknowns.shape[1]
        if len(field.unknowns) != mesh.cell_count or not (width in _KINDS or width == 2):
            raise InputError(
                f"OpenFOAM holds scalars, vectors and tensors on cells. {field.name} is none. Use "
                ".pvd."
            )
        if not re.fullmatch(r"[A-Za-z_][\w.:+-]*", field.name):
            raise InputError(
                f"{field.name!r} cannot name an OpenFOAM field. Give name=, or other variables."
            )
    case.mkdir(exist_ok=True)
    if not exists((polymesh := Storage([case]).meshes[0]) / "owner"):
        write_polymesh(mesh, polymesh)
    for file, entries in _SYSTEM.items():
        if not exists(case / "system" / file):
            _put(case / "system" / file, (header("dictionary", file) + entries).encode())
    folders, kept = time_folders(case), set()
    forms = [_form(case, polymesh, field) for field in fields]
    for time, frame in zip(series.times, mesh_frames(series), strict=True):
        near = [
            folder
            for written, folder in folders.items()
            if np.isclose(written, time, rtol=1e-9, atol=0)
        ]
        folder = near[0] if near else case / f"{time:.12g}"
        for field, form in zip(fields, forms, strict=True):
            if exists(folder / field.name) and not _is_ours(folder / field.name):
                kept.add(folder.name)
            else:
                _put(folder / field.name, _file(field.name, field.of(frame), *form))
    path.touch()
    if kept:
        say(
            f"{case} has fields of its own at {len(kept)} of the times, first "
            f"{min(kept, key=float)}. They were kept."
        )


def _is_ours(path: Path) -> bool:
    return FoamFile.read(path, HEAD).says("note") == _NOTE


def _put(path: Path, content: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    with files.atomic(path) as scratch:
        scratch.write_bytes(content)


def _form(case: Path, polymesh: Path, field: MeshField) -> tuple[FoamFile | None, bytes, bytes]:
    """The solver's latest file of this field gives the dimensions and the boundary conditions."""
    dimensions = b"dimensions [0 0 0 0 0 0 0];"
    for root in (case, *processors_of(case)[:1]):
        paths = [folder / field.name for _, folder in sorted(time_folders(root).items())]
        for path in [x for x in paths if exists(x) and not _is_ours(x)][-1:]:
            with files.reading(path.parent, "OpenFOAM fields"):
                file = FoamFile.read(path)
                found = re.search(rb"\bdimensions\s+\[[^]]*\]\s*;", file.raw[:HEAD])
                dimensions = found[0] if found else dimensions
                # A file that is written by hand may refer to what is not copied.
                if root == case and not re.search(
                    rb"[$#][A-Za-z{]", file.raw[:HEAD] if file.is_uniform else b""
                ):
                    return file, dimensions, file.raw[file.internal_field()[1] :]
    boundary = FoamFile.read(polymesh / "boundary")
    patches = re.findall(
        r"(\S+)\s*\{[^}]*?\btype\s+(\w+)",
        boundary.raw[boundary.header.end() if boundary.header else 0 :].decode(errors="replace"),
    )
    types = (
        f"    {name.lstrip('0123456789(') if '(' in name else name} "
        f"{{ type {x if _CONSTRAINTS.fullmatch(x) else 'zeroGradient'}; }}\n"
        for name, x in patches
    )
    return None, dimensions, f";\n\nboundaryField\n{{\n{''.join(types)}}}\n".encode()


def _file(
    name: str, values: np.ndarray, like: FoamFile | None, dimensions: bytes, rest: bytes
) -> bytes:
    rows = values.reshape(len(values), -1)
    rows, kind = (
        rows[:, np.argsort(SYMMETRIC_ORDER)] if rows.shape[1] == 6 else rows,
        _KINDS[rows.shape[1]],
    )
    if np.isnan(rows).any():
        raise InputError(f"{name} has missing values, which OpenFOAM cannot read. Use .pvd.")
    entries = {"note": f'"{_NOTE}"'}
    if like is not None and like.says("format") == "binary":
        entries |= {"format": "binary"} | (
            {"arch": f'"{like.says("arch")}"'} if like.says("arch") else {}
        )
        body = rows.astype(like.dtype("scalar")).tobytes()
    else:
        line = "{}\n" if kind == "Scalar" else "({})\n"
        body = (
            "\n" + "".join(line.format(" ".join(map(repr, row))) for row in rows.tolist())
        ).encode()
    start = f"\n\ninternalField nonuniform List<{kind[0].lower()}{kind[1:]}>\n{len(rows)}\n("
    return (
        header(f"vol{kind}Field", name, **entries).encode()
        + dimensions
        + start.encode()
        + body
        + b")"
        + rest
    )
