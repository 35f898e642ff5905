"""Write predictions and modes for other programs."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data import checks
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.sources import Sources
from ddvms_jax.errors import InputError
from ddvms_jax.formats.export import arrays, netcdf, openfoam, paraview, solution
from ddvms_jax.formats.openfoam.case import is_case
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady
from ddvms_jax.storage import files

_WRITERS: dict[str, Callable[[Snapshots, Path, str | None], None]] = {
    ".h5": lambda series, path, _: series.save(path),
    ".hdf5": lambda series, path, _: series.save(path),
    ".npy": arrays.write_array,
    ".csv": arrays.write_csv,
    ".mat": arrays.write_mat,
    ".nc": netcdf.write,
    ".xdmf": paraview.write_xdmf,
    ".pvd": paraview.write_pvd,
    ".foam": openfoam.write,
}


def export(
    data: Any, path: files.PathLike, *, name: str | None = None, mesh: Mesh | None = None
) -> None:
    """`Snapshots`, one `Steady` run or the modes of a `Basis`, in the format of the suffix."""
    if getattr(data, "is_steady", False):
        raise InputError(
            "A steady model cannot be written as code. Export its answer, as "
            "Steady(rom.solve(parameters)[None], [parameters], like=rom)."
        )
    if isinstance(data, Steady):
        series, writers = solution.as_snapshot(data), solution.WRITERS
    else:
        series, writers = _modes_as_series(data) if hasattr(data, "modes") else data, _WRITERS
    if not isinstance(series, Snapshots):
        raise InputError(
            "Export Snapshots(prediction, times, like=rom), or rom.basis for the modes."
        )
    series, target = series.changed(mesh=mesh or series.mesh), target_of(Path(path))
    check_exportable(target, series.mesh, data.sources, writers)
    writers[target.suffix.lower()](series.changed(sources=data.sources), target, name)


def target_of(path: Path) -> Path:
    """A case's folder stands for the empty file by which ParaView opens it."""
    return path / f"{path.resolve().name}.foam" if is_case(path) else path


def beside(path: Path, ending: str) -> Path:
    """Where a further series goes. An OpenFOAM case holds only one."""
    if (path := target_of(path)).suffix.lower() == ".foam":
        case = path.resolve().parent
        return case.with_name(f"{case.name}_{ending}") / path.name
    return path.with_stem(f"{path.stem}_{ending}")


def _modes_as_series(basis: Any) -> Snapshots:
    modes, layout = np.asarray(basis.as_fields(basis.modes.T)), basis.layout
    series = Snapshots(
        modes, np.arange(1, len(modes) + 1), mesh=layout.mesh, variables=layout.variables
    )
    return series.changed(labels=layout.labels)


def check_exportable(
    path: Path, mesh: Mesh | None, sources: Sources, suffixes: Collection[str] = _WRITERS
) -> None:
    checks.one_of(
        suffix := (path := target_of(path)).suffix.lower(), "The output's suffix", suffixes
    )
    if suffix == ".foam":
        openfoam.check_case(path.parent, mesh)
        return
    files.check_writable(path)
    beside = {
        ".xdmf": [paraview.heavy_file(path)],
        ".pvd": paraview.piece_folder(path).glob("*.vtu"),
    }
    sources.check_spared(path, *beside.get(suffix, []))
    if mesh is None and suffix in (*beside, ".vtu"):
        raise InputError(f"{path.suffix} needs a mesh, and none is known. Pass mesh=, or use .h5.")
