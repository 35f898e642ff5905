"""`ddvms assimilate` and `export`: a saved model put to work."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ddvms_jax as dv
from ddvms_jax.cli.files import (
    DayFirst,
    Decimal,
    Delimiter,
    Header,
    Spacing,
    States,
    TimeAxis,
    Times,
    Zone,
    input_table,
)
from ddvms_jax.cli.shared import Model, Output, Parameters, Quiet, parse_parameters
from ddvms_jax.cli.studies import load_in_time
from ddvms_jax.errors import InputError


def assimilate(
    model: Model,
    readings: Annotated[Path, Argument(help="A table with times, and a column for each sensor.")],
    output: Output,
    sensor: Annotated[
        list[str] | None,
        Option(help="A column's unknown or output, by index or name. Default: the columns' names."),
    ] = None,
    noise: Annotated[
        list[float] | None,
        Option(
            help="Its standard deviation: once, or for each sensor. Default: what the fit found."
        ),
    ] = None,
    smooth: Annotated[bool, Option("--smooth", help="Also use the later readings.")] = False,
    inputs: Annotated[
        Path | None, Option(help="A table of the inputs. Default: columns among the readings.")
    ] = None,
    parameter: Parameters = None,
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    dayfirst: DayFirst = None,
    timezone: Zone = None,
    quiet: Quiet = False,
) -> None:
    """Estimate the full states from a few sensors. Their spread goes into NAME_spread."""
    from ddvms_jax.data.sources import Sources
    from ddvms_jax.formats.export.write import beside, check_exportable
    from ddvms_jax.rom import streaming

    rom, written = load_in_time(model, "assimilate"), [output, beside(output, "spread")]
    dates: dict[str, Any] = {"dayfirst": dayfirst, "timezone": timezone}
    with dv.quiet(quiet):
        table = dv.load_snapshots(
            readings,
            states=states,
            times=times,
            dt=dt,
            time_axis=time_axis,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            **dates,
        ).in_unit_of(rom.epoch)
        drive = None if inputs is None else input_table(inputs, rom, dates)
        sources = Sources.of([model]) + rom.basis.sources + table.sources
        sources += Sources() if drive is None else drive.sources
        for path in written:
            check_exportable(path, rom.basis.mesh, sources)
        if streaming.small_outputs(rom):
            sources.check_spared(streaming.outputs_file(output))
        if drive is None and rom.needs.inputs:
            if not rom.training.input_names:
                raise InputError("The model takes inputs. Give a table of them, with --inputs.")
            drive = table
        sensors = _sensors(sensor, rom)
        estimate = rom.assimilate(
            table,
            sensors=sensors,
            noise=noise,
            inputs=drive,
            parameters=parse_parameters(parameter),
            smooth=smooth,
        )
        streaming.write_estimate(rom, written, estimate)
    print(f"Wrote {len(estimate.times):,} states to {written[0]}, and their spread to {written[1]}")


def export(
    model: Model,
    output: Annotated[Path, Option("--output", "-o", help="A .c or .fmu file.")],
    sensor: Annotated[
        list[str] | None,
        Option(help="An unknown to give as an output, by index or name. Default: all, up to 100."),
    ] = None,
    initial: Annotated[
        Path | None,
        Option(help="Start from the end of these snapshots, not from the first training one."),
    ] = None,
    parameter: Parameters = None,
    name: Annotated[
        str | None, Option(help="What the functions start with. Default: the file's name.")
    ] = None,
) -> None:
    """Write a saved ROM as C99, or as an FMU for a system simulator."""
    from ddvms_jax.data.sources import Sources

    rom = load_in_time(model, "export")
    start = None if initial is None else dv.load_snapshots(initial)
    (Sources.of([model]) + (Sources() if start is None else start.sources)).check_spared(output)
    dv.export(
        rom,
        output,
        name=name,
        initial=start,
        sensors=_sensors(sensor, rom),
        parameters=parse_parameters(parameter),
    )
    print(f"Wrote {output}")


def _sensors(words: list[str] | None, rom: Any) -> list[int | str] | None:
    """A number is an index, unless it is a name."""
    names = {*rom.layout.columns, *rom.readouts}
    return [int(x) if x.isdecimal() and x not in names else x for x in words or []] or None
