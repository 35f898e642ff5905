"""The labelled lines that describe a model to people."""

from collections.abc import Sequence
from typing import Any

from ddvms_jax.data.dates import moment
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.responses.study import Study
from ddvms_jax.rom.trust import percent

_MOST_NAMES = 13


def describe(rom: Any) -> list[tuple[str, str]]:
    training = rom.training
    first, last = (moment(x, training.epoch) for x in (training.start, training.stop))
    rows = [
        *rom.trust.rows(),
        describe_field(rom.basis),
        ("trained", f"{first} to {last.removeprefix('t = ')}"),
    ]
    if training.parameter_names:
        rows.append(("runs at", _list_some(rom.expected.describe())))
    if training.input_names:
        rows.append(("inputs", _list_some(training.input_names)))
    rows.append(("memory" if rom.dynamics.duration else "stepper", str(rom.dynamics)))
    if rom.perturbations is not None and rom.perturbations.noise.order:
        rows.append(("noise", str(rom.perturbations)))
    rows += rom.coordinates.rows()
    rows += [("output", f"{name}: {output}") for name, output in rom.readouts.items()]
    if rom.is_edited:
        return [*rows, ("fitted", f"before the change: {rom.selection.describe()}")]
    return rows + rom.selection.rows() + ([] if rom.study is None else describe_study(rom.study))


def describe_field(basis: Basis) -> tuple[str, str]:
    layout = basis.layout
    shape = f"{'complex, ' if basis.paired else ''}shape {layout.shape}"
    return "field", _list_some([shape, *(layout.columns or layout.variables)])


def describe_study(study: Study) -> list[tuple[str, str]]:
    rows = []
    for name, (answer, *_) in study.answers.items():
        tests, of = answer.tests, f"{name}, " if name else ""
        claim = f"expect {percent(tests.expected)} of the variation between runs"
        worst = (
            f"The worst of {len(tests.runs)} left-out runs erred by {percent(tests.errors.max())}"
        )
        rows.append(("solve", f"{of}by {tests.recipe}: {claim}. {worst}"))
    return rows


def _list_some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _MOST_NAMES else [*names[:_MOST_NAMES], "..."])
