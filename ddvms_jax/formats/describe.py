"""What `ddvms info` shows, as labelled lines."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ddvms_jax.errors import AmbiguousError
from ddvms_jax.formats.contents import ReadOptions
from ddvms_jax.formats.hdf5 import datasets, is_hdf5
from ddvms_jax.formats.load import open_source, to_snapshots
from ddvms_jax.storage import files

Rows = list[tuple[str, str]]


def environment() -> Rows:
    import jax

    packages = (
        "ddvms-jax",
        "jax",
        "jaxlib",
        "equinox",
        "diffrax",
        "optax",
        "numpy",
        "scipy",
        "h5py",
    )
    return [
        ("python", platform.python_version()),
        *((name, version(name)) for name in packages),
        *(("device", f"{d.platform} {d.id} ({d.device_kind})") for d in jax.devices()),
    ]


def own_format(path: Path) -> str | None:
    if not is_hdf5(path):
        return None
    with files.reading(path, "HDF5"), h5py.File(path, "r") as file:
        return files.kind_of(file)


def data_file(path: Path, delimiter: str | None, decimal: str | None, **choices: Any) -> Rows:
    """The variables, and the snapshots that they make. An ambiguity is described, not an error."""
    rows: Rows = []
    if (kind := own_format(path)) is not None:
        with files.open_hdf5(path, kind) as file:
            rows.append(("format", f"ddvms {kind}, version {file.attrs['version']}"))
            rows += [("settings", str(file.attrs[key])) for key in file.attrs if key == "settings"]
            if kind != "snapshots":
                return rows + [("array", f"{k} {a.shape}") for k, a in datasets(path, file).items()]
    contents, name = open_source(path, ReadOptions(delimiter, decimal))
    rows += [("variable", f"{key} {array.shape}") for key, array in contents.arrays.items()]
    try:
        snapshots = to_snapshots(contents, name, **choices)
    except AmbiguousError as error:
        return [*rows, ("to load", str(error))]
    times, steps = snapshots.times, np.diff(snapshots.times)
    rows.append(("snapshots", f"{len(times):,}, from t = {times[0]:.10g} to {times[-1]:.10g}"))
    if len(steps):
        even = np.ptp(steps) <= 1e-6 * steps.max()
        spacing = f"{steps.mean():g}" if even else f"uneven, {steps.min():g} to {steps.max():g}"
        rows.append(("spacing", spacing))
    rows.append(("field", f"shape {snapshots.field_shape}, {snapshots.states.shape[1]:,} unknowns"))
    if isinstance(snapshots.states, np.ndarray):
        rows.append(("values", f"{snapshots.states.min():g} to {snapshots.states.max():g}"))
    if snapshots.mesh is not None:
        cells = ", ".join(f"{len(corners):,} {cell}" for cell, corners in snapshots.mesh.cells)
        rows.append(("mesh", f"{len(snapshots.mesh.points):,} points, {cells}"))
    return rows
