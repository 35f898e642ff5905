"""HDF5, our own snapshot files included."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.labels import NO_LABELS, Labels
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align.numbering import find_numbering
from ddvms_jax.formats.align.steps import stacked
from ddvms_jax.formats.arrays.packing import text, unpacker
from ddvms_jax.formats.contents import TIME_NAME, About, Contents, ReadOptions
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import read_text
from ddvms_jax.storage.mesh import read_mesh
from ddvms_jax.storage.storables import read_storables

_COMPLEX_FIELDS = ("real", "imag")
_NUMBER_CLASSES = (h5py.h5t.INTEGER, h5py.h5t.FLOAT)
_STEP = re.compile(r"[_ .=-]?-?\d[\d._]*(e[+-]?\d+)?")
_STEP_NAME = re.compile(r"^[tnk]?$|time|step|^it|frame|snap|cycle|dump|out|save|write", re.I)
#: Up to three numbered datasets are as likely the components of a vector.
_FEWEST_STEPS = 4


def is_hdf5(path: Path) -> bool:
    return path.is_file() and bool(h5py.is_hdf5(path))


def read(path: Path, options: ReadOptions) -> Contents:
    with h5py.File(path, "r") as file:
        kind = files.kind_of(file)
        if kind is None:
            arrays = datasets(path, file)
            series, about = _one_for_each_step(file, arrays)
            return Contents(
                series | arrays,
                about,
                files=find_linked_files(path, file),
                epoch=_epoch(file, arrays),
                attributes=_attributes(file),
            )
        if kind not in ("snapshots", "ensemble"):
            raise InputError(f"{path} is a ddvms {kind} file, not snapshots. Try `ddvms info`.")
        mesh, times = read_mesh(file), files.read_array(file["times"])
        variables = read_storables(file["variables"]) if "variables" in file else Variables()
        names = read_storables(file["names"]) if "names" in file else {}
        labels, inputs = (
            names.get("labels", NO_LABELS),
            Labels(columns=names.get("input_names", ())),
        )
        group = file.get("outputs", {})
        each = (group[str(index)] for index in range(len(group)))
        outputs = {f"outputs/{read_text(x, 'name')}": open_dataset(path, x) for x in each}
        beside = outputs | {
            name: open_dataset(path, file[name]) for name in ["inputs"] if name in file
        }
        parameters = files.read_optional(file, "parameters")
        parameter_names = names.get("parameter_names", ())
        return Contents(
            {"states": open_dataset(path, file["states"])} | beside,
            {
                "states": About(
                    int(kind == "ensemble"),
                    times,
                    mesh=lambda: mesh,
                    variables=variables,
                    labels=labels,
                )
            }
            | dict.fromkeys(beside, About(0, times, aside=True, labels=inputs)),
            epoch=names.get("epoch"),
            extras={
                "parameters": None if parameters is None else parameters[None],
                "inputs": ["inputs"] if "inputs" in file else [],
                "outputs": list(outputs),
            },
            parameters={}
            if parameters is None or not parameter_names
            else dict(zip(parameter_names, parameters.tolist(), strict=True)),
        )


def _attributes(file: h5py.File) -> dict[str, float]:
    """Those that are single numbers, each by the path of its group or dataset and its name."""
    found = {}

    def visit(path: str, item: h5py.HLObject) -> None:
        for name in item.attrs:
            stored = item.attrs.get_id(name)
            if stored.shape in ((), (1,)) and stored.get_type().get_class() in _NUMBER_CLASSES:
                found[f"{path}/{name}".lstrip("/")] = float(np.ravel(item.attrs[name])[0])

    visit("", file)
    file.visititems(visit)
    return found


def _epoch(file: h5py.File, arrays: dict[str, StoredArray]) -> Epoch | None:
    clocks = (file[name].attrs for name in arrays if TIME_NAME.fullmatch(name.rpartition("/")[2]))
    stated = ([text(np.ravel(x.get(key, ""))[0]) for key in ("units", "calendar")] for x in clocks)
    return next(filter(None, (Epoch.parse(*texts) for texts in stated)), None)


def datasets(path: Path, file: h5py.File) -> dict[str, StoredArray]:
    found = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        numeric = item.dtype.kind in "fiuc" or item.dtype.names == _COMPLEX_FIELDS
        bare_dimension = "not a netCDF variable" in str(item.attrs.get("NAME", ""))
        if numeric and not bare_dimension:
            found[name] = open_dataset(path, item, name)

    file.visititems(visit)
    for name in _external_links(file):
        if isinstance(target := file.get(name), h5py.Group):
            target.visititems(lambda inner, item, name=name: visit(f"{name}/{inner}", item))
        else:
            visit(name, target)
    return found


def find_linked_files(path: Path, file: h5py.File) -> tuple[Path, ...]:
    """The other files that hold its data."""
    names = [link.filename for link in _external_links(file).values()]

    def visit(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            names.extend(
                part.file_name for part in (item.virtual_sources() if item.is_virtual else ())
            )
            names.extend(part[0] for part in item.external or ())

    file.visititems(visit)
    return tuple(path.parent / name for name in dict.fromkeys(names))


def _external_links(file: h5py.File) -> dict[str, h5py.ExternalLink]:
    links: dict[str, Any] = {}
    file.visititems_links(lambda name, link: links.update({name: link}))
    return {name: link for name, link in links.items() if isinstance(link, h5py.ExternalLink)}


def open_dataset(path: Path, dataset: h5py.Dataset, name: str | None = None) -> StoredArray:
    """The file is opened for each read, so that nothing holds it open in between."""
    key, location = name or dataset.name, path.resolve()
    unpack = unpacker(dataset.attrs, dataset.dtype, "DIMENSION_LIST" in dataset.attrs)

    def read_slab(slab: Slab) -> np.ndarray:
        with files.reading(location, "HDF5"), h5py.File(location, "r") as file:
            values = np.asarray(file[key][slab])
        return values["real"] + 1j * values["imag"] if values.dtype.names else unpack(values)

    written = dataset.is_virtual or dataset.id.get_storage_size() > 0
    return StoredArray(dataset.shape, read_slab, written)


def _one_for_each_step(
    file: h5py.File, arrays: dict[str, StoredArray]
) -> tuple[dict[str, StoredArray], dict[str, About]]:
    """Datasets whose names differ only in a number, such as u/10 or step_10/u, as one array."""
    groups = defaultdict(list)
    for name in arrays:
        for match in _STEP.finditer(name):
            groups[name[: match.start()], name[match.end() :]].append(name)
    series, about = {}, {}
    for (before, after), names in groups.items():
        whole = before.endswith("/") or after.startswith("/")
        if (
            len(names) < (2 if whole else _FEWEST_STEPS)
            or len({arrays[n].shape for n in names}) > 1
        ):
            continue
        key = f"{before}{after}".replace("//", "/").strip("/") or "steps"
        if key in arrays or (found := find_numbering(names)) is None:
            continue
        names = [names[index] for index in found.order]
        shape = tuple(length for length in arrays[names[0]].shape if length > 1)
        series[key] = stacked([partial(_squeeze, arrays[n], n) for n in names], shape, names)
        stamps = [_time_of(file[name]) for name in names]
        times = None if None in stamps else np.array(stamps)
        # Numbered arrays that each have the file's own time axis are runs or components.
        clocks = [x.shape for n, x in arrays.items() if TIME_NAME.fullmatch(n.rpartition("/")[2])]
        runs = len(shape) > 1 and any(
            max(c, default=0) in set(shape) - {len(names)} for c in clocks
        )
        note = (
            f"The groups of {names[0]!r} and the like were taken for time steps. If each is a run, "
            "read one with run= (--run), or all with load_runs."
        )
        word = before.rpartition("/")[2]
        in_doubt = whole and times is None and len(shape) > 1 and not _STEP_NAME.search(word)
        about[key] = About(0, times, found.steps(), aside=runs, note=note * in_doubt)
        about |= dict.fromkeys(names, About(aside=not runs))
    return series, about


def _squeeze(array: StoredArray, name: str) -> np.ndarray:
    return array.load(name).squeeze()


def _time_of(dataset: h5py.Dataset) -> float | None:
    for item in [dataset, dataset.parent] if _STEP.search(dataset.parent.name) else [dataset]:
        for name in item.attrs:
            if TIME_NAME.fullmatch(name) or name == "timestamp":
                value = np.ravel(item.attrs[name])
                if value.size == 1 and value.dtype.kind in "fiu":
                    return float(value[0])
    return None
