"""An OpenFOAM case: whole, decomposed, or first one and then the other. Fields are on the cells."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.steps import LazyFields, Step, say_moving, stepwise
from ddvms_jax.formats.contents import Contents, ReadOptions
from ddvms_jax.formats.openfoam import mesh
from ddvms_jax.formats.openfoam.files import HEAD, SYMMETRIC_ORDER, FoamFile, exists
from ddvms_jax.storage.files import reading

_TIME = re.compile(r"-?\d+(\.\d*)?(e[+-]?\d+)?")
#: A first time that lies this many spacings before the next is an initial condition left behind.
_FAR = 3.0


def is_case(path: Path) -> bool:
    marks = ("system/controlDict*", "constant/polyMesh", "processor0/constant/polyMesh")
    return path.is_dir() and any(any(path.glob(mark)) for mark in marks)


def time_folders(root: Path) -> dict[float, Path]:
    return {float(x.name): x for x in root.iterdir() if _TIME.fullmatch(x.name) and x.is_dir()}


def field_names(folder: Path) -> set[str]:
    """A time scheme's old values are not fields."""
    names = {x.name.removesuffix(".gz") for x in folder.iterdir() if x.is_file()}
    return {name for name in names if not name.endswith(("_0", ".orig", "~"))}


def processors_of(case: Path) -> list[Path]:
    folders = (x for x in case.glob("processor[0-9]*") if x.name[9:].isdigit())
    return sorted(folders, key=lambda folder: int(folder.name[9:]))


@dataclass(frozen=True, eq=False)
class Storage:
    """The case's own folder, or those of its processors."""

    roots: list[Path]

    @cached_property
    def folders(self) -> dict[float, list[Path]]:
        """At the times that all have written."""
        each = [time_folders(root) for root in self.roots]
        return {
            t: [by_time[t] for by_time in each]
            for t in sorted(each[0] if each else ())
            if all(t in x for x in each)
        }

    @cached_property
    def meshes(self) -> list[Path]:
        """A mesher may leave the mesh in a time folder."""
        written = [
            folders
            for folders in self.folders.values()
            if exists(folders[0] / "polyMesh" / "owner")
        ]
        latest = written[-1] if written else [root / "constant" for root in self.roots]
        return [folder / "polyMesh" for folder in latest]

    @cached_property
    def order(self) -> np.ndarray | None:
        return mesh.cell_order(self.meshes)

    @cached_property
    def mesh(self) -> Mesh | None:
        return mesh.read_mesh(self.meshes, self.order)

    def field(self, time: float, name: str) -> np.ndarray:
        parts = []
        for folder, mesh_folder in zip(self.folders[time], self.meshes, strict=True):
            with reading(folder, f"OpenFOAM fields, in {name}"):
                values = (file := FoamFile.read(folder / name)).internal_field()[0]
                parts.append(
                    np.tile(values, (mesh.cell_count(mesh_folder), 1))
                    if file.is_uniform
                    else values
                )
        values = np.vstack(parts)[... if self.order is None else self.order]
        values = values[:, SYMMETRIC_ORDER] if values.shape[1] == 6 else values
        return values[:, 0] if values.shape[1] == 1 else values


def read(path: Path, options: ReadOptions) -> Contents:
    case = (path if path.is_dir() else path.parent).absolute()
    if not is_case(case):
        raise InputError(f"{case} has no constant/polyMesh. Give the folder of a case.")
    whole, split = Storage([case]), Storage(processors_of(case))
    sources = _sources(whole, split, case, options.last_only)
    # Time 0 holds a solver's first guess.
    extras = {"results": len(sources.keys() - {0})} if options.last_only else {}
    times = list(sources)[-1 if options.last_only else 0 :]
    present = _fields([sources[time].folders[time][0] for time in times])
    if not present:
        raise InputError(f"The time folders of {case} hold no volume fields. Is it of one region?")
    if options.last_only and times == [0]:
        first = sources[0].folders[0][0]
        if all(FoamFile.read(first / name, HEAD).is_uniform for name in present):
            raise InputError(f"{case} holds only a uniform first guess. Run the solver first.")
    caveats = {
        name: {} if options.last_only else _first_time(name, steps, sources)
        for name, steps in present.items()
    }
    if any(exists(sources[time].folders[time][0] / "polyMesh" / "points") for time in times[1:]):
        say_moving(str(case))

    def load(index: int) -> Step:
        source = sources[times[index]]
        # Cells in the whole mesh's order need no matching, and have that mesh.
        like = whole if source.order is not None and exists(whole.meshes[0] / "owner") else source
        fields = LazyFields(present, partial(source.field, times[index]))
        mark = np.array(source is split and source.order is None)
        return Step(fields, lambda: like.mesh, on_cells=frozenset(present), topology=lambda: mark)

    labels = [str(sources[time].folders[time][0]) for time in times]
    contents = stepwise(load, labels, np.array(times), present)
    about = {name: replace(entry, **caveats[name]) for name, entry in contents.about.items()}
    roots = [root / name for root in (case, *split.roots) for name in ("constant", "system")]
    roots += [
        folder
        for source in (whole, split)
        for folders in source.folders.values()
        for folder in folders
    ]
    files = tuple(file for root in roots for file in root.rglob("*"))
    kind = (
        f"an OpenFOAM case, decomposed in {len(split.roots)}" if split in sources.values() else ""
    )
    return replace(contents, about=about, files=files, kind=kind, extras=extras)


def _sources(whole: Storage, split: Storage, case: Path, last_only: bool) -> dict[float, Storage]:
    """For each time. Where both have it, that which went on for longer was continued."""
    ends = [max(source.folders, default=-np.inf) for source in (whole, split)]
    both = (whole, split) if ends[1] > ends[0] else (split, whole)
    sources = {
        time: source for source in both for time, x in source.folders.items() if field_names(x[0])
    }
    times = sorted(sources)
    unread = {
        time for root in (*split.roots, *case.glob("processors*")) for time in time_folders(root)
    }
    collated = (
        " Collated output must be reconstructed first." if any(case.glob("processors*")) else ""
    )
    if len(times) < (1 if last_only else 2):
        raise InputError(f"{case} has {len(times)} time folder(s). Run the solver first.{collated}")
    if unread := unread - {*whole.folders, *split.folders}:
        say(
            f"{len(unread)} time(s) of {case}, from {min(unread):g} on, are not on each processor, "
            f"and were left out.{collated}"
        )
    if not last_only and len(times) > 3 and times[1] - times[0] > _FAR * np.diff(times[1:]).max():
        say(f"Time {times[0]:g} of {case} lies far before the rest, and was left out.")
        times = times[1:]
    return {time: sources[time] for time in times}


def _fields(folders: list[Path]) -> dict[str, list[int]]:
    """The steps that hold each volume field."""
    present = defaultdict(list)
    for index, folder in enumerate(folders):
        for name in sorted(field_names(folder)):
            present[name].append(index)
    return {
        name: steps
        for name, steps in present.items()
        if len(steps) >= min(2, len(folders))
        and FoamFile.read(folders[steps[-1]] / name, HEAD).components
    }


def _first_time(name: str, steps: list[int], sources: dict[float, Storage]) -> dict:
    """It is written by hand. If it cannot be read, it is taken out of the `steps`."""
    time = list(sources)[steps[0]]
    path = sources[time].folders[time][0] / name
    try:
        if not FoamFile.read(path, HEAD).is_uniform:
            return {}
        FoamFile.read(path).internal_field()
    except ValueError as error:
        del steps[0]
        return {"note": f"{path} was left out, since {error}."}
    caveat = (
        f"{name} is uniform at time {time:g}: a first guess, not a solution. Leave out the "
        "start-up "
        "with start= (--start)."
    )
    return {"caveats": {0: caveat}}
