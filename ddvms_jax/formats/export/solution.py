"""One steady solution, with no time, in a file that `load_runs` reads as a run."""

import csv
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ddvms_jax.data.cells import cell_centres, in_three_dimensions, right_handed
from ddvms_jax.data.named import numbered
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export import arrays, netcdf, openfoam, paraview
from ddvms_jax.formats.export.fields import mesh_fields, mesh_frames, name_of
from ddvms_jax.formats.export.vtu import VtuWriter
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady
from ddvms_jax.storage import files


def as_snapshot(steady: Steady) -> Snapshots:
    """Each variable stands alone, so that it keeps the name by which the runs' files know it."""
    if len(steady) != 1:
        raise InputError(
            f"A file holds one solution, and these are {len(steady)} runs. Export each, as "
            "Steady(answer[None], [parameters], like=rom)."
        )
    members = tuple(replace(x, vector=x.name) for x in steady.series.variables.members)
    return steady.series.changed(
        # OpenFOAM keeps the first guess at time 0.
        times=np.ones(1),
        epoch=None,
        variables=Variables(members),
        parameters=steady.parameters[0],
        parameter_names=steady.parameter_names,
    )


def _split_fields(run: Snapshots, name: str | None) -> dict[str, np.ndarray]:
    state = run.states[0]
    named = {x.name: x.of(state) for x in run.variables.members}
    return named or {name_of(run, name): state.reshape(run.field_shape)}


def _find_points(run: Snapshots) -> np.ndarray | None:
    """Where the values of the first variable lie."""
    mesh, sizes = run.mesh, np.cumprod(shape := run.layout.parts[0].shape)
    if mesh is None or not {len(mesh.points), mesh.cell_count} & {*sizes}:
        return None
    return mesh.points if mesh.holds_on_points(shape) else cell_centres(mesh)


def _gather_arrays(run: Snapshots, name: str | None) -> dict[str, Any]:
    """The fields, and beside them the points, the parameters and the outputs."""
    beside: dict[str, Any] = {} if (points := _find_points(run)) is None else {"points": points}
    beside |= zip(run.parameter_names, np.ravel(np.asarray(run.parameters)), strict=False)
    beside |= {key: x.states[0].reshape(x.field_shape) for key, x in run.output_series.items()}
    fields = _split_fields(run, name)
    return fields | {key: x for key, x in beside.items() if key not in fields}


def _write_npy(run: Snapshots, path: Path, name: str | None) -> None:
    arrays.write_npy(path, run.field_shape, run.dtype, [run.states[0]])


def _write_npz(run: Snapshots, path: Path, name: str | None) -> None:
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **_gather_arrays(run, name))


def _write_mat(run: Snapshots, path: Path, name: str | None) -> None:
    arrays.check_matlab_size(run)
    named = {arrays.name_for_matlab(key): x for key, x in _gather_arrays(run, name).items()}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, named, oned_as="column")


def _write_hdf5(run: Snapshots, path: Path, name: str | None) -> None:
    with files.create_hdf5(path, None) as file:
        file.update(_gather_arrays(run, name))


def _write_csv(run: Snapshots, path: Path, name: str | None) -> None:
    headings, table = _tabulate(run, name)
    with files.atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerows([arrays.without_formulas(headings)] if headings else [])
        writer.writerows(row.tolist() for row in table)


def _tabulate(run: Snapshots, name: str | None) -> tuple[list[str], np.ndarray]:
    """A row for each point. A bare grid stays a grid, and named numbers make one row."""
    if run.dtype is complex:
        raise InputError("A table cannot hold a complex solution. Use .npy, .h5 or .mat.")
    if run.labels.columns:
        return list(run.labels.columns), run.states[:]
    fields, points = _split_fields(run, name), _find_points(run)
    if points is None and not run.variables and len(run.field_shape) == 2:
        return [], run.states[0].reshape(run.field_shape)
    count = len(np.atleast_1d(next(iter(fields.values())))) if points is None else len(points)
    for key in (k for k, x in fields.items() if count not in (*np.cumprod(x.shape), x.size)):
        raise InputError(f"{key!r} lies on other points than the first variable. Use .h5 or .vtu.")
    outputs = {k: x for k, x in run.output_series.items() if math.prod(x.field_shape) == count}
    columns = {} if points is None else dict(zip("xyz", points.T, strict=False))
    columns |= fields | {key: x.states[0] for key, x in outputs.items()}
    blocks = {key: x.reshape(count, -1) for key, x in columns.items()}
    headings = [x for key, block in blocks.items() for x in numbered(key, block.shape[1])]
    return headings, np.hstack([*blocks.values()])


def _write_vtu(run: Snapshots, path: Path, name: str | None) -> None:
    assert run.mesh is not None
    fields, mesh, (frame,) = (
        mesh_fields(run, name, padded=False),
        right_handed(run.mesh),
        mesh_frames(run),
    )
    sides = ({x.name: x.of(frame) for x in fields if x.on_points == side} for side in (True, False))
    with files.atomic(path) as scratch:
        VtuWriter(mesh, in_three_dimensions(mesh)).write(scratch, *sides)


def _write_case(run: Snapshots, path: Path, name: str | None) -> None:
    openfoam.check_unsolved(path.parent)
    openfoam.write(run, path, name)


WRITERS: dict[str, Callable[[Snapshots, Path, str | None], None]] = {
    ".vtu": _write_vtu,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".csv": _write_csv,
    ".mat": _write_mat,
    ".nc": partial(netcdf.write, timed=False),
    ".xdmf": partial(paraview.write_xdmf, padded=False),
    ".pvd": partial(paraview.write_pvd, padded=False),
    ".foam": _write_case,
}
