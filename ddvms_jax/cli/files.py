"""`ddvms fit`, `predict` and `info`: users' own files."""

import importlib.util
import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ddvms_jax as dv
from ddvms_jax.cli import studies
from ddvms_jax.cli.shared import (
    Model,
    Output,
    Parameters,
    Quiet,
    parse_parameters,
    print_rows,
    printable,
)
from ddvms_jax.errors import AmbiguousError, InputError

States = Annotated[
    list[str] | None, Option(help="The variable with the states. Repeat it for several.")
]
Times = Annotated[str | None, Option(help="The variable, column or file with the times.")]
Spacing = Annotated[
    float | None, Option(help="The spacing of the snapshots, if they have no times.")
]
TimeAxis = Annotated[int | None, Option(help="Which axis of the states is time.")]
Run = Annotated[int | None, Option(help="Which run to read, of an array that holds several.")]
Delimiter = Annotated[str | None, Option(help="The separator in a text file.")]
Decimal = Annotated[str | None, Option(help="The decimal mark in a text file.")]
DayFirst = Annotated[
    bool | None,
    Option("--dayfirst/--monthfirst", help="Which comes first in a date like 3/1/2024."),
]
Zone = Annotated[str | None, Option(help="The time zone of dates that state none.")]
Header = Annotated[bool | None, Option(help="Whether a first row of numbers is a heading.")]


def fit(
    output: Output,
    file: Annotated[
        list[Path] | None,
        Argument(help="Snapshots: a file, an OpenFOAM case, or a folder or pattern of files."),
    ] = None,
    runs: Annotated[
        Path | None,
        Option(
            help="Or a table of runs, with their files and parameters, or one file of them all."
        ),
    ] = None,
    steady: Annotated[
        bool,
        Option("--steady", help="Each of the --runs is one solution: its last, if it has several."),
    ] = False,
    inputs: Annotated[
        list[str] | None, Option(help="A variable, column, FILE or FILE:NAME that drives the run.")
    ] = None,
    outputs: Annotated[
        list[str] | None, Option(help="One that the model should also give. Both may be repeated.")
    ] = None,
    parameter_column: Annotated[
        list[str] | None,
        Option(help="A column or variable that holds a parameter. Repeat it for several."),
    ] = None,
    parameter_feature: Annotated[
        list[str] | None,
        Option(help="A formula such as 1/Re, in which the model is affine."),
    ] = None,
    r: Annotated[
        int | None, Option("--r", help="The number of modes. Default: chosen by back-tests.")
    ] = None,
    energy: Annotated[float | None, Option(help="Or the fraction of energy to capture.")] = None,
    rhs: Annotated[
        str | None, Option(help="file.py:name, a function u -> du/dt or a solver. It is run.")
    ] = None,
    mass: Annotated[
        str | None,
        Option(help="The inner product: FILE or FILE:NAME, or 'mesh' for the sizes of the cells."),
    ] = None,
    closure: Annotated[str, Option(help="none, 2s or 3s.")] = "3s",
    model: Annotated[
        str | None,
        Option(
            help="quadratic, or auto for cubic terms, memory, a decoder. Default: auto with no r."
        ),
    ] = None,
    center: Annotated[
        bool | None, Option(help="Subtract the mean first. Default: where that does better.")
    ] = None,
    horizon: Annotated[str | None, Option(help="Stay bounded up to this time or date.")] = None,
    stepper: Annotated[
        str, Option(help="rk4, backward-euler, bdf2, crank-nicolson, or a diffrax name.")
    ] = "rk4",
    trust: Annotated[bool, Option(help="Back-test the fit, for a verdict and a band.")] = True,
    report: Annotated[Path | None, Option(help="Also write an HTML page on the fit.")] = None,
    start: Annotated[
        str, Option(help="Leave out the snapshots before this time or date.", show_default=False)
    ] = "-inf",
    stop: Annotated[
        str, Option(help="Leave out those after this one.", show_default=False)
    ] = "inf",
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    run: Run = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    dayfirst: DayFirst = None,
    timezone: Zone = None,
    quiet: Quiet = False,
) -> None:
    """Fit a ROM to your snapshots. Without --rhs, all operators are learned from them."""
    from ddvms_jax.data.sources import Sources
    from ddvms_jax.formats.matrices import load_matrix, matrix_file
    from ddvms_jax.storage.files import check_writable

    if bool(file) == bool(runs):
        raise InputError("Give the snapshots' file, or else --runs with a table of them.")
    if steady and not runs:
        raise InputError("--steady needs --runs, with a table of the files and their parameters.")
    written = [output, *([report] if report else [])]
    if len({path.resolve() for path in written}) < len(written):
        raise InputError(f"{report} is also the model's file. Choose another name for the report.")
    for path in written:
        check_writable(path)
    equations = Sources.of(matrix_file(x)[0] for x in (mass, rhs) if x)
    (Sources.of(file or []) + equations).check_spared(*written)
    choices = _read_options(
        states, times, dt, time_axis, run, delimiter, decimal, header, dayfirst, timezone
    )
    choices |= {"start": _time(start, "--start"), "stop": _time(stop, "--stop")}
    with dv.quiet(quiet):
        choices |= {"inputs": inputs, "outputs": outputs, "parameters": parameter_column or None}
        data: Any
        if file:
            data = [dv.load_snapshots(file[0] if len(file) == 1 else file, **choices)]
        else:
            data = dv.load_runs(str(runs), steady=steady or None, **choices)
            # Runs of one snapshot each can be fitted in no other way.
            if isinstance(data, list) and len(data) > 1 and all(len(x) == 1 for x in data):
                del data
                data = dv.load_runs(str(runs), steady=True, **choices)
        if is_steady := isinstance(data, dv.Steady):
            given: dict[str, Any] = {"r": r, "energy": energy, "model": model, "horizon": horizon}
            given |= {"center": center, "no_center": center is False, "no_trust": not trust}
            given |= {"closure": closure != "3s", "stepper": stepper != "rk4"}
            studies.refuse_options(given | {"parameter_feature": parameter_feature or None})
        series = [data.series] if is_steady else data
        for snapshots in series:
            snapshots.sources.check_spared(*written)
        series[0].sources += equations
        from_file = mass is not None and (mass != "mesh" or Path(mass).is_file())
        rom = dv.fit(
            data,
            None if rhs is None else _import_system(rhs),
            r,
            energy=energy,
            closure=closure,
            model=model,
            inner_product=load_matrix(str(mass)) if from_file else mass,
            center=center,
            horizon=_time(horizon, "--horizon"),
            stepper=None if is_steady else stepper,
            trust=trust,
            parameter_features=None if is_steady else parameter_feature,
        )
    rom.save(output)
    if report is not None:
        rom.report(report)
    _print_model(rom)
    print(f"Wrote {' and '.join(map(str, written))}")


def predict(
    model: Model,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help=".h5, .npy, .mat, .csv, .nc, .xdmf, .pvd or .foam. With --after NAME.csv: "
            "NAME_forecast.csv. A steady model also writes .vtu and .npz.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        Option(
            help="The last time or date. In a forecast: the inputs' end, or as far as was tested."
            " For a study: the runs' end."
        ),
    ] = None,
    every: Annotated[
        float | None, Option(help="The spacing of the output. Default: that of the training data.")
    ] = None,
    forecast: Annotated[
        bool, Option("--forecast", help="Go on from where the training data ends.")
    ] = False,
    after: Annotated[
        Path | None, Option(help="Go on from the recent snapshots in this file.")
    ] = None,
    after_input: Annotated[
        list[str] | None,
        Option(
            help="A column of that file with an input. Without it, --inputs must cover its times."
        ),
    ] = None,
    with_noise: Annotated[
        bool, Option("--with-noise", help="The band is around measurements, not the state.")
    ] = False,
    band: Annotated[
        float | None,
        Option(
            help="Forecast, and write a band of this level, such as 0.9, as NAME_low and _high."
        ),
    ] = None,
    members: Annotated[
        int | None,
        Option(min=1, help="Write so many members of an ensemble, in place of the forecast."),
    ] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same members.")] = 0,
    initial: Annotated[
        Path | None,
        Option(help="Start from the last snapshot in this file, not the first training one."),
    ] = None,
    parameter: Parameters = None,
    inputs: Annotated[
        Path | None, Option(help="A table with a column of times, and one for each input.")
    ] = None,
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    run: Run = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    dayfirst: DayFirst = None,
    timezone: Zone = None,
    quiet: Quiet = False,
) -> None:
    """Integrate a saved ROM, or solve a study at new parameters, and write the full states."""
    from ddvms_jax.data.dates import moment
    from ddvms_jax.data.sources import Sources
    from ddvms_jax.formats.export.ensembles import ensemble_files
    from ddvms_jax.formats.export.write import check_exportable
    from ddvms_jax.rom import streaming

    continued, start = forecast or any(x is not None for x in (band, after, members)), None
    if members and band is not None:
        raise InputError("--band goes with a forecast, not with --members. Run each by itself.")
    if continued and initial is not None:
        raise InputError(
            "A forecast goes on from the training data or --after. Leave out --initial."
        )
    if (with_noise and band is None) or (after_input and after is None):
        raise InputError("--with-noise needs --band, and --after-input needs --after.")
    output = output or (after and streaming.forecast_file(after))
    rom = dv.load(model)
    sources = Sources.of([model]) + rom.basis.sources
    choices = _read_options(
        states, times, dt, time_axis, run, delimiter, decimal, header, dayfirst, timezone
    )
    if rom.is_steady:
        given = {"until": until, "every": every, "forecast": forecast, "after": after, "band": band}
        given |= {"members": members, "seed": seed or None, "initial": initial, "inputs": inputs}
        studies.refuse_options(given | choices)
        with dv.quiet(quiet):
            return studies.answer(rom, model, parse_parameters(parameter), output)
    # At other parameters, a run starts from another state than the first training one.
    is_solved = rom.study is not None and not continued and initial is None
    if output is None or (until is None and not (continued or is_solved)):
        raise InputError(f"Missing option {'--output' if output is None else '--until'}. Give it.")
    with dv.quiet(quiet):
        if initial or after:
            start = dv.load_snapshots(initial or after, inputs=after_input, **choices)
            sources, start = sources + start.sources, start.in_unit_of(rom.epoch)
        table = None if inputs is None else input_table(inputs, rom, choices)
        sources += Sources() if table is None else table.sources
        outputs = ensemble_files(output, members) if members else [output]
        outputs += streaming.band_files(output) if band is not None else []
        for path in outputs:
            check_exportable(path, rom.basis.mesh, sources)
        if streaming.small_outputs(rom) and not members:
            outputs.append(streaming.outputs_file(output))
        sources.check_spared(*outputs)
        span = streaming.Span.of(rom, start, continued)
        if is_solved:
            grid = streaming.solution_times(rom, _time(until, "--until"), every)
        else:
            grid = span.times(rom, span.last(rom, _time(until, "--until"), table), every)
        drive = {"parameters": parse_parameters(parameter), "inputs": table}
        history = streaming.with_inputs(start, table, rom) if continued and start else None
        if members:
            streaming.write_members(rom, output, grid, history, members, seed, **drive)
        elif continued:
            streaming.write_forecast(rom, output, grid, history, band, with_noise, **drive)
        elif is_solved:
            streaming.write_solution(rom, output, grid, **drive)
        else:
            streaming.write_prediction(rom, output, grid, start, **drive)
    written = ", ".join(map(str, outputs if len(outputs) < 5 else [outputs[0], "...", outputs[-1]]))
    count = f"{members:,} members of " if members else ""
    first, last = (moment(float(time), span.epoch) for time in grid[[0, -1]])
    print(
        f"Wrote {count}{len(grid):,} states, {first} to {last.removeprefix('t = ')}, to {written}"
    )


def info(
    file: Annotated[Path | None, Argument(help="A model, or snapshots as for `fit`.")] = None,
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    run: Run = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    dayfirst: DayFirst = None,
    timezone: Zone = None,
) -> None:
    """Describe a file, and how it will be read. With no file, show versions and devices."""
    from ddvms_jax.formats import describe
    from ddvms_jax.formats.align.resolve import Choices
    from ddvms_jax.formats.load import reading_options

    if file is None:
        print_rows(describe.environment())
    elif describe.our_format(file) in ("rom", "steady-rom"):
        _print_model(dv.load(file))
    else:
        choices = Choices(states, times, dt, time_axis, run, timezone=timezone)
        options = reading_options(choices, delimiter, decimal, header, dayfirst)
        print_rows(describe.data_file(file, options, choices))


def _time(text: str | None, option: str) -> Any:
    """A number, or a date as it was typed."""
    if text is None or re.match(r"\d{4}-\d\d-\d\d", text):
        return text
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"{option} is {text!r}. Give a number, or a date like 2024-03-01T13:00."
        ) from None


def input_table(path: Path, rom: Any, choices: dict[str, Any]) -> Any:
    """A file of several arrays gives those that the model names."""
    dates = {key: choices[key] for key in ("dayfirst", "timezone")}
    try:
        return dv.load_snapshots(path, **dates)
    except AmbiguousError:
        if not rom.training.input_names:
            raise
        return dv.load_snapshots(path, states=list(rom.training.input_names), **dates)


def _read_options(*values: Any) -> dict[str, Any]:
    """The options that say how to read a file, by their names in `load_snapshots`."""
    names: tuple[str, ...] = (
        "states",
        "times",
        "dt",
        "time_axis",
        "run",
        "delimiter",
        "decimal",
        "header",
    )
    names += ("dayfirst", "timezone")
    return dict(zip(names, values, strict=True))


def _print_model(rom: Any) -> None:
    print("\n".join(map(printable, str(rom).split("\n"))))


def _import_system(specification: str) -> Any:
    file, _, name = specification.rpartition(":")
    path = Path(file)
    spec = importlib.util.spec_from_file_location("ddvms_user_system", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise InputError(f"--rhs is {specification!r}. Give an existing file.py:function.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{path} failed with {type(error).__name__}: {error}. Fix it.") from error
    if not hasattr(module, name):
        names = [key for key, item in vars(module).items() if callable(item) and key[0] != "_"]
        raise InputError(f"{path} defines no {name!r}. It has: {', '.join(names) or 'nothing'}.")
    return getattr(module, name)
