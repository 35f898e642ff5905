"""`ddvms run` and `ddvms simulate`: the paper's cases."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ddvms_jax.cli.shared import Output, Quiet, print_rows
from ddvms_jax.errors import InputError

CaseName = Annotated[
    str, Argument(help="burgers, cylinder-re100, cylinder-re500, cylinder-re1000, qge or step.")
]


def run(
    case: CaseName,
    regime: Annotated[
        str, Option(help="reconstructive, cross-validation or predictive.")
    ] = "reconstructive",
    r: Annotated[
        str | None, Option("--r", help="Numbers of modes, such as 3,7. Default: the paper's.")
    ] = None,
    protocol: Annotated[
        str, Option(help="default never sees test data. paper tunes on it, as the paper does.")
    ] = "default",
    out: Annotated[
        Path | None, Option(help="The output folder. Default: under ./ddvms-results.")
    ] = None,
    snapshots: Annotated[
        list[Path] | None,
        Option(help="Start from this run of `ddvms simulate`. Repeat for a window in parts."),
    ] = None,
    recompute: Annotated[bool, Option("--recompute", help="Start from the solver.")] = False,
    refine: Annotated[bool, Option("--refine", help="Add a model trained by gradient.")] = False,
    fixed_tolerances: Annotated[
        bool, Option("--fixed-tolerances", help="Add the paper's fixed-tolerance Burgers tables.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Fit and test the ROMs of a case. Writes report.html and results.json."""
    try:
        ranks = None if r is None else [int(part) for part in r.split(",")]
    except ValueError:
        raise InputError(f"--r is {r!r}. Give whole numbers, such as --r 3,7.") from None
    from ddvms_jax import progress
    from ddvms_jax.cases.run import PROTOCOL_NOTES, run_case
    from ddvms_jax.report.results import error_tables

    folder = out or Path("ddvms-results", f"{case}-{regime}-{protocol}")
    with progress.quiet(quiet):
        results = run_case(
            case,
            folder,
            regime,
            protocol,
            ranks,
            snapshots=snapshots or (),
            recompute=recompute,
            refine=refine,
            fixed_tolerances=fixed_tolerances,
        )
    for table in error_tables(results):
        print(table.title)
        print_rows([table.headings, *table.rows])
        print()
    print(PROTOCOL_NOTES[protocol])
    print(f"Report: {(folder / 'report.html').resolve()}")


def simulate(
    case: CaseName,
    output: Output,
    resolution: Annotated[
        int | None, Option(help="Elements (burgers), points across (qge), or triangles.")
    ] = None,
    start: Annotated[float | None, Option(help="The time of the first snapshot.")] = None,
    until: Annotated[float | None, Option(help="The time of the last snapshot.")] = None,
    precision: Annotated[str | None, Option(help="float64, or for qge float32.")] = None,
    quiet: Quiet = False,
) -> None:
    """Run a case's full-order solver. The same command resumes an interrupted run."""
    from ddvms_jax import progress
    from ddvms_jax.cases import get_case, prepare

    chosen = get_case(case)
    given = {"resolution": resolution, "start": start, "until": until, "precision": precision}
    settings = replace(chosen.settings, **{k: v for k, v in given.items() if v is not None})  # type: ignore[arg-type]
    try:
        with progress.quiet(quiet):
            prepare.simulate(chosen, settings, output)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(f"Wrote {len(settings.times):,} snapshots to {output}")
