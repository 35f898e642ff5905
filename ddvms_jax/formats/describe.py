"""What `ddvms info` shows, as labelled lines."""

import platform
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np

from ddvms_jax.data.dates import moment
from ddvms_jax.errors import AmbiguousError
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.arrays.hdf5 import datasets, is_hdf5
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.guesses import collect_guesses, with_plain_dates
from ddvms_jax.formats.load import open_source, to_snapshots
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import read_text

Rows = list[tuple[str, str]]

_MOST_LISTED = 40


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


def our_format(path: Path) -> str | None:
    if not is_hdf5(path):
        return None
    with files.reading(path, "HDF5"), h5py.File(path, "r") as file:
        return files.kind_of(file)


def data_file(path: Path, options: ReadOptions, choices: Choices) -> Rows:
    """The variables, and the snapshots that they make. An ambiguity is described, not an error."""
    rows: Rows = []
    guesses: list[str] = []
    if (kind := our_format(path)) is not None:
        with files.open_hdf5(path, kind) as file:
            rows.append(("format", f"ddvms {kind}, version {file.attrs['version']}"))
            rows += [("settings", str(text)) for text in [read_text(file, "settings")] if text]
            if kind != "snapshots":
                return rows + [("array", f"{k} {a.shape}") for k, a in datasets(path, file).items()]
    listing: Rows = []

    def read(options: ReadOptions) -> list[Snapshots]:
        contents, name = open_source(path, options)
        listing[:] = ([("format", contents.kind)] if kind is None else []) + _variables(contents)
        return [to_snapshots(contents, name, options, choices, lazy=True)]

    with collect_guesses(guesses):
        try:
            (snapshots,) = with_plain_dates(read, options)
            rows += listing + _as_read(snapshots)
        except AmbiguousError as error:
            rows += [*listing, ("to load", str(error))]
    return rows + [("guess", guess) for guess in guesses]


def _variables(contents: Contents) -> Rows:
    rows = []
    for name in sorted(contents.arrays, key=lambda name: contents.of(name).aside)[:_MOST_LISTED]:
        times = contents.of(name).times
        span = f", t = {times[0]:g} to {times[-1]:g}" if times is not None and len(times) else ""
        rows.append(("variable", f"{name} {contents.arrays[name].shape}{span}"))
    if (more := len(contents.arrays) - _MOST_LISTED) > 0:
        rows.append(("variable", f"and {more:,} more"))
    if contents.headings:
        rows.append(("columns", ", ".join(contents.headings[:_MOST_LISTED])))
    return rows + ([("time unit", str(contents.epoch))] if contents.epoch else [])


def _as_read(snapshots: Snapshots) -> Rows:
    times, steps = snapshots.times, np.diff(snapshots.times)
    rows = [("snapshots", f"{len(times):,}, from t = {times[0]:.10g} to {times[-1]:.10g}")]
    if snapshots.dates is not None:
        rows.append(("dates", " to ".join(moment(t, snapshots.epoch) for t in times[[0, -1]])))
    if len(steps):
        even = np.ptp(steps) <= 1e-6 * steps.max()
        spacing = f"{steps.mean():g}" if even else f"uneven, {steps.min():g} to {steps.max():g}"
        rows.append(("spacing", spacing))
    in_memory = isinstance(snapshots.states, np.ndarray)
    seen, where = (snapshots, "") if in_memory else (snapshots.rows(slice(-1, None)), " at the end")
    masked = "" if seen.missing is None else f", {seen.missing.sum():,} of them masked{where}"
    unknowns = f"{snapshots.states.shape[1]:,} unknowns{masked}"
    rows.append(("field", f"shape {snapshots.field_shape}, {unknowns}"))
    if seen.gaps.count:
        rows.append(("gaps", f"{seen.gaps.count:,} further values are missing"))
    if snapshots.parameters is not None:
        names = snapshots.parameter_names or [f"p{k}" for k in range(len(snapshots.parameters))]
        pairs = zip(names, snapshots.parameters, strict=True)
        rows.append(("parameters", ", ".join(f"{name} = {value:g}" for name, value in pairs)))
    if snapshots.variables:
        rows.append(("states", ", ".join(list(snapshots.variables)[:_MOST_LISTED])))
    values = seen.states[:]
    values, where = (
        (np.abs(values), f" in size{where}") if seen.dtype is complex else (values, where)
    )
    rows.append(("values", f"{np.nanmin(values):g} to {np.nanmax(values):g}{where}"))
    if (mesh := snapshots.mesh) is not None:
        counts: Counter[str] = Counter()
        for cell, corners in mesh.cells:
            counts[cell] += len(corners)
        cells = ", ".join(f"{count:,} {cell}" for cell, count in counts.items())
        rows.append(("mesh", f"{len(mesh.points):,} points, {cells}"))
    return rows
