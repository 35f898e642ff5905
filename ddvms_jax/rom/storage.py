"""The ROM file: arrays and JSON text in HDF5, and nothing that executes."""

from dataclasses import fields
from typing import Any

import equinox as eqx
import numpy as np

# A file names its parts, so their classes must be known before it is read.
from ddvms_jax.coordinates import decoder  # noqa: F401
from ddvms_jax.coordinates.interface import Coordinates
from ddvms_jax.coordinates.moving import coordinates as moving  # noqa: F401
from ddvms_jax.dynamics import driven, network, sampled, standard, travelling, user_closure  # noqa: F401
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.memory import dynamics, kernel, means, modal, regressed  # noqa: F401
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.responses import solved, warped  # noqa: F401
from ddvms_jax.rom.migrations import read_parts
from ddvms_jax.storage import files
from ddvms_jax.storage.storables import read_storables, write_storables


def write_rom(path: files.PathLike, rom: Any) -> None:
    rom.basis.sources.check_spared(path)
    parts = {entry.name: getattr(rom, entry.name) for entry in fields(rom) if entry.name != "seal"}
    with files.create_hdf5(path, "rom") as file:
        write_storables(file, parts | {"trust": rom.trust})


def read_rom(path: files.PathLike) -> dict[str, Any]:
    """The fields of a ROM, with its `trust` in place of the seal."""
    with files.open_hdf5(path, "rom") as file:
        parts = read_parts(file)
        with np.errstate(all="ignore"):
            eqx.filter_eval_shape(_check_shapes, parts["coordinates"], parts["dynamics"])
        return parts


def write_steady(path: files.PathLike, rom: Any) -> None:
    rom.basis.sources.check_spared(path)
    parts = {"study": rom.study, "basis": rom.basis, "table": rom.table, "edited": rom.is_edited}
    with files.create_hdf5(path, "steady-rom") as file:
        write_storables(file, parts)


def read_steady(path: files.PathLike) -> dict[str, Any] | None:
    """The fields of a steady model, and whether it was `edited`. None for any other file."""
    if not files.is_kind(path, "steady-rom"):
        return None
    with files.open_hdf5(path, "steady-rom") as file:
        return read_storables(file)


def _check_shapes(coordinates: Coordinates, simulator: Simulator) -> None:
    """Take a state through all the parts. A damaged file may fail that, or a class that changed."""
    basis, r = coordinates.basis, coordinates.basis.r
    unknowns = int(np.prod(basis.field_shape))
    drive = Drive(*(np.zeros(count) if count else None for count in simulator.needs))
    ready, a = simulator.at(drive.parameters), coordinates.encode(np.zeros(unknowns))
    flat = ready.flatten(ready.start(History.of_one(a, drive.inputs)))
    rate, seen = ready.motion(flat, np.zeros(simulator.needs.inputs))
    expected: list[tuple[Any, tuple[int, ...]]] = [
        (basis.modes, (unknowns, r)),
        (basis.duals, (unknowns, r)),
        (basis.mean, (unknowns,)),
        (coordinates.decode(a), (unknowns,)),
        (rate, flat.shape),
        (seen, (r,)),
    ]
    for term in simulator.model.terms:
        expected.append((term(a, drive), (r,)))
        if isinstance(term, Operators):
            expected += [(term.constant, (r,)), (term.linear, (r, r)), (term.quadratic, (r, r, r))]
    if any(array.shape != shape for array, shape in expected):
        raise ValueError("its arrays do not fit together")
