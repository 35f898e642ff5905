"""Design studies on the command line: `ddvms suggest`, and the answer of a steady model."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ddvms_jax as dv
from ddvms_jax.cli.shared import Model, print_rows
from ddvms_jax.errors import InputError

#: An output with more values than this is a field, and is not printed.
_MOST_PRINTED = 12


def suggest(
    model: Model,
    count: Annotated[int, Option(min=1, help="How many runs.")] = 1,
    within: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter's range, or NAME=VALUE to fix it. Default: the range of the runs.",
        ),
    ] = None,
    output_name: Annotated[
        str | None, Option(help="The output whose error counts. Default: the state.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Also write them to this .csv file.")
    ] = None,
) -> None:
    """Name the runs to make next: those that would cut a model's error most."""
    from ddvms_jax.data.sources import Sources
    from ddvms_jax.formats.export.arrays import without_formulas
    from ddvms_jax.storage import files

    ranges, rom = _parse_ranges(within or []), dv.load(model)
    if output is not None:
        if output.suffix.lower() != ".csv":
            raise InputError(f"The runs are written as a table, so {output} must end in .csv.")
        (Sources.of([model]) + rom.basis.sources).check_spared(output)
    runs, names = rom.suggest(count, within=ranges, output=output_name), rom.study.design.names
    print_rows([names, *([f"{value:.6g}" for value in run] for run in runs)])
    if output is not None:
        with (
            files.atomic(output) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file).writerows([without_formulas(names), *runs.tolist()])
        print(f"Wrote {output}")


def _parse_ranges(words: list[str]) -> dict[str, list[float]]:
    ranges: dict[str, list[float]] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.rpartition("="))
        try:
            ends = [float(end) for end in text.split(":")]
        except ValueError:
            ends = []
        if not name or len(ends) not in (1, 2):
            raise InputError(f"--within is {word!r}. Give NAME=LOW:HIGH, or NAME=VALUE.")
        if name in ranges:
            raise InputError(f"--within names {name!r} twice. Give it one range.")
        ranges[name] = ends
    return ranges


def refuse_options(options: Mapping[str, Any]) -> None:
    """Those that the user gave, though they mean nothing without time."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    if given:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in given)
        raise InputError(f"A steady model has no use for {flags}. Leave that out.")


def load_in_time(model: Path, command: str) -> Any:
    """A model for a command that needs dynamics."""
    if (rom := dv.load(model)).is_steady:
        raise InputError(
            f"{model} is a steady model, and `ddvms {command}` needs one that steps in time. For "
            "its solution, use `ddvms predict --parameter`."
        )
    return rom


def answer(rom: Any, model: Path, parameters: Any, output: Path | None) -> None:
    """Write a steady model's solution, and print its small outputs."""
    import numpy as np

    from ddvms_jax.data.named import numbered
    from ddvms_jax.data.sources import Sources
    from ddvms_jax.rom.parameters import as_parameters

    if output is None and not rom.study.output_names:
        raise InputError("Missing option --output. Give it.")
    values = np.asarray(as_parameters(rom, parameters))
    outputs = {name: np.asarray(rom.solve(values, output=name)) for name in rom.study.output_names}
    if output is not None:
        named = dict(zip(rom.study.design.given_names, values, strict=False))
        run = dv.Steady(
            np.asarray(rom.solve(values))[None],
            [named or values],
            outputs={name: x[None] for name, x in outputs.items()},
            like=rom,
        )
        run.series.sources += Sources.of([model])
        dv.export(run, output)
    rows = []
    for name, found in ((k, x) for k, x in outputs.items() if x.size <= _MOST_PRINTED):
        spreads = None if rom.is_edited else np.ravel(rom.spread(values, output=name))
        for index, label in enumerate(numbered(name, found.size)):
            spread = "" if spreads is None else f"+/- {spreads[index]:.2g}"
            rows.append((label, f"{found.flat[index]:.6g}", spread))
    print_rows(rows)
    if output is not None:
        print(f"Wrote the solution to {output}")
