"""`ddvms fit`, `predict` and `info`: users' own files."""

import importlib.util
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ddvms_jax as dv
from ddvms_jax.cli.shared import Output, Quiet, print_rows
from ddvms_jax.errors import InputError

States = Annotated[
    list[str] | None, Option(help="The variable with the states. Repeat it for components.")
]
Times = Annotated[str | None, Option(help="The variable, column or file with the times.")]
Spacing = Annotated[
    float | None, Option(help="The spacing of the snapshots, if they have no times.")
]
TimeAxis = Annotated[int | None, Option(help="Which axis of the states is time.")]
Delimiter = Annotated[str | None, Option(help="The separator in a text file.")]
Decimal = Annotated[str | None, Option(help="The decimal mark in a text file.")]


def fit(
    file: Annotated[
        list[Path], Argument(help="Snapshots: a file, or a folder or pattern of numbered files.")
    ],
    output: Output,
    r: Annotated[int | None, Option("--r", help="The number of modes.")] = None,
    energy: Annotated[float | None, Option(help="Or the fraction of energy to capture.")] = None,
    rhs: Annotated[
        str | None, Option(help="file.py:name, a function u -> du/dt or a solver. It is run.")
    ] = None,
    mass: Annotated[
        str | None, Option(help="FILE or FILE:NAME, with the inner product's matrix or weights.")
    ] = None,
    closure: Annotated[str, Option(help="none, 2s or 3s.")] = "3s",
    model: Annotated[
        str, Option(help="quadratic, or auto to allow cubic terms and a decoder.")
    ] = "quadratic",
    center: Annotated[bool, Option("--center", help="Subtract the mean first.")] = False,
    horizon: Annotated[float | None, Option(help="Stay bounded up to this time.")] = None,
    stepper: Annotated[
        str, Option(help="rk4, backward-euler, bdf2, crank-nicolson, or a diffrax name.")
    ] = "rk4",
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    quiet: Quiet = False,
) -> None:
    """Fit a ROM to your snapshots. Without --rhs, all operators are learned from them."""
    from ddvms_jax.formats.matrices import load_matrix

    _check_output(output, *file)
    source = file[0] if len(file) == 1 else file
    text = {"delimiter": delimiter, "decimal": decimal}
    snapshots = dv.load_snapshots(
        source, states=states, times=times, dt=dt, time_axis=time_axis, **text
    )
    rom = dv.fit(
        snapshots,
        None if rhs is None else _import_system(rhs),
        r,
        energy=energy,
        closure=closure,
        model=model,
        inner_product=None if mass is None else load_matrix(mass),
        center=center,
        horizon=horizon,
        stepper=stepper,
        progress=not quiet,
    )
    rom.save(output)
    print(f"{rom}\nWrote {output}")


def predict(
    model: Annotated[Path, Argument(help="A file written by `ddvms fit` or `rom.save`.")],
    output: Annotated[Path, Option("--output", "-o", help=".h5, .npy, .mat, .xdmf or .pvd.")],
    until: Annotated[float, Option(help="The last time to predict.")],
    every: Annotated[
        float | None, Option(help="The spacing of the output. Default: that of the training data.")
    ] = None,
    initial: Annotated[
        Path | None,
        Option(help="Start from the last snapshot in this file, not the first training one."),
    ] = None,
    parameter: Annotated[
        list[float] | None, Option(help="A parametric model's value. Repeat it for several.")
    ] = None,
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    quiet: Quiet = False,
) -> None:
    """Integrate a saved ROM, and write the full states."""
    from ddvms_jax.rom.streaming import write_forecast

    _check_output(output, model, *([initial] if initial else []))
    rom, text = dv.load(model), {"delimiter": delimiter, "decimal": decimal}
    start = None
    if initial is not None:
        start = dv.load_snapshots(
            initial, states=states, times=times, dt=dt, time_axis=time_axis, **text
        )
    with dv.quiet(quiet):
        written = write_forecast(rom, output, until, every, start, parameter)
    print(f"Wrote {len(written):,} states, t = {written[0]:g} to {written[-1]:g}, to {output}")


def info(
    file: Annotated[Path | None, Argument(help="A model or snapshot file.")] = None,
    states: States = None,
    times: Times = None,
    dt: Spacing = None,
    time_axis: TimeAxis = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
) -> None:
    """Describe a file. With no file, show versions and devices."""
    from ddvms_jax.formats import describe

    if file is None:
        print_rows(describe.environment())
    elif describe.own_format(file) == "rom":
        print(dv.load(file))
    else:
        choices = {"states": states, "times": times, "dt": dt, "time_axis": time_axis}
        print_rows(describe.data_file(file, delimiter, decimal, **choices))


def _check_output(output: Path, *inputs: Path) -> None:
    from ddvms_jax.storage.files import check_writable

    check_writable(output)
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{output} is also an input, and would be lost. Choose another output.")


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
