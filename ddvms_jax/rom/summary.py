"""The labelled lines that describe a model to people."""

from collections.abc import Sequence
from typing import Any

from ddvms_jax.data.dates import moment
from ddvms_jax.rom.parameters import describe_parameters
from ddvms_jax.rom.seal import EDITED

_MOST_NAMES = 13


def describe(rom: Any) -> list[tuple[str, str]]:
    training, layout = rom.training, rom.layout
    first, last = (moment(x, training.epoch) for x in (training.start, training.stop))
    shape = f"{'complex, ' if rom.basis.paired else ''}shape {layout.shape}"
    rows = [
        *rom.trust.rows(),
        ("field", _list_some([shape, *(layout.columns or layout.variables)])),
        ("trained", f"{first} to {last.removeprefix('t = ')}"),
    ]
    if training.parameter_names:
        rows.append(("runs at", _list_some(describe_parameters(rom))))
    if training.input_names:
        rows.append(("inputs", _list_some(training.input_names)))
    rows.append(("memory" if rom.dynamics.duration else "stepper", str(rom.dynamics)))
    if rom.perturbations is not None and rom.perturbations.noise.order:
        rows.append(("noise", str(rom.perturbations)))
    rows += rom.coordinates.rows()
    rows += [("output", f"{name}: {output}") for name, output in rom.readouts.items()]
    if rom.trust == EDITED:
        return [*rows, ("fitted", f"before the change: {rom.selection.describe()}")]
    return rows + rom.selection.rows()


def _list_some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _MOST_NAMES else [*names[:_MOST_NAMES], "..."])
