"""The ROM file: arrays and JSON text in HDF5, and nothing that executes."""

from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from ddvms_jax.dynamics import driven, network, sampled  # noqa: F401

# A file names its parts, so their classes must be known before it is read.
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.memory import dynamics, modal, regressed  # noqa: F401
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.rom.version_1 import read_version_1
from ddvms_jax.rom.version_2 import upgraded
from ddvms_jax.storage import files
from ddvms_jax.storage.storables import read_storables, write_storables


def write_rom(path: files.PathLike, rom: Any) -> None:
    rom.basis.sources.check_spared(path)
    parts = {entry.name: getattr(rom, entry.name) for entry in fields(rom) if entry.name != "seal"}
    parts["trust"] = rom.trust
    with files.create_hdf5(path, "rom") as file:
        write_storables(file, parts)


def read_rom(path: files.PathLike) -> dict[str, Any]:
    """The fields of a ROM, with its `trust` in place of the seal."""
    with files.open_hdf5(path, "rom") as file:
        version = file.attrs["version"]
        parts = read_version_1(file) if version == 1 else read_storables(file)
        parts = upgraded(parts) if version == 2 else parts
        parts = _join_dynamics(parts) if version < 5 else parts
        if isinstance(parts["dynamics"], Equation):
            _check_shapes(parts["basis"], parts["dynamics"].model)
        return parts


def _join_dynamics(parts: dict[str, Any]) -> dict[str, Any]:
    """Up to version 4, the equation, how it is stepped, and any memory were separate parts."""
    equation = {key: parts.pop(key) for key in ("model", "stepper", "max_step")}
    equation["smoothing"] = parts.pop("smoothing", 0.0)
    if (memory := parts.pop("memory", None)) is None:
        return parts | {"dynamics": Equation.from_stored(equation)}
    return parts | {"dynamics": replace(memory, equation=equation["model"].known)}


def _check_shapes(basis: Any, model: Any) -> None:
    unknowns, r = int(np.prod(basis.field_shape)), model.r
    found = [np.shape(x) for x in (basis.modes, basis.duals, basis.mean)]
    found += [x.shape for x in jax.tree.leaves((model.galerkin, model.closure))]
    expected = [(unknowns, r), (unknowns, r), (unknowns,), *[(r,), (r, r), (r, r, r)] * 2]
    drive = Drive(*(np.zeros(count) if count else None for count in model.needs))
    found += [
        jax.eval_shape(lambda a, d, t=t: t(a, d), np.zeros(r), drive).shape for t in model.terms
    ]
    if found != expected + [(r,)] * len(model.terms):
        raise ValueError("its arrays do not fit together")
