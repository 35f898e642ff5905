"""The runs that one file or frame holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ddvms_jax.data import checks
from ddvms_jax.errors import AmbiguousError, InputError
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import Contents
from ddvms_jax.formats.study.batch import split_batch
from ddvms_jax.formats.study.groups import split_arrays, split_groups
from ddvms_jax.formats.study.rows import split_rows
from ddvms_jax.formats.study.run import LazyRun


def find_runs(contents: Contents, choices: Choices, source: str, wanted: bool) -> list[LazyRun]:
    """Nothing, if it has no sign of runs. Where runs are `wanted`, a weaker sign will do."""
    if contents.sheets:
        return [
            LazyRun(k, partial(_open_sheet, contents, choices, x))
            for k, x in contents.sheets.items()
        ]
    if contents.table and len(contents.only().shape) == 2:
        runs = split_rows(contents, choices, source, wanted)
        if runs or choices.times is None or isinstance(choices.times, str | int):
            return runs
    return (
        split_groups(contents, choices, wanted)
        or split_batch(contents, choices, source, wanted)
        or (split_arrays(contents, choices) if wanted else [])
    )


def pick_run(contents: Contents, choices: Choices, source: str) -> tuple[Contents, Choices]:
    """The one that the caller chose, or the only one."""
    run = choices.run
    runs = find_runs(contents, choices, source, wanted=run is not None)
    labels = [x.label for x in runs]
    numbered = labels == [str(index) for index in range(len(runs))]
    more = ", ..." if len(runs) > 10 else ""
    listing = "" if numbered else f" ({', '.join(labels[:10])}{more})"
    if run is None and len(runs) > 1:
        raise AmbiguousError(
            f"{source} holds {len(runs)} {'sheets' if contents.sheets else 'runs'}{listing}. Read "
            "one with run= (--run), counting from 0, or all with load_runs (--runs)."
        )
    if run is None:
        return runs[0].open() if runs else (contents, choices)
    if not runs:
        raise InputError(
            f"{source} has no column of runs, no group for each, and no axis of runs before its "
            "time axis. Leave run out."
        )
    if isinstance(run, str) and run in labels:
        run = labels.index(run)
    if isinstance(run, str) or checks.whole_number(run, "run", minimum=0) >= len(runs):
        raise InputError(
            f"run is {run!r}, but {source} holds {len(runs)} runs{listing}. Count from 0."
        )
    return runs[run].open()


def _open_sheet(
    workbook: Contents, choices: Choices, read: Callable[[], Contents]
) -> tuple[Contents, Choices]:
    sheet = replace(read(), files=workbook.files, kind=workbook.kind)
    return pick_run(sheet, replace(choices, run=None), "The sheet")
