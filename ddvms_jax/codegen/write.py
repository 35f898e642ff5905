"""Write a model for other programs to run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ddvms_jax.codegen.fmu import write_fmu
from ddvms_jax.codegen.plant import Plant
from ddvms_jax.codegen.source import c_source, identifier
from ddvms_jax.errors import InputError
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.storage import files

_WRITERS: dict[str, Callable[[Plant, str, Path], Any]] = {
    ".c": lambda plant, name, path: path.write_text(c_source(plant, name), "ascii"),
    ".fmu": write_fmu,
}


def export_model(
    rom: FittedModel, path: Path, name: str | None, initial: Any, sensors: Any, parameters: Any
) -> None:
    if (suffix := path.suffix.lower()) not in _WRITERS:
        raise InputError(
            f"A model is exported as {' or '.join(_WRITERS)}, not {suffix!r}. To keep it, use "
            "rom.save. For its modes, export rom.basis."
        )
    rom.coordinates.require_fixed("An export")
    files.check_writable(path)
    rom.basis.sources.check_spared(path)
    plant = Plant.of(rom, initial, sensors, parameters)
    with files.atomic(path) as scratch:
        _WRITERS[suffix](plant, identifier(name or path.stem), scratch)
