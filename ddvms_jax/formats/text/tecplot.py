"""Tecplot's text format. VTK's reader of it drops the times, and cannot share variables."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align.columns import point_mesh
from ddvms_jax.formats.align.steps import Step, stepwise
from ddvms_jax.formats.contents import About, Contents, ReadOptions
from ddvms_jax.formats.text.decoding import decode_text, read_text
from ddvms_jax.formats.text.tecplot_zone import Zone

#: What starts a record, unless it is within quotes.
_RECORD = re.compile(
    r'"(?:[^"\\\n]|\\.)*"|\b(?:(TITLE|VARIABLES|FILETYPE)\s*=|'
    r"(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b(?!\s*=))",
    re.I,
)
_WORDS = re.compile(r'^.*(?:[a-cf-z]{2}|").*$', re.I | re.M)


def claims(head: bytes) -> bool:
    if head.startswith(b"#!TDV"):
        return True
    kinds = [kind for kind, _ in _records(decode_text(head))]
    return "VARIABLES" in kinds and ("ZONE" in kinds or kinds[0] == "TITLE" or len(kinds) > 1)


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        if file.read(5) == b"#!TDV":
            raise InputError(f"{path} is binary Tecplot. Write it as text (.dat), or as VTK.")
    zones: list[Zone] = []
    names: list[str] = []
    for kind, text in _records(read_text(path)):
        if kind == "VARIABLES":
            names = [
                x or y or z for x, y, z in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", text)
            ]
        elif kind == "ZONE":
            zones.append(Zone.parse(text, names, zones))
    if not zones:
        raise ValueError("it has no ZONE")
    steps, times = _moments(zones, path)
    labels = [f"{path}, zone {zones_at_time[0].number}" for zones_at_time in steps]
    return stepwise(lambda index: _step(steps[index]), labels, times)


def _records(text: str) -> Iterator[tuple[str, str]]:
    text = re.sub(r"^[ \t]*#.*", "", text, flags=re.M)
    # Most lines hold only numbers, and are quicker to pass over as a whole.
    found = (x for line in _WORDS.finditer(text) for x in _RECORD.finditer(text, *line.span()))
    starts = [match for match in found if match[1] or match[2]]
    for match, stop in zip(starts, [*(x.start() for x in starts[1:]), len(text)], strict=False):
        yield (match[1] or match[2]).upper(), text[match.end() : stop]


def _moments(zones: list[Zone], path: Path) -> tuple[list[list[Zone]], np.ndarray | None]:
    """The zones of each snapshot. A strand or a grid that comes again starts another."""
    stranded = any(zone.strand for zone in zones)
    timed = [x for x in zones if x.time is not None and (x.strand or not stranded)]
    if len({zone.time for zone in timed}) > 1 and len(timed) < len(zones):
        say(f"{len(zones) - len(timed)} zone(s) of {path} have no time, and were left out.")
    zones = timed if len({zone.time for zone in timed}) > 1 else zones
    moments: list[list[Zone]] = []
    latest: dict[float | None, list[Zone]] = {}
    for zone in zones:
        moment = latest.get(zone.time)
        if moment is None or any(zone.same_grid(other) for other in moment):
            moments.append(moment := [])
            latest[zone.time] = moment
        moment.append(zone)
    first = sorted(moments[0], key=lambda zone: zone.strand)
    moments = [_like(first, moment) for moment in moments]
    times = [moment[0].time for moment in moments]
    if len(moments) > 1 and (None in times or len(set(times)) == 1):
        say(
            f"The zones of {path} have no SOLUTIONTIME, and those on one grid were taken for "
            "snapshots."
        )
        return moments, None
    return moments, None if None in times else np.array(times, float)


def _like(first: list[Zone], zones: list[Zone]) -> list[Zone]:
    """In the order of the first snapshot's blocks, unless some have moved."""
    found = [next((zone for zone in zones if zone.same_grid(block)), None) for block in first]
    return [x for x in found if x] if None not in found and len(zones) == len(first) else zones


def _step(zones: Sequence[Zone]) -> Step:
    names = [x for x in zones[0].columns if all(x in zone.columns for zone in zones)]
    fields = {name: np.concatenate([zone.columns[name] for zone in zones]) for name in names}
    fields = {name: values for name, values in fields.items() if not np.isnan(values).all()}
    positions = zones[0].positions
    if not positions or len(positions) == len(names):
        return Step(fields)
    points = np.column_stack(
        [np.concatenate([x.columns[name] for x in zones]) for name in positions]
    )
    firsts = np.cumsum([0, *(zone.nodes for zone in zones)])
    cells = [(z.cells[0], z.cells[1] + x) for z, x in zip(zones, firsts, strict=False) if z.cells]
    listed = len(positions) > 1 and all(kind == "line" for kind, _ in cells)
    mesh = point_mesh(points) if listed else Mesh(points, cells)
    return Step(
        fields,
        lambda: mesh,
        points,
        about=dict.fromkeys(positions, About(aside=True)),
        on_cells=zones[0].centred,
        topology=lambda: mesh.stored()["corners"],
    )
